"""The value of an order on the *mean path*: there each product sells what it is expected to.

An obscure product may wait long for the first sale that starts its rise, and one mean path misses that. So an
order is played on several paths, in which that sale comes sooner or later.
"""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats, Indices, Ints
from cmlapp_gym.kernels.choice import denominator, weigh, weight_of
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.in_order import show_in_order
from cmlapp_gym.kernels.model import Model, influence_between, stock_of
from cmlapp_gym.kernels.segments import Segments, segment_model
from cmlapp_gym.market.market import Market
from cmlapp_gym.solvers.blocks import block_edges

MOST_PATHS = 64
_FINE_GROWTH = 0.1


class Path(NamedTuple):
    """Where one path stands. The arrays of floats have an entry for a gap."""

    shown: Indices  # (displays, c)
    on_show: Indices  # scratch for the products in any of them, each once
    listed: Flags  # (N,) scratch
    counts: Ints  # (N,) as at the start, until a product sells out
    influence: Floats  # (N + 1,)
    attraction: Floats  # to one segment
    sales: Floats
    rate: Floats  # of sales, for each customer
    wait: Floats  # the sales expected by the time of the first


def step_blocks(market: Market, steps: int, growth: float) -> Floats:
    """Their lengths. Under stock they stay short, since a product may begin its rise at any time."""
    longest = int(growth * steps / 8) + 1 if market.can_run_out.any() else steps
    return np.diff(block_edges(steps, growth, longest=longest)).astype(float)


def final_counts(market: Market, order: Ints) -> Ints:
    """Where one mean path ends."""
    lengths = step_blocks(market, market.horizon, _FINE_GROWTH)
    _, sales = play(market.model, market.audience.values, lengths, np.ones((1, market.capacity)), order[None])
    return market.downloads + sales.round().astype(np.int64)


def held_shadow_prices(market: Market, order: Ints, counts: Ints, step: int) -> Floats:
    """What one more sale of each product now adds to the later profit, if the order stays."""
    lengths = step_blocks(market, market.horizon - step - 1, _FINE_GROWTH)
    waits = first_waits(MOST_PATHS if len(order) < 100 else 1, market.capacity)
    prices = np.zeros(market.n_products)

    def value(downloads: Ints) -> float:
        return play(market.model._replace(downloads=downloads), market.audience.values, lengths, waits, order[None])[0][
            0
        ]

    now = value(counts)
    for product in order[order < market.n_products]:
        prices[product] = value(counts + (np.arange(market.n_products) == product)) - now
    return prices


def first_waits(paths: int, slots: int) -> Floats:
    """By path and slot: exponential, in a Latin hypercube."""
    strata = -np.log((np.arange(paths) + 0.5) / paths)
    return np.random.default_rng(0).permuted(np.tile(strata / strata.mean(), (slots, 1)), axis=1).T.copy()


def play(
    model: Model, segments: Segments | None, lengths: Floats, waits: Floats, orders: Ints
) -> tuple[Floats, Floats]:
    """Each order's value; and, given only one, each product's sales at the end of its last path."""
    displays = len(segments.share) if segments and segments.personalised else 1
    values, by_display = np.empty(len(orders)), orders.astype(np.uint32).reshape(len(orders), displays, -1)
    shown = np.empty((displays, len(model.visibility)), np.uint32)
    scratch = np.empty(shown.size, np.uint32), np.zeros(len(model.profit), bool)
    path = Path(shown, *scratch, model.downloads.copy(), *np.zeros((5, len(model.margin))))
    _held_values(model, segments, lengths, waits, by_display, path, values)
    return values, path.sales[:-1]


@kernel
def _held_values(
    model: Model, segments: Segments | None, lengths: Floats, waits: Floats, orders: Indices, path: Path, values: Floats
) -> None:
    for row in range(len(orders)):
        values[row] = 0.0
        for path_waits in waits:
            _start(model, path_waits, orders[row], path)
            values[row] += _path_value(model, segments, lengths, orders[row], path) / len(waits)


