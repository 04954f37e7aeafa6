"""The observation `products`: a row for each product, whose columns mean the same in every market.

A *pull* is the root of the chance of a pick that some attraction would give a product, alone in the best slot.
"""

import math

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.compiler import fixed_types, inline, kernel
from cmlapp_gym.kernels.dynamics import Worlds
from cmlapp_gym.kernels.knowledge import Knowledge
from cmlapp_gym.kernels.model import Model, in_stock, influence_at, share_sold, stock_of
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States

Rows = NDArray[np.float32]  # (worlds, N, columns)
MARGIN, CONVERSION, PULL, NEXT_SALE, MANY_SALES, SOLD, STOCK, APPEAL_DOUBT, CONVERSION_DOUBT, TIME_LEFT = range(10)
COLUMNS = 10
_LARGEST_MARGIN = 4.0


def rows_space(market: Market) -> spaces.Box:
    low = np.zeros((market.n_products, COLUMNS), np.float32)
    high = np.ones((market.n_products, COLUMNS), np.float32)
    low[:, MARGIN], high[:, MARGIN] = -_LARGEST_MARGIN, _LARGEST_MARGIN
    return spaces.Box(low, high)


def margin_units(market: Market, known: Knowledge | None, rows: int) -> Floats:
    """In each world, the largest margin that the seller is told."""
    told = known if known and not known.hidden else market
    largest = np.abs(told.conversion * (known or market).profit).max(axis=-1)
    return np.full(rows, np.where(largest > 0, largest, 1.0))


def product_rows(market: Market, states: States) -> Rows:
    rows = np.empty((*states.downloads.shape, COLUMNS), np.float32)
    units = margin_units(market, states.known, len(rows))
    _fill(market.model, *states, units, _odds_scale(market), np.arange(len(rows)), rows)
    return rows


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
        _FOLLOW[self._known is None](
            self._market.model, self._worlds, self._known, self._units, self._scale, self._rows
        )

    def observe(self) -> Rows:
        return self._rows.copy()


def _odds_scale(market: Market) -> float:
    """From an attraction to the odds of a pick in the best slot. Under forced choice, against the mean at the start."""
    best = market.model.visibility[0]
    return float(best / market.outside_weight if market.outside_weight else 1 / (market.attraction[:-1].mean() or 1))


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
            _set_pull(model, known, world, product, count, scale, rows[world, product])
            _set_sales(model, product, count, scale, rows[world, product])
        _set_time(model, steps[world], rows[world])


@kernel
def _follow(model: Model, worlds: Worlds, known: Knowledge | None, units: Floats, scale: float, rows: Rows) -> None:
    """To spare a branch, a gap or no pick has some row written again."""
    last = np.uint32(len(model.appeal) - 1)
    for world in range(np.uint64(len(rows))):
        counts = worlds.downloads[world]
        shelf = rows[world]
        picked = np.uint64(max(worlds.picked[world], 0))
        for slot in range(len(worlds.shown)):
            product = np.uint64(min(worlds.shown[slot, world], last))
            _set_pull(model, known, world, product, counts[product], scale, shelf[product])
        _set_beliefs(model, known, world, picked, units[world], shelf[picked])
        _set_time(model, worlds.step[world], shelf)
        if worlds.sold[world]:
            _set_sales(model, picked, counts[picked], scale, shelf[picked])


_FOLLOW = fixed_types(_follow), fixed_types(_follow)  # with draws and without


@inline
def _set_beliefs(
    model: Model, known: Knowledge | None, world: int, product: int | np.uint64, unit: float, row: Rows
) -> None:
    conversion, profit, doubt, trials = model.conversion[product], model.profit[product], 0.0, np.inf
    if known is not None:
        conversion, profit = known.conversion[world, product], known.profit[world, product]
        doubt, trials = known.appeal_doubt[world, product], known.conversion_trials[world, product]
    row[MARGIN] = max(-_LARGEST_MARGIN, min(conversion * profit / unit, _LARGEST_MARGIN))
    row[CONVERSION] = conversion
    row[APPEAL_DOUBT], row[CONVERSION_DOUBT] = doubt / (1 + doubt), 1 / (1 + trials)


@inline
def _set_sales(model: Model, product: int | np.uint64, count: int, scale: float, row: Rows) -> None:
    left = min(max(stock_of(model, product) - count + model.downloads[product], 0), model.horizon)
    influence = influence_at(model, count)
    row[NEXT_SALE] = _pull(influence_at(model, count + 1) - influence, scale)
    row[MANY_SALES] = _pull(influence_at(model, count + min(left, model.horizon // 4 + 1)) - influence, scale)
    row[SOLD] = math.sqrt(share_sold(model, product, count))
    row[STOCK] = math.sqrt(left / model.horizon)


@inline
def _set_pull(
    model: Model, known: Knowledge | None, world: int, product: int | np.uint64, count: int, scale: float, row: Rows
) -> None:
    appeal = model.appeal[product]
    if known is not None:
        appeal = known.appeal[world, product]
    row[PULL] = _pull(appeal + influence_at(model, count), scale) if in_stock(model, product, count) else 0.0


@inline
def _pull(attraction: float, scale: float) -> float:
    ratio = np.float32(max(0.0, min(attraction * scale, 1e30)))
    return math.sqrt(ratio / (np.float32(1) + ratio))


@inline
def _set_time(model: Model, step: int, rows: Rows) -> None:
    left = np.float32((model.horizon - step) * (1 / model.horizon))
    for product in range(len(rows)):
        rows[product, TIME_LEFT] = left
