"""The bound that any prices prove: every product's recursion, each on as fine a grid as it deserves.

The exact recursion costs N·c·T², but the proof needs less than its solution: any v_i will do that rises, each step
back, by at least the best gain in every state. We take v_i bilinear between the edges of blocks and bins that widen
geometrically, so the cost grows as (log T)². Within one bin the shadow price is the same for all counts and linear in
time, and the gain is convex in it. So it is enough that both edges of the bin rise by the best gain at both ends of the
block, with the bin's most favourable attraction. ``certify`` solves that condition, going down the bins.

Where a bin gains more than its upper edge rises, it lifts the lower edge at once, or gives every state what the worst
one lacks. Letting a product sell on past its stock is a third valid choice, and each product keeps the least result.
"""

import math
from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.progress import Advance
from cmlapp_gym.runtime.threads import Threads, spans
from cmlapp_gym.runtime.work import OFFER, SECOND
from cmlapp_gym.solvers.blocks import block_edges
from cmlapp_gym.solvers.bound.opening import Envelope, Opening, opening_sales
from cmlapp_gym.solvers.bound.prices import Prices
from cmlapp_gym.solvers.bound.recursion import Grid, certify
from cmlapp_gym.solvers.bound.relaxation import Relaxation
from cmlapp_gym.solvers.bound.shelf import can_stop, priced_slots

WORK = 12 * SECOND  # on the last grid, which keeps a whole bound near a minute
_SCREENS = (0.2, 0.03)  # the growth of the grids that show which products gain nothing
_FINEST = 0.001
_MOST_EXACT_ROWS = 1e7
BANDS = 4
_LONGEST_WINDOW = 300  # under `stop`, which allows no blocks of steps


class Scheme(NamedTuple):
    """How a grid deals with values that bend down, as they do towards the end of a stock. Each gives a proof."""

    endless: bool  # whether a product may sell on past its stock
    lifts: bool


ENDLESS = Scheme(True, True)  # tight where the stock does not bind
LIFTING = Scheme(False, True)  # where a product has time to spare, and prices are steady
SPREADING = Scheme(False, False)  # in every case, but only on a fine grid


def exact_steps(products: int, offers: int, effort: float) -> int:
    """How many steps the exact recursion can afford."""
    return int(math.sqrt(2 * WORK * effort / (products * offers * OFFER)))


def priced_steps(market: Market, effort: float) -> int:
    """The ceiling bounds those after them."""
    if not can_stop(market):
        return market.horizon
    offers = 2 * min(market.capacity, 10) * BANDS * len(market.audience.shares)
    return max(1, min(market.horizon, exact_steps(market.n_products, offers, effort), _LONGEST_WINDOW))


def prove(relaxation: Relaxation, prices: Prices, effort: float, threads: Threads, advance: Advance) -> float:
    """``advance`` sums to 1."""
    market, steps, offers = relaxation.market, relaxation.steps, prices.offers
    proof = Proof(relaxation, prices, threads)
    everyone = np.ones(market.n_products, bool)
    if _can_be_exact(relaxation, effort):
        return proof.exactly(opening_sales(market, steps, effort), advance)

    # All grids must charge the same tolls, so the prices hold still within the blocks of the coarsest.
    gains, scarce = np.full(market.n_products, np.inf), market.can_run_out

    def lower(which: Flags, growth: float, scheme: Scheme, report: Advance = lambda _: None) -> None:
        products = np.flatnonzero(which & (gains > 0))
        gains[products] = np.fmin(gains[products], proof.gains(products, growth, scheme, report))

    for growth in _SCREENS:
        lower(everyone, growth, ENDLESS)
        lower(scarce, growth, LIFTING)
    last = ((everyone, ENDLESS), (scarce, SPREADING)) if scarce.any() else ((everyone, ENDLESS),)
    for which, scheme in last:
        stocks = market.stock[which & (gains > 0)]
        states = WORK * effort / (offers * OFFER) / max(1, len(stocks))
        lower(which, _affordable_growth(steps, stocks, scheme, states), scheme, lambda done: advance(done / len(last)))
    return proof.total(gains)


def exact_work(market: Market, steps: int) -> float:
    """Of the exact recursion for all products."""
    return steps * np.minimum(steps / 2, market.stock + 1).sum() * _offers(market) * OFFER


def _offers(market: Market) -> int:
    return 2 * BANDS * len(priced_slots(market)[0]) * len(market.audience.shares)