@inline
def _start(model: Model, waits: Floats, orders: Indices, path: Path) -> None:
    for order in orders:
        for place, product in enumerate(order):
            path.sales[product] = path.rate[product] = 0.0
            path.wait[product] = waits[place % len(waits)]
            if product < len(path.counts):
                path.counts[product] = model.downloads[product]


@inline
def _path_value(model: Model, segments: Segments | None, lengths: Floats, orders: Indices, path: Path) -> float:
    """By the midpoint rule; a block is cut short where a product sells out. Under `stop`, for worlds that go on."""
    value, alive, on_show, changed = 0.0, 1.0, path.on_show, True
    for left in lengths:
        while left > 0:
            if changed:
                on_show = path.on_show[: _put_on_show(model, orders, path)]
            _look_ahead(model, path, on_show, left)
            if segments is None:
                profit, picking = _add_rates(model, 1.0, path, path.shown[0])
            else:
                profit, picking = _add_every_rate(model, segments, path)
            length, ending = _sell(model, path, on_show, denominator(0.0, picking), left)
            changed = ending >= 0
            if changed:
                path.counts[ending] = model.downloads[ending] + stock_of(model, ending)
            leaving = 1 - picking if model.stops else 0.0
            customers = (1 - (1 - leaving) ** length) / leaving if leaving else length
            value += alive * customers * profit
            alive *= 1 - customers * leaving
            left -= length
    return value


@inline
def _put_on_show(model: Model, orders: Indices, path: Path) -> int:
    """Return how many products are."""
    count = 0
    for display, order in enumerate(orders):
        show_in_order(model, path.counts, order, False, path.shown[display])
        for product in path.shown[display]:
            if product < len(path.counts) and not path.listed[product]:
                path.listed[product], path.on_show[count], count = True, product, count + 1
    for product in path.on_show[:count]:
        path.listed[product] = False
    return count


@inline
def _look_ahead(model: Model, path: Path, on_show: Indices, length: float) -> None:
    """Take the influence from halfway through the block, by the last one's rates. Then clear those."""
    for product in on_show:
        ahead = min(path.sales[product] + max(length - 1, 0) / 2 * path.rate[product], stock_of(model, product))
        overdue = ahead - path.wait[product]
        count = model.downloads[product] + (1 + overdue if overdue >= 0 else 0.0)
        path.influence[product], path.rate[product] = influence_between(model, count), 0.0


@inline
def _add_rates(model: Model, share: float, path: Path, shown: Indices) -> tuple[float, float]:
    """Of one kind of customer. Return its part in the expected profit, and in the chance of a pick."""
    for product in shown:
        if product < len(path.counts):
            path.attraction[product] = model.appeal[product] + path.influence[product]
    profit, _, weights = weigh(model, path.attraction, model.margin, shown, len(shown))
    z = share / denominator(model.outside_weight, weights)
    for slot, product in enumerate(shown):
        if product < len(path.counts):
            weight = weight_of(model.visibility[slot], path.attraction[product])
            path.rate[product] += model.conversion[product] * weight * z
    return share * profit, weights * z


@inline
def _add_every_rate(model: Model, segments: Segments, path: Path) -> tuple[float, float]:
    profit = picking = 0.0
    for segment, share in enumerate(segments.share):
        shown = path.shown[segment if segments.personalised else 0]
        earned, picked = _add_rates(segment_model(model, segments, segment), share, path, shown)
        profit, picking = profit + earned, picking + picked
    return profit, picking


@inline
def _sell(model: Model, path: Path, on_show: Indices, picking: float, length: float) -> tuple[float, int]:
    """Return for how much of ``length``, and the product that then sells out, or −1."""
    ending = -1
    for product in on_show:
        if model.stops:  # in a world that goes on, every customer has picked
            path.rate[product] /= picking
        left = max(0.0, stock_of(model, product) - path.sales[product])
        if path.rate[product] * length > left:
            length, ending = left / path.rate[product], product
    for product in on_show:
        path.sales[product] += length * path.rate[product]
    return length, ending
