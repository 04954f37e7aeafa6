"""Displays that are held for the whole horizon, on the *mean path*: there each product sells what it is expected to.

An obscure product may wait long for the first sale that starts its rise, and one mean path misses that. So a
display is played on several paths, in which that sale comes sooner or later.
"""

import numpy as np

from cmlapp_gym.kernels.choice import denominator, weigh, weight_of
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Floats, Indices, Ints, Model, attraction_between, attractions
from cmlapp_gym.market.market import Market
from cmlapp_gym.solvers.blocks import block_edges
from cmlapp_gym.solvers.one_step import best_display, ranking_of

_GROWTH = 0.3  # of the blocks of steps
_WORK = 4e7  # slots times blocks, over all the displays tried
_USUAL_PASSES = 12  # over the slots, from all starts together
_MOST_PATHS = 64
_SHARES_SOLD = (0.0, 0.003, 0.03, 0.3)  # of the horizon: how popular a product may become


class HeldSearch:
    """A local search that replaces, swaps or inserts one product at a time."""

    def __init__(self, market: Market, effort: float) -> None:
        self._market, self._work_left = market, effort * _WORK
        self._lengths = np.diff(block_edges(market.horizon, _GROWTH)).astype(float)
        grown = [market.downloads + int(share * market.horizon) for share in _SHARES_SOLD]
        by_margin = np.argsort(-market.model.margin[:-1], kind="stable")[: market.capacity]
        self._starts = np.unique(
            [by_margin, *(ranking_of(market, best_display(market, counts)) for counts in grown)], axis=0
        )
        self.shortlist = np.union1d(_shortlist(market, grown), self._starts[self._starts < market.n_products])
        self._entries = np.append(self.shortlist, market.n_products) if market.display == "at-most" else self.shortlist
        self._cost_of_a_slot = 2 * len(self._entries) * market.capacity * len(self._lengths)
        paths = int(np.clip(self._work_left / (_USUAL_PASSES * market.capacity * self._cost_of_a_slot), 1, _MOST_PATHS))
        self._waits, self._cost_of_a_slot = _waits(paths, market.capacity), paths * self._cost_of_a_slot

    def best(self) -> Ints:
        found = np.array([self._climb(start) for start in self.ranked(self._starts)])
        return self.ranked(found)[0]

    def around(self, ranking: Ints) -> Ints:
        """The display and its neighbours, as far as they can be afforded."""
        slots = min(len(ranking), int(_WORK / 4 / self._cost_of_a_slot))
        return np.unique(np.vstack([ranking, *(self._neighbours(ranking, slot) for slot in range(slots))]), axis=0)

    def ranked(self, rankings: Ints) -> Ints:
        """Best first."""
        return rankings[np.argsort(-self.values(rankings), kind="stable")]

    def values(self, rankings: Ints) -> Floats:
        return _play(self._market.model, self._lengths, self._waits, rankings)[0]

    def _climb(self, ranking: Ints) -> Ints:
        value, slot, unchanged = self.values(ranking[None])[0], 0, 0
        while unchanged < len(ranking) and self._work_left >= self._cost_of_a_slot:
            self._work_left -= self._cost_of_a_slot
            values = self.values(rivals := self._neighbours(ranking, slot))
            slot, unchanged = (slot + 1) % len(ranking), unchanged + 1
            if values.max() > value + 1e-9 * abs(value):
                ranking, value, unchanged = rivals[values.argmax()], values.max(), 0
        return ranking

    def _neighbours(self, ranking: Ints, slot: int) -> Ints:
        """Each entry put in the slot: in exchange for what is there, or pushing that aside."""
        entries = self._entries
        is_entry = (ranking == entries[:, None]) & (ranking < self._market.n_products)
        exchanged = np.where(is_entry, ranking[slot], ranking)
        exchanged[:, slot] = entries
        is_entry[~is_entry.any(axis=1), -1] = True  # the last one makes room
        rest = np.broadcast_to(ranking, is_entry.shape)[~is_entry].reshape(len(entries), -1)
        return np.vstack([exchanged, np.insert(rest, slot, entries, axis=1)])


