"""The value of an order on the *mean path*: there each product sells what it is expected to.

An obscure product may wait long for the first sale that starts its rise, and one mean path misses that. So an
order is played on several paths, in which that sale comes sooner or later.
"""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.choice import denominator, weigh, weight_of
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Model, in_stock, influence_between, stock_of
from cmlapp_gym.market.market import Market
from cmlapp_gym.solvers.blocks import block_edges

MOST_PATHS = 64
_FINE_GROWTH = 0.1


class Path(NamedTuple):
    """Where one path stands. The arrays by product have an entry for a gap."""

    shown: Indices  # (c,)
    attraction: Floats  # (N + 1,)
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
    _, sales = play(market.model, lengths, np.ones((1, market.capacity)), order[None])
    return market.downloads + sales.round().astype(np.int64)


def held_shadow_prices(market: Market, order: Ints, counts: Ints, step: int) -> Floats:
    """What one more sale of each product now adds to the later profit, if the order stays."""
    lengths = step_blocks(market, market.horizon - step - 1, _FINE_GROWTH)
    waits = first_waits(MOST_PATHS if len(order) < 100 else 1, market.capacity)
    prices = np.zeros(market.n_products)

    def value(downloads: Ints) -> float:
        return play(market.model._replace(downloads=downloads), lengths, waits, order[None])[0][0]

    now = value(counts)
    for product in order[order < market.n_products]:
        prices[product] = value(counts + (np.arange(market.n_products) == product)) - now
    return prices


def first_waits(paths: int, slots: int) -> Floats:
    """By path and slot: exponential, in a Latin hypercube."""
    strata = -np.log((np.arange(paths) + 0.5) / paths)
    return np.random.default_rng(0).permuted(np.tile(strata / strata.mean(), (slots, 1)), axis=1).T.copy()


def play(model: Model, lengths: Floats, waits: Floats, orders: Ints) -> tuple[Floats, Floats]:
    """Each order's value; and, given only one, each product's sales at the end of its last path."""
    values = np.empty(len(orders))
    path = Path(np.empty(len(model.visibility), np.uint32), *np.zeros((4, len(model.margin))))
    _held_values(model, lengths, waits, orders.astype(np.uint32), path, values)
    return values, path.sales[:-1]


@kernel
def _held_values(model: Model, lengths: Floats, waits: Floats, orders: Indices, path: Path, values: Floats) -> None:
    for row in range(len(orders)):
        values[row] = 0.0
        for path_waits in waits:
            values[row] += _path_value(model, lengths, path_waits, orders[row], path) / len(waits)


@inline
def _path_value(model: Model, lengths: Floats, waits: Floats, order: Indices, path: Path) -> float:
    """By the midpoint rule; a block is cut short where a product sells out. Under `stop`, for worlds that go on."""
    shown, empty = path.shown, len(model.appeal)
    value, alive, filled, place = 0.0, 1.0, 0, 0
    for left in lengths:
        while left > 0:
            while filled < len(shown):
                product, place = order[place] if place < len(order) else empty, place + 1
                if product == empty or in_stock(model, product, model.downloads[product]):
                    path.sales[product] = 0.0
                    path.rate[product] = 0.0
                    path.wait[product] = waits[(place - 1) % len(waits)]
                    shown[filled], filled = product, filled + 1
            for product in shown:
                if product < empty:
                    ahead = min(
                        path.sales[product] + max(left - 1, 0) / 2 * path.rate[product], stock_of(model, product)
                    )
                    overdue = ahead - path.wait[product]
                    count = model.downloads[product] + (1 + overdue if overdue >= 0 else 0.0)
                    path.attraction[product] = model.appeal[product] + influence_between(model, count)
            profit, _, weights = weigh(model, path.attraction, model.margin, shown, len(shown))
            length, ending = _set_rates(model, path, weights, left)
            for product in shown:
                path.sales[product] += length * path.rate[product]
            if ending >= 0:
                filled -= 1
                for slot in range(ending, filled):
                    shown[slot] = shown[slot + 1]
            leaving = 1 - weights / denominator(model.outside_weight, weights) if model.stops else 0.0
            customers = (1 - (1 - leaving) ** length) / leaving if leaving else length
            value += alive * customers * profit
            alive *= 1 - customers * leaving
            left -= length
    return value


@inline
def _set_rates(model: Model, path: Path, weights: float, length: float) -> tuple[float, int]:
    """Return for how much of ``length`` they hold, and the slot that then sells out, or −1."""
    total, ending = denominator(0.0 if model.stops else model.outside_weight, weights), -1
    for slot, product in enumerate(path.shown):
        if product < len(model.appeal):
            rate = model.conversion[product] * weight_of(model.visibility[slot], path.attraction[product]) / total
            path.rate[product], left = rate, max(0.0, stock_of(model, product) - path.sales[product])
            if rate * length > left:
                length, ending = left / rate, slot
    return length, ending
