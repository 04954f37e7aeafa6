"""Search for prices that make the bound low. No step of it can make the bound wrong."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize
from threadpoolctl import threadpool_limits

from cmlapp_gym.kernels.model import Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.runtime.threads import Threads
from cmlapp_gym.solvers.blocks import block_edges
from cmlapp_gym.solvers.bound.ceiling import step_ceiling
from cmlapp_gym.solvers.bound.prices import Prices
from cmlapp_gym.solvers.bound.relaxation import Relaxation, priced_slots
from cmlapp_gym.solvers.bound.smoothed import Smoothed
from cmlapp_gym.solvers.one_step import best_display


class Stage(NamedTuple):
    temperature: float  # as a share of one customer's worth
    growth: float  # of the blocks of steps and counts
    evaluations: int
    split: bool = False  # whether to lay bands around the present mean of z first


STAGES = (
    Stage(3e-3, 0.2, 150),
    Stage(1e-3, 0.15, 200),
    Stage(1e-3, 0.15, 200, split=True),
    Stage(3e-4, 0.15, 400),
    Stage(1e-4, 0.08, 400),
)
_BAND_RATIOS = np.array([1 / 1.5, 1, 1.5])
_WORK_IN_A_STAGE = 2e9  # offers weighed
_WORK_TO_CERTIFY = 8e10
_LONGEST_WINDOW = {"continue": 20_000, "stop": 300}  # `stop` allows no blocks of steps
_NEWCOMERS = 12  # products that join the search at a time
_ROUNDS_OF_NEWCOMERS = 4


class Plan(NamedTuple):
    """The best prices found, and what they make each member's sales worth."""

    relaxation: Relaxation
    prices: Prices
    count_edges: Ints
    values: Floats  # (P, blocks + 1, bins)


def search(market: Market, effort: float, progress: bool) -> Plan:
    """Minimise the smoothed bound at falling temperatures on ever finer grids, within a budget of work."""
    relaxation = Relaxation(market, _window(market, effort))
    # Threads inside BLAS would make the result depend on their number.
    with Threads() as threads, threadpool_limits(1, "blas"), progress_bar("prices", len(STAGES), progress) as advance:
        state = _Search(relaxation, effort, threads)
        for stage in STAGES:
            state.run(stage)
            advance(1)
        return Plan(relaxation, state.prices, state.count_edges, state.smoothed(state.prices).values(state.prices))


def _window(market: Market, effort: float) -> int:
    """How many steps the exact recursion can afford."""
    offers = market.n_products * len(priced_slots(market)[0]) * (len(_BAND_RATIOS) + 1)
    affordable = int(math.sqrt(2 * _WORK_TO_CERTIFY * effort / offers))
    return max(1, min(market.horizon, affordable, _LONGEST_WINDOW[market.no_purchase]))