def final_counts(market: Market, ranking: Ints) -> Ints:
    """Where one mean path ends."""
    lengths = np.diff(block_edges(market.horizon, _GROWTH / 3)).astype(float)
    _, sales = _play(market.model, lengths, np.ones((1, market.capacity)), ranking[None])
    return market.downloads + np.bincount(ranking, sales, market.n_products + 1)[:-1].round().astype(np.int64)


def held_shadow_prices(market: Market, ranking: Ints, counts: Ints, step: int) -> Floats:
    """What one more sale of each product now adds to the later profit, if the display stays."""
    lengths = np.diff(block_edges(market.horizon - step - 1, _GROWTH / 3)).astype(float)
    waits, prices = _waits(_MOST_PATHS if market.capacity < 100 else 1, market.capacity), np.zeros(market.n_products)

    def value(downloads: Ints) -> float:
        return _play(market.model._replace(downloads=downloads), lengths, waits, ranking[None])[0][0]

    now = value(counts)
    for product in ranking[ranking < market.n_products]:
        prices[product] = value(counts + (np.arange(market.n_products) == product)) - now
    return prices


def _play(model: Model, lengths: Floats, waits: Floats, rankings: Ints) -> tuple[Floats, Floats]:
    """Each display's value, and the sales in each slot at the end of the last path."""
    values, work = np.empty(len(rankings)), np.empty((2, rankings.shape[1]))
    _held_values(model, lengths, waits, rankings.astype(np.uint32), work, np.zeros(len(model.margin)), values)
    return values, work[0]


def _waits(paths: int, slots: int) -> Floats:
    """By path and slot, the sales expected by the time of the first: exponential, in a Latin hypercube."""
    strata = -np.log((np.arange(paths) + 0.5) / paths)
    return np.random.default_rng(0).permuted(np.tile(strata / strata.mean(), (slots, 1)), axis=1).T.copy()


def _shortlist(market: Market, grown: list[Ints]) -> Ints:
    """The products that score well at some popularity, against some share of the best margin."""
    margin, wanted = market.model.margin[:-1], 2 * market.capacity + 10
    if market.n_products <= 2 * wanted:
        return np.arange(market.n_products)
    found = []
    for counts in grown:
        attraction = attractions(market.model, counts)[:-1]
        for level in np.array([0, 0.3, 0.6, 0.9]) * margin.max():
            found.append(np.argpartition(attraction * (level - margin), wanted)[:wanted])
    return np.unique(found)


@kernel
def _held_values(
    model: Model, lengths: Floats, waits: Floats, rankings: Indices, work: Floats, attraction: Floats, values: Floats
) -> None:
    for row in range(len(rankings)):
        values[row] = 0.0
        for path in range(len(waits)):
            values[row] += _path_value(model, lengths, waits[path], rankings[row], work, attraction) / len(waits)


@inline
def _path_value(
    model: Model, lengths: Floats, waits: Floats, ranking: Indices, work: Floats, attraction: Floats
) -> float:
    """By the midpoint rule. Under `stop`, the path is that of the worlds that go on."""
    sales, rate, empty = work[0], work[1], len(model.appeal)
    for slot in range(len(ranking)):
        sales[slot] = rate[slot] = 0.0
    value, alive = 0.0, 1.0
    for length in lengths:
        for slot, product in enumerate(ranking):
            if product < empty:
                overdue = sales[slot] + (length - 1) / 2 * rate[slot] - waits[slot]  # at the last block's rate
                count = model.downloads[product] + (1 + overdue if overdue >= 0 else 0.0)
                attraction[product] = attraction_between(model, product, count)
        profit, _, weights = weigh(model, attraction, model.margin, ranking, len(ranking))
        total = denominator(0.0 if model.stops else model.outside_weight, weights)
        for slot, product in enumerate(ranking):
            rate[slot] = (
                model.conversion[min(product, empty - 1)]
                * weight_of(model.visibility[slot], attraction[product])
                / total
            )
            sales[slot] += length * rate[slot]
        leaving = 1 - weights / denominator(model.outside_weight, weights) if model.stops else 0.0
        customers = (1 - (1 - leaving) ** length) / leaving if leaving else length
        value += alive * customers * profit
        alive *= 1 - customers * leaving
    return value
