"""Bellman backups. A state's counts fix its attractions and successors, so all its steps are solved in a row.

    V_t(d) = V_{t+1}(d) + max over displays of Σ_i P_i·conversion_i·(profit_i + V_{t+1}(d + e_i) − V_{t+1}(d))

Under `stop`, V_{t+1}(d) is earned only after a pick, so it moves inside the sum.
"""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.allowed import write_ranking
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.choice import weigh
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.draws import updated_conversion
from cmlapp_gym.kernels.house_rules import HouseRules
from cmlapp_gym.kernels.model import Model, Scratch, attraction_of, private
from cmlapp_gym.kernels.one_for_all import (
    Mixture,
    best_for_all,
    best_for_one,
    mean_value,
    segment_value,
    set_counts,
    set_prices,
)
from cmlapp_gym.kernels.one_step import COLD, best_ranking, pick_reward
from cmlapp_gym.market.market import Market
from cmlapp_gym.solvers.exact.numbering import Numbering, advance, count_in, seek


class Level(NamedTuple):
    """The states with one number of sales. Column 0 is given, and each further one lies a step earlier."""

    sales: int
    values: Floats  # (states, columns)
    above: Floats  # the same for one more sale; empty where those are worth nothing


class Piece(NamedTuple):
    """The part of a level that one call fills."""

    first_row: int
    rows: int
    first_column: int
    columns: int


class Cursor(NamedTuple):
    """The state being backed up."""

    sums: Ints  # (D,)
    stride: Ints  # (D + 1,) how far ahead in rank one more in each dimension lies; then 0
    successor: Ints  # (2N,) the row above that a sale leads to, then a miss; −1 if it changes nothing
    downloads: Ints  # (N,)
    attraction: Floats  # (N + 1,)
    first_order: Indices  # (N,) the search as the first column left it, which is where the next state's starts
    displays: Indices  # scratch for a state's, where none are kept


class Prior(NamedTuple):
    """Of hidden conversions."""

    conversion: Floats  # (N,)
    trials: Floats
    counts: Ints  # (2N,) scratch


def new_cursor(numbering: Numbering, market: Market) -> Cursor:
    dimensions, products = len(numbering.caps), market.n_products
    cursor = Cursor(
        private(dimensions, np.int64),
        private(dimensions + 1, np.int64),
        private(2 * products, np.int64),
        private(products, np.int64),
        private(products + 1),
        private(products, np.uint32),
        private(market.audience.displays * market.capacity, np.uint32),
    )
    cursor.successor[:] = -1
    cursor.downloads[:], cursor.attraction[:] = market.downloads, market.attraction
    cursor.first_order[:] = np.arange(products)
    return cursor


@kernel
def back_up(
    model: Model,
    rules: HouseRules | None,
    prior: Prior | None,
    mixture: Mixture | None,
    numbering: Numbering,
    level: Level,
    piece: Piece,
    rankings: Indices,
    optimise: bool,
    cursor: Cursor,
    scratch: Scratch,
) -> None:
    """With ``optimise`` each state plays its best display, which goes into ``rankings`` (rows, columns, c) unless
    that is empty. Otherwise it plays the one given there. With a ``prior``, the model's conversions and margins
    are scratch, and follow each state's posterior. A personalised state has a display for each segment, end to end.
    The ``rules`` must follow the cursor's counts.
    """
    reward, order = scratch.reward, scratch.order
    seek(numbering, level.sales, piece.first_row, cursor.sums)
    changed, first_shown = len(cursor.sums) - 1, COLD
    for row in range(piece.rows):
        _arrive(model, numbering, level, piece.first_row + row, changed, cursor)
        if prior is not None:
            _believe(model, prior, numbering, cursor.sums)
        if mixture is not None:
            set_counts(model, mixture, cursor.downloads)
        values, shown = level.values[piece.first_row + row], first_shown
        _copy(cursor.first_order, order)
        for column in range(piece.columns):
            later = np.uint64(piece.first_column + column - 1)
            future = values[later]
            for product in range(len(order)):
                successor = cursor.successor[product]
                ahead = level.above[np.uint64(successor), later] if successor >= 0 else future
                reward[product] = (
                    pick_reward(model, product, ahead - future, future) if mixture is None else ahead - future
                )
            if prior is not None:
                _add_misses(model, level, cursor, later, future, reward)
            if mixture is not None:
                set_prices(model, mixture, reward, future)
                displays = rankings[row, column] if len(rankings) else cursor.displays
                value = _for_segments(model, rules, mixture, optimise, scratch, displays)
            elif optimise:
                shown, value, _ = best_ranking(model, rules, cursor.attraction, reward, scratch, shown)
                if column == 0:
                    _copy(order, cursor.first_order)
                    first_shown = shown
                if len(rankings):
                    write_ranking(order, shown, rankings[row, column])
            else:
                value, _, _ = weigh(model, cursor.attraction, reward, rankings[row, column], len(model.visibility))
            values[later + np.uint64(1)] = value if model.stops else future + value
        changed = advance(numbering, cursor.sums)


