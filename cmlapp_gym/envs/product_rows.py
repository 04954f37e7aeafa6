"""The observation `products`: a row for each product, whose columns mean the same in every market.

An attraction a is shown as √(θ₁·a / (w₀ + θ₁·a)): the root of the chance that the product is picked when it stands
alone in the best slot. That lies between 0 and 1 in any market, and the root keeps obscure products apart.
"""

import math

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.arrivals import Arrivals, Segments, segment_model
from cmlapp_gym.kernels.compiler import entry_for, fixed_types, inline, kernel, step_kernel
from cmlapp_gym.kernels.dynamics import Worlds
from cmlapp_gym.kernels.knowledge import Knowledge
from cmlapp_gym.kernels.model import Model, in_stock, influence_at, share_sold, stock_of
from cmlapp_gym.market.drawn import Draws
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States
from cmlapp_gym.market.variants import by_display

Rows = NDArray[np.float32]  # (worlds, N, columns)
(
    MARGIN,
    CONVERSION,
    PICK_CHANCE,
    NEXT_SALE,
    MANY_SALES,
    SOLD,
    STOCK,
    APPEAL_UNCERTAINTY,
    CONVERSION_UNCERTAINTY,
    TIME_LEFT,
) = range(10)
COLUMNS = 10
_LARGEST_MARGIN = 4.0


def rows_space(products: int) -> spaces.Box:
    low, high = np.zeros((products, COLUMNS), np.float32), np.ones((products, COLUMNS), np.float32)
    low[:, MARGIN], high[:, MARGIN] = -_LARGEST_MARGIN, _LARGEST_MARGIN
    return spaces.Box(low, high)


def margin_units(market: Market, known: Knowledge | None, rows: int) -> Floats:
    """In each world, the largest margin that the seller is told."""
    told = known if known and not known.hidden else market.model
    largest = np.abs(told.conversion * (known or market).profit).max(axis=-1)
    return np.full(rows, np.where(largest > 0, largest, 1.0))


def product_rows(market: Market, states: States) -> Rows:
    rows = np.empty((*states.downloads.shape, COLUMNS), np.float32)
    state = states.downloads, states.steps, states.known
    for _, alone, worlds in by_display(market, states):
        units = margin_units(alone, states.known, len(rows))
        _fill(alone.model, *state, units, _odds_scale(alone), np.arange(len(rows))[worlds], rows)
    return rows


def running_rows(market: Market, worlds: Worlds, draws: Draws) -> "RunningRows | RowsBySegment":
    if draws.arrivals and market.personalised:
        return RowsBySegment(market, worlds, draws.arrivals)
    return RunningRows(market, worlds, draws.known)


class RunningRows:
    """Those of worlds in play. A visit changes few of them, so the rest are kept."""

    def __init__(self, market: Market, worlds: Worlds, known: Knowledge | None) -> None:
        self._market, self._worlds, self._known = market, worlds, known
        self._rows = np.zeros((*worlds.downloads.shape, COLUMNS), np.float32)
        self._units, self._scale = np.ones(len(self._rows)), _odds_scale(market)

    def begin(self, worlds: Ints) -> None:
        self._units[:] = margin_units(self._market, self._known, len(self._units))
        state = self._worlds.downloads, self._worlds.step, self._known
        _fill(self._market.model, *state, self._units, self._scale, worlds, self._rows)

    def follow_visits(self) -> None:
        follow = entry_for(_follow, self._known is None)
        follow(self._market.model, self._worlds, self._known, self._units, self._scale, self._rows)

    def observe(self) -> Rows:
        return self._rows.copy()


class RowsBySegment:
    """Likewise under `personalised`. A world shows the rows of its next customer's segment, as a market of its own."""

    def __init__(self, market: Market, worlds: Worlds, arrivals: Arrivals) -> None:
        self._model, self._worlds, self._arrivals = market.model, worlds, arrivals
        self._markets = market.segment_markets
        self._scales = np.array([_odds_scale(alone) for alone in self._markets])
        self._rows = np.zeros((len(self._markets), *worlds.downloads.shape, COLUMNS), np.float32)

    def begin(self, worlds: Ints) -> None:
        state = self._worlds.downloads, self._worlds.step, None
        for alone, scale, rows in zip(self._markets, self._scales, self._rows, strict=True):
            _fill(alone.model, *state, margin_units(alone, None, len(rows)), scale, worlds, rows)

    def follow_visits(self) -> None:
        _follow_sales(self._model, self._worlds, self._arrivals.segments, self._scales, self._rows)

    def observe(self) -> Rows:
        seen = np.empty(self._rows.shape[1:], np.float32)
        _copy_arriving(self._model, self._worlds.step, self._arrivals.segment, self._rows, seen)
        return seen


