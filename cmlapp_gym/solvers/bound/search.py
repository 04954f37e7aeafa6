"""Search for prices that make the bound low. No step of it can make the bound wrong.

L-BFGS minimises an approximation, with soft maxima on a coarse grid, at falling temperatures. It starts from the
prices that would support the best fixed display, or with stock from the linear programme's. Only the products that
matter take part; others join when they would gain at the present prices.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.progress import Advance, progress_bar
from cmlapp_gym.runtime.threads import Threads
from cmlapp_gym.runtime.work import SECOND
from cmlapp_gym.solvers.blocks import block_edges
from cmlapp_gym.solvers.bound.first_prices import first_prices
from cmlapp_gym.solvers.bound.minimise import Minimiser, by_scipy, repeatably
from cmlapp_gym.solvers.bound.prices import Prices
from cmlapp_gym.solvers.bound.proof import BANDS, priced_steps
from cmlapp_gym.solvers.bound.relaxation import Relaxation
from cmlapp_gym.solvers.bound.smoothed import Smoothed
from cmlapp_gym.solvers.held.mean_path import final_counts
from cmlapp_gym.solvers.held.search import HeldSearch

_RAREST = 1e-3  # a segment's share, as far as it sets a unit


class Variables:
    """In units in which each moves the bound by about as much as any other."""

    def __init__(self, relaxation: Relaxation, layout: Prices, unit: float) -> None:
        self._layout = layout
        customers = np.outer(relaxation.shares.clip(_RAREST), np.diff(layout.edges))
        by_block = unit / np.sqrt(customers)
        self._scales = (
            by_block.repeat(layout.pick[0, 0].size),
            by_block.repeat(layout.slot[0, 0].size),
            (by_block * relaxation.floor[:, None]).repeat(len(layout.members)),
        )
        self._scale = np.concatenate(self._scales)
        self.start = _flat(layout) / self._scale
        # The price of a constraint that always binds may take either sign.
        market = relaxation.market
        always_filled = market.allowed.exactly
        signed = [True, always_filled, always_filled and market.capacity == market.n_products]
        self.lowest = np.repeat(np.where(signed, -np.inf, 0), list(map(len, self._scales)))

    def prices(self, point: Floats) -> Prices:
        layout = self._layout
        pick, slot, product = np.split(point * self._scale, np.cumsum(list(map(len, self._scales)))[:-1])
        return layout._replace(
            pick=pick.reshape(layout.pick.shape),
            slot=slot.reshape(layout.slot.shape),
            product=product.reshape(layout.product.shape),
        )

    def gradient(self, by_prices: Prices) -> Floats:
        return _flat(by_prices) * self._scale


def _flat(prices: Prices) -> Floats:
    return np.concatenate([prices.pick, prices.slot, prices.product], axis=None)


class Stage(NamedTuple):
    temperature: float  # as a share of what a leading slot earns from one customer
    growth: float  # of the blocks of steps and the bins of counts
    evaluations: int
    work: float  # the most
    cooling: float = 1.0  # by how much the temperature falls, from a thousand steps to a million
    split: bool = False  # whether to lay bands around the present mean of z first
    recruits: bool = True  # whether products may join and leave the search first


class Schedule(NamedTuple):
    stages: tuple[Stage, ...]
    minimise: Minimiser
    start_effort: float = 0.1  # spent on the held display that the first prices support


_PROVING = (
    Stage(1e-2, 0.25, 100, 2 * SECOND, cooling=10),
    Stage(3e-3, 0.15, 150, 2 * SECOND, cooling=3),  # it admits most products, and needs its heat for that
    Stage(3e-3, 0.15, 200, 3 * SECOND, cooling=10, split=True),
    Stage(1e-3, 0.15, 600, 4 * SECOND, cooling=10),
    Stage(3e-4, 0.08, 600, 6 * SECOND, cooling=10),
)
# The planner needs only the shape of each product's values, which settles long before the bound does.
_PLANNING = (
    Stage(1e-2, 0.25, 60, 0.02 * SECOND),
    Stage(3e-3, 0.15, 100, 0.02 * SECOND),
    Stage(3e-3, 0.15, 150, 0.02 * SECOND, split=True),
    Stage(1e-3, 0.15, 250, 0.02 * SECOND),
)
# For a later state. Either start can get stuck, so both get a rough search, and the better one goes on.
_ROUGHLY = Stage(3e-3, 0.3, 70, 0.4 * SECOND, split=True, recruits=False)
_FROM_OTHER_PRICES = Stage(1e-2, 0.4, 50, 0.3 * SECOND, split=True, recruits=False), _ROUGHLY
_FROM_A_HELD_DISPLAY = Stage(1e-2, 0.4, 40, 0.2 * SECOND), Stage(3e-3, 0.3, 40, 0.2 * SECOND), _ROUGHLY
_GOING_ON = Stage(1e-3, 0.15, 100, 0.8 * SECOND, recruits=False), Stage(4e-4, 0.08, 70, SECOND, recruits=False)
_EFFORT_TO_START = 0.03
_BAND_RATIOS = np.geomspace(1 / 1.5, 1.5, BANDS - 1)
_FIRST_BLOCK = 0.02  # the share of the horizon before which blocks of steps do not widen
_LAST_BLOCK = 0.25  # and that after which they do not, under stock
_MOST_BUDGETS = 2  # each segment's prices get a stage's work, up to this many
_NEWCOMERS = 12  # products that join the search at a time
_ROUNDS_OF_NEWCOMERS = 3
_SPARE_MEMBERS = 5  # beyond the slots, these stay however seldom they are shown
_SELDOM = 0.003  # as a share of the most shown member


class Plan(NamedTuple):
    """The best prices found, and what they make each member's sales worth."""

    relaxation: Relaxation
    prices: Prices
    count_edges: Ints
    widths: Floats  # (P, bins) of each member's own bins
    values: Floats  # (P, blocks + 1, bins)


