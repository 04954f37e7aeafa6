"""Every state's optimum and best display, kept for looking up."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.choice import weigh
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.knowledge import Counts, Knowledge, believed_model, counts_of
from cmlapp_gym.kernels.model import Model, fill_attraction
from cmlapp_gym.kernels.one_step import pick_reward
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States
from cmlapp_gym.market.variants import by_display
from cmlapp_gym.solvers.exact.backup import miss_reward
from cmlapp_gym.solvers.exact.numbering import Numbering, locate
from cmlapp_gym.solvers.exact.state_space import StateSpace


class ValueTable(NamedTuple):
    """Level after level. Within one, a row for each state and a column for each step, from the last."""

    numbering: Numbering
    value_starts: Ints  # (levels + 1,)
    ranking_starts: Ints  # likewise; these have no column for the end, when nothing is left to earn
    values: Floats
    rankings: Indices  # (backups, c); if personalised, with the segments' displays end to end

    def level(self, sales: int, states: int) -> tuple[Floats, Indices]:
        values = slice(*self.value_starts[sales : sales + 2])
        rankings = slice(*self.ranking_starts[sales : sales + 2])
        slots = self.rankings.shape[1]
        return self.values[values].reshape(states, -1), self.rankings[rankings].reshape(states, -1, slots)


def new_table(space: StateSpace) -> ValueTable:
    sizes = space.level_sizes.astype(np.int64)
    steps = space.market.horizon - np.arange(len(sizes))
    value_starts, ranking_starts = (np.append(0, np.cumsum(sizes * columns)) for columns in (steps + 1, steps))
    rankings = np.empty((ranking_starts[-1], space.market.audience.displays * space.market.capacity), np.uint32)
    return ValueTable(space.numbering, value_starts, ranking_starts, np.zeros(value_starts[-1]), rankings)


@inline
def ranking_row(model: Model, table: ValueTable, counts: Counts, step: int) -> int:
    level, place = locate(table.numbering, counts, model.downloads)
    return table.ranking_starts[level] + (place + 1) * (model.horizon - level) - 1 - (step - level)


@inline
def _value_at(model: Model, table: ValueTable, counts: Counts, step: int) -> float:
    if step == model.horizon:
        return 0.0
    level, place = locate(table.numbering, counts, model.downloads)
    return table.values[table.value_starts[level] + (place + 1) * (model.horizon - level + 1) - 1 - (step - level)]


def look_up_values(market: Market, table: ValueTable, states: States) -> Floats:
    values = np.empty(len(states.steps))
    _look_up_values(market.model, table, states.downloads, states.steps, states.known, values)
    return values


@kernel
def _look_up_values(
    model: Model, table: ValueTable, downloads: Ints, steps: Ints, known: Knowledge | None, values: Floats
) -> None:
    for row, step in enumerate(steps):
        values[row] = _value_at(model, table, counts_of(known, row, downloads[row]), step)


class Answers(NamedTuple):
    """For rows of states, which the table must hold."""

    best: Floats  # the optimum
    rankings: Indices  # the display that attains it
    after_shown: Floats  # the most that can be had after showing the given display


def look_up(market: Market, table: ValueTable, states: States, shown: Ints) -> Answers:
    """Where the seller sees the arriving customer's segment, all three are given that segment."""
    audience = market.audience
    if states.segments is None:
        each = [_for_one_kind(alone.model, table, states, shown) for alone in market.segment_markets]
        return (
            each[0]._replace(after_shown=audience.shares @ [found.after_shown for found in each])
            if market.segments
            else each[0]
        )
    answers = Answers(np.empty(len(shown)), np.empty(shown.shape, np.uint32), np.empty(len(shown)))
    for index, alone, rows in by_display(market, states):
        answer = partial(_for_one_kind, alone.model, table, states.among(rows))
        _, displays, answers.after_shown[rows] = answer(shown[rows])
        answers.rankings[rows] = best = np.hsplit(displays, audience.displays)[index]
        answers.best[rows] = answer(best).after_shown
    return answers


def _for_one_kind(model: Model, table: ValueTable, states: States, shown: NDArray[Any]) -> Answers:
    rows = len(states.steps)
    known = states.known and states.known._replace(misses=states.known.misses.copy())
    answers = Answers(np.empty(rows), np.empty((rows, table.rankings.shape[1]), np.uint32), np.empty(rows))
    copied = states.downloads.copy(), states.steps, known  # the kernel steps through their neighbours
    _look_up(model, table, *copied, shown.astype(np.uint32, order="C"), np.zeros((3, len(model.margin))), answers)
    return answers


@kernel
def _look_up(
    stated: Model,
    table: ValueTable,
    downloads: Ints,
    steps: Ints,
    known: Knowledge | None,
    shown: Indices,
    work: Floats,
    answers: Answers,
) -> None:
    attraction, reward = work[0], work[1]
    for row, step in enumerate(steps):
        model = believed_model(stated, known, row, work[2])
        counts = counts_of(known, row, downloads[row])
        sales, misses = counts
        answers.best[row] = _value_at(model, table, counts, step)
        for slot, product in enumerate(table.rankings[ranking_row(model, table, counts, step)]):
            answers.rankings[row, slot] = product
        fill_attraction(model, sales, attraction)
        future = _value_at(model, table, counts, step + 1)
        for product in shown[row]:
            if attraction[product] > 0:
                sales[product] += 1
                reward[product] = pick_reward(
                    model, product, _value_at(model, table, counts, step + 1) - future, future
                )
                sales[product] -= 1
            if attraction[product] > 0 and len(misses):
                misses[product] += 1
                reward[product] += miss_reward(model, product, _value_at(model, table, counts, step + 1) - future)
                misses[product] -= 1
        value, _, _ = weigh(model, attraction, reward, shown[row], shown.shape[1])
        answers.after_shown[row] = value if model.stops else future + value