class _Search:
    def __init__(self, relaxation: Relaxation, effort: float, threads: Threads) -> None:
        self._relaxation, self._effort, self._threads = relaxation, effort, threads
        market = relaxation.market
        grown = market.appeal + market.influence(market.downloads + relaxation.steps)
        weight = market.model.visibility.sum() * grown.max()
        self._lowest_z = 1 / (market.outside_weight + weight)
        self._unit = abs(step_ceiling(market, relaxation.steps - 1))
        if market.display == "exactly":  # gains and losses may cancel in the ceiling
            self._unit = max(self._unit, np.abs(market.model.margin).max() * weight * self._lowest_z)
        self._unit = self._unit or 1.0
        self.prices = self._first_prices()

    def run(self, stage: Stage) -> None:
        relaxation = self._relaxation
        if stage.split:
            z = np.clip(self.smoothed(self.prices).evaluate(self.prices).mean_z, self._lowest_z, 1 / relaxation.floor)
            inner = z[:, None] * _BAND_RATIOS
            inner /= (1 + (inner * relaxation.floor) ** 4) ** 0.25  # stay under the highest z
            self.prices = self.prices.on_bands(np.hstack([self.prices.bands[:, :1], inner, self.prices.bands[:, -1:]]))
        growth = stage.growth / math.sqrt(max(self._effort, 0.1))
        self.count_edges = block_edges(relaxation.steps, growth)
        self.prices = self.prices.on_blocks(np.arange(relaxation.steps + 1) if relaxation.stops else self.count_edges)
        self._temperature = stage.temperature * self._unit
        for _ in range(_ROUNDS_OF_NEWCOMERS if len(self.prices.members) < relaxation.market.n_products else 0):
            self._minimise(stage.evaluations / _ROUNDS_OF_NEWCOMERS, 1 / _ROUNDS_OF_NEWCOMERS)
            if not len(newcomers := self._newcomers()):
                break
            self.prices = self.prices.with_members(newcomers)
        self._minimise(stage.evaluations, 1)

    def smoothed(self, layout: Prices, cooling: float = 1.0) -> Smoothed:
        return Smoothed(self._relaxation, layout, self.count_edges, cooling * self._temperature, self._threads)

    def _first_prices(self) -> Prices:
        """One block and one band, priced between greedy's first profit and the ceiling's last."""
        relaxation, market = self._relaxation, self._relaxation.market
        greedy = best_display(market)
        members = np.union1d(greedy.ranking, np.argsort(-market.model.margin[:-1], kind="stable")[: 2 * _NEWCOMERS])
        level = (greedy.expected_profit + step_ceiling(market, relaxation.steps - 1)) / 2
        slot = np.zeros((1, 1, 2, len(relaxation.slots)))
        slot[:, :, 1] = level * market.outside_weight / (relaxation.floor * market.capacity)
        bands, edges = np.array([[0, 1 / relaxation.floor]]), np.array([0, relaxation.steps])
        return Prices(edges, members, bands, np.full((1, 1), level), slot, np.zeros((1, len(members))))

    def _newcomers(self) -> Ints:
        """The products outside the search that would gain most at the present prices."""
        prices = self.prices
        others = np.setdiff1d(np.arange(self._relaxation.market.n_products), prices.members)
        if not len(others):
            return others
        # They join with no price of their own, but the income from the members' prices stays.
        everyone = prices.with_members(others)
        gains = self.smoothed(everyone, 1e-6).values(everyone, slice(1))[len(prices.members) :, 0, 0]
        best = np.argsort(-gains, kind="stable")[:_NEWCOMERS]
        return others[best[gains[best] > 1e-4 * self._unit * self._relaxation.steps]]

    def _minimise(self, evaluations: float, share_of_work: float) -> None:
        start, market = self.prices, self._relaxation.market
        smoothed = self.smoothed(start)
        shapes = [array.shape for array in (start.pick, start.slot, start.product)]
        # In these units each variable moves the bound by about as much as any other.
        by_block = self._unit / np.sqrt(np.diff(start.edges))[:, None]
        columns = [math.prod(shape[1:]) for shape in shapes]
        scale = (by_block * np.repeat([1, 1, self._relaxation.floor], columns)).ravel()

        def flatten(prices: Prices) -> Floats:
            return np.hstack([prices.pick, prices.slot.reshape(len(by_block), -1), prices.product]).ravel()

        def unflatten(variables: Floats) -> Prices:
            parts = np.split((variables * scale).reshape(len(by_block), -1), np.cumsum(columns)[:-1], axis=1)
            pick, slot, product = (part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))
            return start._replace(pick=pick, slot=slot, product=product)

        def objective(variables: Floats) -> tuple[float, Floats]:
            value, gradient, _ = smoothed.evaluate(unflatten(variables))
            return value / self._unit, flatten(gradient) * scale / self._unit

        # The price of a constraint that always binds may take either sign.
        always_filled = market.display == "exactly"
        signed = [True, always_filled, always_filled and market.capacity == market.n_products]
        lowest = np.tile(np.repeat(np.where(signed, -np.inf, 0), columns), len(by_block))
        budget = math.ceil(self._effort * min(evaluations, share_of_work * _WORK_IN_A_STAGE / smoothed.work))
        options = {"maxfun": budget, "maxiter": budget, "ftol": 1e-10, "gtol": 1e-8}
        result = minimize(
            objective, flatten(start) / scale, method="L-BFGS-B", jac=True, bounds=Bounds(lowest), options=options
        )
        if np.isfinite(result.x).all():
            self.prices = unflatten(np.maximum(result.x, lowest))