def search(market: Market, schedule: Schedule, effort: float, progress: bool) -> Plan:
    """Minimise the smoothed bound at falling temperatures on ever finer grids, within a budget of work."""
    relaxation = Relaxation(market, priced_steps(market, effort))
    stages = [stage._replace(work=stage.work * min(len(relaxation.shares), _MOST_BUDGETS)) for stage in schedule.stages]
    with Threads() as threads, progress_bar("prices", len(stages), progress) as advance:
        unit, prices = _start(relaxation, schedule.start_effort * effort)
        state = _Search(relaxation, prices, unit, schedule.minimise, effort, threads)
        state.run(stages, advance)
        smoothed = state.smoothed(state.prices)
        widths, values = smoothed.products.widths, smoothed.values(state.prices)
        return Plan(relaxation, state.prices, state.count_edges, widths, values)


def search_on(whole: Relaxation, known: Prices, sales: Ints, step: int, threads: Threads) -> Prices:
    """Good prices for the state with these added sales, and for what can follow it. The ``known`` ones are a start.

    They hold for the whole market, since their bands keep the outer limits of the known ones. An earlier step takes
    this one's, which are no narrower than its own, as the least z can only fall with time.
    """
    market = whole.market
    rest = market.replace(downloads=market.downloads + sales, stock=market.stock - sales, horizon=market.horizon - step)
    relaxation = Relaxation(rest, whole.steps - step)
    known = known._replace(edges=known.edges - step).with_members(np.setdiff1d(sales.nonzero()[0], known.members))
    unit, fresh = _start(relaxation, _EFFORT_TO_START)
    fresh = fresh.on_bands(known.on_blocks(fresh.edges).bands[..., [0, -1]])

    def searched(prices: Prices, stages: Sequence[Stage]) -> _Search:
        state = _Search(relaxation, prices, unit, repeatably, 1.0, threads)
        state.set_grid(stages[0])
        state.run(stages)
        return state

    starts = searched(known, _FROM_OTHER_PRICES), searched(fresh, _FROM_A_HELD_DISPLAY)
    best = min(starts, key=lambda state: state.smoothed(state.prices).evaluate(state.prices).value)
    best.run(_GOING_ON)
    return best.prices._replace(edges=best.prices.edges + step)