@inline
def _for_segments(
    model: Model, rules: HouseRules | None, mixture: Mixture, optimise: bool, scratch: Scratch, displays: Indices
) -> float:
    """Personalised, a backup is the mean of one one-step problem for each segment, under the same shadow prices."""
    if not mixture.segments.personalised:
        return (
            best_for_all(model, rules, mixture, scratch, displays)[0]
            if optimise
            else mean_value(model, mixture, displays)
        )
    value, slots = 0.0, len(model.visibility)
    for segment, share in enumerate(mixture.segments.share):
        ranking = displays[segment * slots : (segment + 1) * slots]
        if optimise:
            value += share * best_for_one(model, rules, mixture, segment, scratch, ranking)
        else:
            value += share * segment_value(model, mixture, segment, ranking)
    return value


@inline
def _arrive(model: Model, numbering: Numbering, level: Level, row: int, changed: int, cursor: Cursor) -> None:
    """Bring the cursor up to its sums, whose dimensions up to ``changed`` are new."""
    sums, stride = cursor.sums, cursor.stride
    for j in range(changed, -1, -1):
        product = numbering.products[j]
        if product < len(model.appeal):
            cursor.downloads[product] = count = model.downloads[product] + count_in(sums, j)
            cursor.attraction[product] = attraction_of(model, product, count)
        stride[j] = stride[j + 1] + numbering.terms[j, sums[j] + 1] - numbering.terms[j, sums[j]]
    if len(level.above):
        for j in range(len(sums)):
            full = count_in(sums, j) == numbering.caps[j]
            cursor.successor[numbering.products[j]] = -1 if full else row + stride[j] - len(level.values)


@inline
def _believe(model: Model, prior: Prior, numbering: Numbering, sums: Ints) -> None:
    products = len(model.appeal)
    for j, index in enumerate(numbering.products):  # a product's sales come before its misses
        prior.counts[index] = count_in(sums, j)
        if index >= products:
            product = index - products
            evidence = prior.counts[product], prior.counts[index]
            model.conversion[product], _ = updated_conversion(
                prior.conversion[product], prior.trials[product], *evidence
            )
            model.margin[product] = model.conversion[product] * model.profit[product]


@inline
def _add_misses(model: Model, level: Level, cursor: Cursor, column: np.uint64, future: float, reward: Floats) -> None:
    for product, successor in enumerate(cursor.successor[len(model.appeal) :]):
        if successor >= 0:
            reward[product] += miss_reward(model, product, level.above[successor, column] - future)


@inline
def miss_reward(model: Model, product: int, worth_of_a_miss: float) -> float:
    """What a pick gains by the chance that it does not sell, and so teaches."""
    return (1 - model.conversion[product]) * worth_of_a_miss


@inline
def _copy(source: Indices, target: Indices) -> None:
    for place in range(len(source)):
        target[place] = source[place]
