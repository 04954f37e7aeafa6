"""The value of an order on the *mean path*: there each product sells what it is expected to.

An obscure product may wait long for the first sale that starts its rise, and one mean path misses that. So an
order is played on several paths, in which that sale comes sooner or later.
"""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.arrivals import Segments, segment_model
from cmlapp_gym.kernels.choice import denominator, weight_of
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.house_rules import HouseRules, admit, free_slot, open_display
from cmlapp_gym.kernels.model import Model, in_stock, influence_between, stock_of
from cmlapp_gym.market.market import Market
from cmlapp_gym.solvers.blocks import block_edges

MOST_PATHS = 64
_FINE_GROWTH = 0.1


class Path(NamedTuple):
    """Where one path stands. The arrays of floats have an entry for a gap."""

    shown: Indices  # (displays, c)
    on_show: Indices  # scratch for the products in any of them, each once
    orders: Indices  # (displays, places) what is in stock, from ``first`` on
    first: Ints  # (displays,)
    counts: Ints  # (N,) as at the start, until a product sells out
    influence: Floats  # (N + 1,)
    weight: Floats  # to one segment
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
    _, sales = play(
        market.model,
        market.allowed.rules(),
        market.audience.values,
        lengths,
        np.ones((1, market.capacity)),
        order[None],
    )
    return market.downloads + sales.round().astype(np.int64)


def held_shadow_prices(market: Market, order: Ints, counts: Ints, step: int) -> Floats:
    """What one more sale of each product now adds to the later profit, if the order stays."""
    lengths = step_blocks(market, market.horizon - step - 1, _FINE_GROWTH)
    waits = first_waits(MOST_PATHS if len(order) < 100 else 1, market.capacity)
    prices = np.zeros(market.n_products)

    def value(downloads: Ints) -> float:
        now = market.model._replace(downloads=downloads), market.allowed.rules(), market.audience.values
        return play(*now, lengths, waits, order[None])[0][0]

    now = value(counts)
    for product in np.union1d(order[order < market.n_products], np.flatnonzero(market.pin)):
        prices[product] = value(counts + (np.arange(market.n_products) == product)) - now
    return prices


def first_waits(paths: int, slots: int) -> Floats:
    """By path and slot: exponential, in a Latin hypercube."""
    strata = -np.log((np.arange(paths) + 0.5) / paths)
    return np.random.default_rng(0).permuted(np.tile(strata / strata.mean(), (slots, 1)), axis=1).T.copy()