def for_proving(market: Market) -> Schedule:
    """Long horizons start better and cooler, since heat would draw all their near-tied products into the search."""
    length = np.clip(math.log10(priced_steps(market, 1.0) / 1000) / 3, 0, 1)
    stages = tuple(stage._replace(temperature=stage.temperature / stage.cooling**length) for stage in _PROVING)
    cool = Schedule(stages, by_scipy)
    return cool._replace(start_effort=min(1.0, cool.start_effort * 30**length))


def for_planning(market: Market) -> Schedule:
    """Longer horizons get more work. Most goes where products run out, since no held display is then near the best."""
    scale = np.clip(market.horizon / 300, 1, 20 if market.can_run_out.any() and market.horizon > 20_000 else 3)
    return Schedule(tuple(stage._replace(work=scale * stage.work) for stage in _PLANNING), repeatably)


def _grid(relaxation: Relaxation, growth: float) -> tuple[Ints, Ints]:
    """The edges of the blocks and of the bins. Stock makes the end of each as eventful as its start."""
    market, steps = relaxation.market, relaxation.steps
    shortest, bins = max(1, int(_FIRST_BLOCK * growth * steps)), block_edges(steps, growth)
    if not market.can_run_out.any():
        return block_edges(steps, growth, shortest), bins
    stock = min(steps, int(np.quantile(market.stock[market.can_run_out], 0.75)))
    bins = np.append(block_edges(stock, growth, longest=_LAST_BLOCK * growth * stock), bins[bins > stock])
    return block_edges(steps, growth, shortest, _LAST_BLOCK * growth * steps), bins


def _heaviest_shelf(relaxation: Relaxation) -> Floats:
    """For each segment, more than any can weigh."""
    market = relaxation.market
    influence = market.influence(market.downloads + relaxation.steps)
    grown = np.array([(alone.appeal + influence).max() for alone in market.segment_markets])
    return market.model.visibility.sum() * grown


def _start(relaxation: Relaxation, effort: float) -> tuple[float, Prices]:
    """The unit, and the first prices. Both come from a good display to hold."""
    market = relaxation.market
    priced = market.replace(horizon=relaxation.steps, no_purchase="continue")
    held = HeldSearch(priced, effort)
    order = held.best()
    unit = abs(held.values(order[None])[0]) / relaxation.steps
    if market.allowed.exactly:  # gains and losses may cancel
        weight = _heaviest_shelf(relaxation)
        picking = np.max(weight * (1 / (relaxation.outside_weight + weight)))
        unit = max(unit, 0.1 * np.abs(market.model.margin).max() * picking)
    prices = first_prices(relaxation, order, final_counts(priced, order))
    spare = np.setdiff1d(held.shortlist, prices.members)
    dearest = spare[np.argsort(-market.model.margin[spare], kind="stable")[:_SPARE_MEMBERS]]
    return unit or 1.0, prices.with_members(dearest)