def _can_be_exact(relaxation: Relaxation, effort: float) -> bool:
    market = relaxation.market
    fits = market.horizon * (market.n_products + _offers(market)) <= _MOST_EXACT_ROWS
    return relaxation.stops or bool(fits and exact_work(market, market.horizon) <= WORK * effort)


def _affordable_growth(steps: int, stocks: Floats, scheme: Scheme, states: float) -> float:
    """The least at which each product has at most so many."""
    for growth in np.geomspace(_FINEST, 1, 40):
        blocks, bins = _edges(steps, growth, scheme)
        if np.searchsorted(bins, np.minimum(blocks, np.median(stocks) if len(stocks) else 0)).sum() <= states:
            break
    return growth


def _edges(steps: int, growth: float, scheme: Scheme) -> tuple[Ints, Ints]:
    """Of the blocks and of the bins. Without lifts, long blocks would fall short by much."""
    bins = block_edges(steps, growth)
    return bins if scheme.lifts else block_edges(steps, growth, longest=growth * steps / 4), bins


class Proof:
    def __init__(self, relaxation: Relaxation, prices: Prices, threads: Threads) -> None:
        self._relaxation, self._prices, self._threads = relaxation, prices, threads

    def exactly(self, exact_sales: int, advance: Advance) -> float:
        """By the exact recursion, with the first sales of the market itself solved exactly."""
        opening = Opening(self._relaxation.market, self._relaxation.steps, exact_sales)
        return opening.bound([self.envelope(exact_sales, advance)])

    def envelope(self, sales: int, advance: Advance = lambda _: None) -> Envelope:
        """By the exact recursion, for the states in which no product has more added sales."""
        relaxation, each = self._relaxation, np.arange(self._relaxation.steps + 1)
        prices = self._prices.on_blocks(each)
        gains = self._values(np.arange(relaxation.market.n_products), prices, each, sales + 1, LIFTING, advance)
        return Envelope(relaxation.income(prices).to_come, gains, self._rounding(prices, gains[:, 0, 0]))

    def gains(self, products: Ints, growth: float, scheme: Scheme, advance: Advance) -> Floats:
        """Each product's from the start, on blocks and bins that widen by this share."""
        blocks, bins = _edges(self._relaxation.steps, growth, scheme)
        prices = self._prices.within(np.union1d(blocks, self._prices.edges))
        return self._values(products, prices, bins, 1, scheme, advance)[:, 0, 0]

    def total(self, gains: Floats) -> float:
        value = float(self._relaxation.income(self._prices).to_come[0] + gains.sum())
        return value + self._rounding(self._prices, gains)

    def _rounding(self, prices: Prices, gains: Floats) -> float:
        relaxation = self._relaxation
        each_step = np.abs(prices.pick).sum(axis=(0, 2)) + (np.abs(prices.slot) @ relaxation.slots).sum(axis=(0, 2, 3))
        size = gains.sum() + np.sum(np.diff(prices.edges) * each_step) + abs(relaxation.tail)
        return float((1e-12 + 1e-15 * relaxation.steps) * size)

    def _values(
        self, members: Ints, prices: Prices, counts: Ints, width: int, scheme: Scheme, advance: Advance
    ) -> Floats:
        """(members, blocks + 1, ``width``) by the first edges of the bins."""
        relaxation = self._relaxation
        tolls = relaxation.tolls(prices)
        reach = np.searchsorted(counts, prices.edges[1:])
        grid = Grid(np.diff(prices.edges).astype(float), counts[:-1], reach, scheme.lifts)
        tolls_of = dict(zip(prices.members.tolist(), tolls.product.swapaxes(0, 1), strict=True))
        free = np.zeros((len(relaxation.shares), len(reach)))
        shares = relaxation.shares if len(relaxation.shares) > 1 else None
        values = np.zeros((len(members), len(reach) + 1, width))

        def solve(piece: range) -> None:
            group = members[piece.start : piece.stop]
            products = relaxation.products(group, counts, scheme.endless)
            by_product = np.stack([tolls_of.get(product, free) for product in group.tolist()], axis=1)
            charged = tolls._replace(product=np.ascontiguousarray(by_product))
            for index, row in enumerate(piece):
                certify(relaxation.shelf, shares, products, charged, grid, index, np.empty(len(counts)), values[row])

        pieces = list(spans(len(members), max(1, 2**18 // int(reach.sum()) // len(relaxation.shares))))
        for _ in self._threads.map(solve, pieces):
            advance(1 / len(pieces))
        return values
