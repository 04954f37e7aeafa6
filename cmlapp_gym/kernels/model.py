"""A market as kernels see it, and the scratch space that they work in."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.kernels.allowed import Allowed
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.compiler import inline, kernel

NONE, LINEAR, POWER, LOG, TABLE = range(5)
NEVER = 2**62  # a count that no product reaches


class Model(NamedTuple):
    appeal: Floats  # (N,)
    profit: Floats  # (N,)
    conversion: Floats  # (N,)
    margin: Floats  # (N + 1,) conversion · profit: what a pick earns; then 0 for an empty slot
    outside_weight: float
    downloads: Ints  # (N,) at the start
    sold_out_at: Ints  # (N,) the count at which none is left; empty if all stocks are unlimited
    visibility: Floats  # (c,) of the slots, falling
    influence: int  # NONE to TABLE
    strength: float
    exponent: float
    table: Floats  # f at the first counts
    count_limit: int  # the highest that a state may hold
    horizon: int
    allowed: Allowed
    stops: bool


FIRST_SHARED = Model._fields.index("downloads")  # from here on, all draws and segments of a market have the same fields


class Scratch(NamedTuple):
    order: Indices  # (N,) every product once; the first c fill the slots
    score: Floats  # (N,)
    reward: Floats  # (N + 1,)


def private(length: int, dtype: type = np.float64) -> NDArray[Any]:
    """Zeros that share no cache line with another thread's."""
    return np.zeros(length + 32, dtype)[16:-16]


def new_scratch(model: Model) -> Scratch:
    products = len(model.appeal)
    order = private(products, np.uint32)
    order[:] = np.arange(products, dtype=np.uint32)
    return Scratch(order, private(products), private(products + 1))


@inline
def with_values(
    model: Model, appeal: Floats, profit: Floats, conversion: Floats, margin: Floats, outside_weight: float
) -> Model:
    """Kernels have no ``_replace``."""
    shared: Any = model[FIRST_SHARED:]
    values = appeal, profit, conversion, margin, outside_weight
    return Model(*(values + shared))


@inline
def influence_formula(kind: int, strength: float, exponent: float, count: Any) -> Any:
    """The paper's f(d), for every kind but a table. Uncompiled, it also takes an array of counts."""
    if kind == LINEAR:
        return strength * count
    if kind == POWER:
        return strength * (np.sqrt(count) if exponent == 0.5 else count**exponent)
    if kind == LOG:
        return strength * np.log1p(count)
    return 0.0 * count


@inline
def influence_at(model: Model, count: int) -> float:
    if count < len(model.table):
        return model.table[np.uint64(count)]
    if model.influence == TABLE:
        return model.table[-1]
    return influence_formula(model.influence, model.strength, model.exponent, float(count))


@inline
def in_stock(model: Model, product: int | np.uint64, count: float) -> bool:
    return len(model.sold_out_at) == 0 or count < model.sold_out_at[product]


@inline
def stock_of(model: Model, product: int | np.uint64) -> int:
    """At the start."""
    return model.sold_out_at[product] - model.downloads[product] if len(model.sold_out_at) else NEVER


@inline
def share_sold(model: Model, product: int | np.uint64, count: int) -> float:
    """Of its stock, or of the horizon if that is less."""
    most = min(stock_of(model, product), model.horizon)
    return min(max(count - model.downloads[product], 0) / most, 1.0) if most else 1.0


@inline
def attraction_of(model: Model, product: int | np.uint64, count: int) -> float:
    """A product's weight before its slot's visibility: appeal + f(d), or 0 once it is sold out."""
    return model.appeal[product] + influence_at(model, count) if in_stock(model, product, count) else 0.0


@inline
def counts_in_range(model: Model, counts: Ints) -> int:
    """The highest count, or −1 if any is negative or past the market's limit."""
    highest = np.uint64(0)
    for product in range(len(counts)):
        highest = max(highest, np.uint64(counts[product]))  # a negative count becomes a huge one
    return np.int64(highest) if highest <= np.uint64(model.count_limit) else np.int64(-1)  # type: ignore[return-value]


@inline
def influence_between(model: Model, count: float) -> float:
    """At a count that need not be whole, such as a mean."""
    below = int(count)
    if below + 1 >= len(model.table) and model.influence != TABLE:
        return influence_formula(model.influence, model.strength, model.exponent, float(count))
    low = model.table[min(below, len(model.table) - 1)]
    high = model.table[min(below + 1, len(model.table) - 1)]
    return low + (count - below) * (high - low)


@inline
def fill_attraction(model: Model, downloads: Ints, attraction: Floats) -> None:
    for product in range(len(downloads)):
        attraction[product] = attraction_of(model, product, downloads[product])


@kernel
def _fill_attractions(model: Model, downloads: Ints, out: Floats) -> None:
    for row in range(len(downloads)):
        fill_attraction(model, downloads[row], out[row])


def attractions(model: Model, downloads: Ints) -> Floats:
    """The attraction at each of ``downloads``, whose last axis runs over the products.

    That axis gains an entry of 0, so that an empty slot needs no special case.
    """
    rows = np.require(downloads, np.int64, ["C", "W"]).reshape(-1, len(model.appeal))
    out = np.zeros((len(rows), len(model.appeal) + 1))
    _fill_attractions(model, rows, out)
    return out.reshape(*downloads.shape[:-1], out.shape[1])