class _Search:
    def __init__(
        self, relaxation: Relaxation, prices: Prices, unit: float, minimise: Minimiser, effort: float, threads: Threads
    ) -> None:
        self._relaxation, self.prices, self._unit = relaxation, prices, unit
        self._minimiser, self._effort, self._threads = minimise, effort, threads
        self._lowest_z = 1 / (relaxation.outside_weight + _heaviest_shelf(relaxation))

    def run(self, stages: Sequence[Stage], advance: Advance = lambda _: None) -> None:
        market = self._relaxation.market
        for stage in stages:
            if stage.split:
                self.prices = self.prices.on_bands(self._bands())
            self.set_grid(stage)
            if stage.recruits and market.n_products > market.capacity + _SPARE_MEMBERS:
                self._change_members(stage)
            self._minimise(stage, 1)
            advance(1)
        self._admit_the_rest(stages[-1])

    def set_grid(self, stage: Stage) -> None:
        """And the temperature."""
        relaxation = self._relaxation
        blocks, self.count_edges = _grid(relaxation, stage.growth / math.sqrt(max(self._effort, 0.1)))
        self.prices = self.prices.on_blocks(np.arange(relaxation.steps + 1) if relaxation.stops else blocks)
        self._temperature = stage.temperature * self._unit / min(relaxation.market.capacity, 4)

    def _change_members(self, stage: Stage) -> None:
        for _ in range(_ROUNDS_OF_NEWCOMERS):
            self._minimise(stage, 1 / 6)
            newcomers = self._newcomers(stage)
            self.prices = self.prices.among(self._in_use()).with_members(newcomers)
            if not len(newcomers):
                break

    def _admit_the_rest(self, stage: Stage) -> None:
        """The last prices may tempt a product that was left out, and all that it gains would add to the bound."""
        if len(newcomers := self._newcomers(stage)):
            self.prices = self.prices.with_members(newcomers)
            self._minimise(stage, 1 / 3)

    def smoothed(self, layout: Prices, cooling: float = 1.0) -> Smoothed:
        return Smoothed(self._relaxation, layout, self.count_edges, cooling * self._temperature, self._threads)

    def _bands(self) -> Floats:
        """Around the present mean of z, and strictly between its limits."""
        low, high = self.prices.bands[..., :1], self.prices.bands[..., -1:]
        z = self.smoothed(self.prices).evaluate(self.prices).mean_z[..., None]
        above = (np.clip(z, np.maximum(self._lowest_z[:, None, None], 1.1 * low), high) - low) * _BAND_RATIOS
        return np.concatenate([low, low + above / (1 + (above / (high - low)) ** 4) ** 0.25, high], axis=-1)

    def _in_use(self) -> np.ndarray:
        shown = self.smoothed(self.prices, 0.3).evaluate(self.prices).shown
        rank = np.argsort(np.argsort(-shown, kind="stable"))
        return (shown > _SELDOM * shown.max()) | (rank < self._relaxation.market.capacity + _SPARE_MEMBERS)

    def _newcomers(self, stage: Stage) -> Ints:
        """The products outside the search that would gain most at the present prices."""
        prices, market = self.prices, self._relaxation.market
        others = np.setdiff1d(np.arange(market.n_products), prices.members)
        if not len(others):
            return others
        affordable = int(self._effort * stage.work / 10 * len(prices.members) / self.smoothed(prices).work) + _NEWCOMERS
        if len(others) > affordable:
            rough = self._gains(others, block_edges(self._relaxation.steps, 0.6))
            others = others[np.argsort(-rough, kind="stable")[:affordable]]
        gains = self._gains(others, self.count_edges)
        best = np.argsort(-gains, kind="stable")[:_NEWCOMERS]
        return others[best[gains[best] > 1e-5 * self._unit * self._relaxation.steps]]

    def _gains(self, others: Ints, count_edges: Ints) -> Floats:
        """They join with no price of their own, but the income from the members' prices stays."""
        everyone = self.prices.with_members(others)
        if count_edges is not self.count_edges and not self._relaxation.stops:
            everyone = everyone.on_blocks(np.union1d(everyone.edges[::4], everyone.edges[-1:]))
        smoothed = Smoothed(self._relaxation, everyone, count_edges, 1e-6 * self._temperature, self._threads)
        return smoothed.values(everyone, slice(1))[len(self.prices.members) :, 0, 0]

    def _minimise(self, stage: Stage, share: float) -> None:
        smoothed = self.smoothed(self.prices)
        variables = Variables(self._relaxation, self.prices, self._unit)

        def objective(point: Floats) -> tuple[float, Floats]:
            value, gradient, *_ = smoothed.evaluate(variables.prices(point))
            return value / self._unit, variables.gradient(gradient) / self._unit

        budget = math.ceil(self._effort * share * min(stage.evaluations, stage.work / smoothed.work))
        self.prices = variables.prices(self._minimiser(objective, variables.start, variables.lowest, budget))