def play(
    model: Model,
    rules: HouseRules | None,
    segments: Segments | None,
    lengths: Floats,
    waits: Floats,
    orders: Ints,
    discount: float = 0.0,
) -> tuple[Floats, Floats]:
    """Each order's value; and, given only one, each product's sales at the end of its last path.

    Profit at step t counts 1 − ``discount``·t.
    """
    displays = len(segments.share) if segments and segments.personalised else 1
    values = np.empty(len(orders))
    by_display = orders.astype(np.uint32).reshape(len(orders), displays, orders.shape[1] // displays)
    shown = np.empty((displays, len(model.visibility)), np.uint32)
    influence, weight, sales, rate, wait = np.zeros((5, len(model.margin)))
    path = Path(
        shown=shown,
        on_show=np.empty(shown.size, np.uint32),
        orders=by_display[0].copy(),
        first=np.zeros(displays, np.int64),
        counts=model.downloads.copy(),
        influence=influence,
        weight=weight,
        sales=sales,
        rate=rate,
        wait=wait,
    )
    rules = rules and rules._replace(counts=path.counts)
    _held_values(model, rules, segments, lengths, waits, by_display, discount, path, values)
    return values, path.sales[:-1]


@kernel
def _held_values(
    model: Model,
    rules: HouseRules | None,
    segments: Segments | None,
    lengths: Floats,
    waits: Floats,
    orders: Indices,
    discount: float,
    path: Path,
    values: Floats,
) -> None:
    for row in range(len(orders)):
        values[row] = 0.0
        for index in range(len(waits)):
            if rules is not None:
                for slot, product in enumerate(rules.pinned):
                    _start(model, product, waits[index, -1 - slot], path)
            for display in range(len(path.first)):
                path.first[display] = orders.shape[2]
                for place in range(orders.shape[2] - 1, -1, -1):
                    product = orders[row, display, place]
                    if _start(model, product, waits[index, place % waits.shape[1]], path):
                        path.first[display] -= 1
                        path.orders[display, path.first[display]] = product
            values[row] += _path_value(model, rules, segments, lengths, discount, path) / len(waits)


@inline
def _start(model: Model, product: int, wait: float, path: Path) -> bool:
    """Return whether it can take a slot."""
    path.sales[product], path.rate[product], path.wait[product] = 0.0, 0.0, wait
    if product < len(path.counts):
        path.counts[product] = model.downloads[product]
    return product == len(path.counts) or stock_of(model, product) > 0


@inline
def _path_value(
    model: Model, rules: HouseRules | None, segments: Segments | None, lengths: Floats, discount: float, path: Path
) -> float:
    """By the midpoint rule; a block is cut short where a product sells out. Under `stop`, for worlds that go on."""
    value, alive, step, on_show, changed = 0.0, 1.0, 0.0, path.on_show, True
    for left in lengths:
        while left > 0:
            if changed:
                on_show = path.on_show[: _put_on_show(model, rules, path)]
            _look_ahead(model, path, on_show, left)
            if segments is None:
                profit, picking = _add_rates(model, 1.0, path, path.shown[0])
            else:
                profit, picking = _add_every_rate(model, segments, path)
            length, ending = _sell(model, path, on_show, denominator(0.0, picking), left)
            changed = ending >= 0
            if changed:
                _sell_out(model, path, ending)
            leaving = 1 - picking if model.stops else 0.0
            customers = (1 - (1 - leaving) ** length) / leaving if leaving else length
            value += alive * customers * profit * (1 - discount * (step + length / 2))
            alive *= 1 - customers * leaving
            left, step = left - length, step + length
    return value


@inline
def _put_on_show(model: Model, rules: HouseRules | None, path: Path) -> int:
    """Return how many products are."""
    count = 0
    for display in range(len(path.first)):
        shown, earlier = path.shown[display], count
        show_in_order(model, rules, path.counts, path.orders[display][path.first[display] :], True, shown)
        for slot in range(len(shown)):
            is_new = shown[slot] < len(path.counts)
            for other in range(earlier):
                is_new &= path.on_show[other] != shown[slot]
            if is_new:
                path.on_show[count], count = shown[slot], count + 1
    return count


@inline
def show_in_order(
    model: Model, rules: HouseRules | None, counts: Ints, order: Indices, keeps_sold_out: bool, ranking: Indices
) -> int:
    """Around the pins, and passing over what is past its cap. Return the first free slot that the order leaves."""
    gap = len(model.profit)
    slot = open_display(rules, gap, ranking)
    for product in order:
        if slot == len(ranking):
            break
        if (product == gap or keeps_sold_out or in_stock(model, product, counts[product])) and admit(rules, product):
            ranking[slot], slot = product, free_slot(rules, slot + 1)
    return slot


@inline
def _sell_out(model: Model, path: Path, product: int) -> None:
    """Those before it in an order move up, so that no later display has to pass it."""
    path.counts[product] = model.downloads[product] + stock_of(model, product)
    for display in range(len(path.first)):
        order, first = path.orders[display], path.first[display]
        for place in range(first, len(order)):
            if order[place] == product:
                for later in range(place, first, -1):
                    order[later] = order[later - 1]
                path.first[display] = first + 1
                break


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
    earned = weights = 0.0
    for slot, product in enumerate(shown):
        if product < len(path.counts):
            path.weight[product] = weight = weight_of(
                model.visibility[slot], model.appeal[product] + path.influence[product]
            )
            earned, weights = earned + weight * model.margin[product], weights + weight
    z = share / denominator(model.outside_weight, weights)
    for product in shown:
        if product < len(path.counts):
            path.rate[product] += model.conversion[product] * path.weight[product] * z
    return earned * z, weights * z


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
    if model.stops:  # in a world that goes on, every customer has picked
        for product in on_show:
            path.rate[product] /= picking
    if len(model.sold_out_at):
        for product in on_show:
            left = max(0.0, stock_of(model, product) - path.sales[product])
            if path.rate[product] * length > left:
                length, ending = left / path.rate[product], product
    for product in on_show:
        path.sales[product] += length * path.rate[product]
    return length, ending