def _odds_scale(market: Market) -> float:
    """From an attraction to the odds of a pick in the best slot. Under forced choice, against the mean at the start."""
    best, outside_weight = market.model.visibility[0], market.model.outside_weight
    return float(best / outside_weight if outside_weight else 1 / (market.attraction[:-1].mean() or 1))


@kernel
def _fill(
    model: Model,
    downloads: Ints,
    steps: Ints,
    known: Knowledge | None,
    units: Floats,
    scale: float,
    worlds: Ints,
    rows: Rows,
) -> None:
    for world in worlds:
        for product, count in enumerate(downloads[world]):
            _set_beliefs(model, known, world, product, units[world], rows[world, product])
            _set_pick_chance(model, known, world, product, count, scale, rows[world, product])
            _set_sales(model, product, count, scale, rows[world, product])
        _set_time(model, steps[world], rows[world])


@step_kernel
def _follow(model: Model, worlds: Worlds, known: Knowledge | None, units: Floats, scale: float, rows: Rows) -> None:
    """To spare a branch, a gap or no pick has some row written again."""
    last = np.uint32(len(model.appeal) - 1)
    for world in range(np.uint64(len(rows))):
        counts = worlds.downloads[world]
        shelf = rows[world]
        picked = np.uint64(max(worlds.picked[world], 0))
        for slot in range(len(worlds.shown)):
            product = np.uint64(min(worlds.shown[slot, world], last))
            _set_pick_chance(model, known, world, product, counts[product], scale, shelf[product])
        _set_beliefs(model, known, world, picked, units[world], shelf[picked])
        _set_time(model, worlds.step[world], shelf)
        if worlds.sold[world]:
            _set_sales(model, picked, counts[picked], scale, shelf[picked])


@fixed_types
@step_kernel
def _follow_sales(model: Model, worlds: Worlds, segments: Segments, scales: Floats, rows: Rows) -> None:
    for world in range(len(worlds.step)):
        if worlds.sold[world]:
            product = np.uint64(worlds.picked[world])
            count = worlds.downloads[world, product]
            for segment, scale in enumerate(scales):
                row = rows[segment, world, product]
                _set_pick_chance(segment_model(model, segments, segment), None, world, product, count, scale, row)
                _set_sales(model, product, count, scale, row)


@fixed_types
@step_kernel
def _copy_arriving(model: Model, steps: Ints, arriving: Ints, rows: Rows, seen: Rows) -> None:
    for world, segment in enumerate(arriving):
        source, target = rows[segment, world], seen[world]
        for entry in range(target.size):
            target.flat[entry] = source.flat[entry]
        _set_time(model, steps[world], target)


@inline
def _set_beliefs(
    model: Model, known: Knowledge | None, world: int, product: int | np.uint64, unit: float, row: Rows
) -> None:
    conversion, profit, variance, trials = model.conversion[product], model.profit[product], 0.0, np.inf
    if known is not None:
        conversion, profit = known.conversion[world, product], known.profit[world, product]
        variance, trials = known.appeal_variance[world, product], known.conversion_trials[world, product]
    row[MARGIN] = max(-_LARGEST_MARGIN, min(conversion * profit / unit, _LARGEST_MARGIN))
    row[CONVERSION] = conversion
    row[APPEAL_UNCERTAINTY], row[CONVERSION_UNCERTAINTY] = variance / (1 + variance), 1 / (1 + trials)


@inline
def _set_sales(model: Model, product: int | np.uint64, count: int, scale: float, row: Rows) -> None:
    left = min(max(stock_of(model, product) - count + model.downloads[product], 0), model.horizon)
    influence = influence_at(model, count)
    row[NEXT_SALE] = _root_of_chance(influence_at(model, count + 1) - influence, scale)
    row[MANY_SALES] = _root_of_chance(influence_at(model, count + min(left, model.horizon // 4 + 1)) - influence, scale)
    row[SOLD] = math.sqrt(share_sold(model, product, count))
    row[STOCK] = math.sqrt(left / model.horizon)


@inline
def _set_pick_chance(
    model: Model, known: Knowledge | None, world: int, product: int | np.uint64, count: int, scale: float, row: Rows
) -> None:
    appeal = model.appeal[product]
    if known is not None:
        appeal = known.appeal[world, product]
    row[PICK_CHANCE] = (
        _root_of_chance(appeal + influence_at(model, count), scale) if in_stock(model, product, count) else 0.0
    )


@inline
def _root_of_chance(attraction: float, scale: float) -> float:
    ratio = np.float32(max(0.0, min(attraction * scale, 1e30)))
    return math.sqrt(ratio / (np.float32(1) + ratio))


@inline
def _set_time(model: Model, step: int, rows: Rows) -> None:
    left = np.float32((model.horizon - step) * (1 / model.horizon))
    for product in range(len(rows)):
        rows[product, TIME_LEFT] = left
