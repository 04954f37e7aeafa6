"""Backward induction over a state space, level by level."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from cmlapp_gym.kernels.arrays import Indices, Ints
from cmlapp_gym.kernels.model import new_scratch
from cmlapp_gym.market.drawn import states_at
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.runtime.threads import Threads, spans
from cmlapp_gym.runtime.work import BACKUP
from cmlapp_gym.solvers.exact.backup import Level, Piece, Prior, back_up, new_cursor
from cmlapp_gym.solvers.exact.state_space import StateSpace
from cmlapp_gym.solvers.exact.table import ValueTable

Policy = Callable[[States], Ints] | Indices  # to tidy rankings; or the one row of them that every state gets

NOTHING_ABOVE = np.empty((0, 0))
NO_RANKINGS = np.empty((0, 0, 0), np.uint32)


def induct(
    space: StateSpace,
    *,
    table: ValueTable | None = None,
    policy: Policy | None = None,
    parallel: bool = True,
    progress: bool,
) -> float:
    """The value of the start: under ``policy``, or else at the optimum, which goes into ``table`` if there is one."""
    horizon, sizes = space.market.horizon, space.level_sizes.astype(np.int64).tolist()
    in_a_pass = horizon if table else space.steps_in_a_pass
    between = [np.zeros(size) for size in sizes] if in_a_pass < horizon else None  # at the step where a pass begins
    rooms = np.empty((2, 0 if table else space.largest_level(in_a_pass)))  # the levels take turns in them
    # A policy in Python answers for many states at once, and must hear of fewer to stay within the memory.
    in_a_piece = max(1, int((2**20 if policy is None else 2**17) * BACKUP // space.work_of_a_backup))
    with Threads(parallel) as threads, progress_bar("backups", space.backups, progress) as advance:
        for steps in reversed(list(spans(horizon, in_a_pass))):
            above = between[steps.stop][:, None] if between and steps.stop < len(sizes) else NOTHING_ABOVE
            for sales in reversed(range(min(steps.stop, len(sizes)))):
                columns = steps.stop - max(steps.start, sales)
                if table:
                    values, rankings = table.level(sales, sizes[sales])
                else:
                    values = rooms[sales % 2, : sizes[sales] * (columns + 1)].reshape(-1, columns + 1)
                    rankings = None
                values[:, 0] = between[sales] if between else 0.0
                solve = partial(_solve, space, Level(sales, values, above), steps.stop, rankings, policy)
                for span in spans(columns, in_a_piece):
                    rows = spans(len(values), _rows_in_a_piece(len(values), max(1, in_a_piece // columns)))
                    pieces = (Piece(each.start, len(each), span.start + 1, len(span)) for each in rows)
                    for done in threads.map(solve, pieces):
                        advance(done)
                if between:
                    between[sales][:] = values[:, -1]
                above = values
    return float(above[0, -1])


def _solve(
    space: StateSpace, level: Level, last_step: int, kept: Indices | None, policy: Policy | None, piece: Piece
) -> int:
    market, rankings = space.market, NO_RANKINGS
    rows = slice(piece.first_row, piece.first_row + piece.rows)
    if isinstance(policy, np.ndarray):
        rankings = np.empty((piece.rows, piece.columns, len(policy)), np.uint32)
        rankings[:] = policy
    elif policy:
        counts, misses = (
            array.repeat(piece.columns, axis=0) for array in space.counts(level.sales, range(rows.start, rows.stop))
        )
        steps = np.tile(last_step - piece.first_column - np.arange(piece.columns), piece.rows)
        states = states_at(market, counts, steps, misses if space.learns else 0)
        rankings = policy(market.audience.each(states)).astype(np.uint32).reshape(piece.rows, piece.columns, -1)
    elif kept is not None:  # a piece has all its level's columns or else one row, so this is contiguous
        rankings = kept[rows, piece.first_column - 1 :][:, : piece.columns]
    cursor = new_cursor(space.numbering, market)
    model, prior = market.model, None
    if space.learns:
        prior = Prior(model.conversion, market.spreads.trials, np.zeros(2 * market.n_products, np.int64))
        model = model._replace(conversion=model.conversion.copy(), margin=model.margin.copy())
    rules, mixture = market.allowed.rules(cursor.downloads) if policy is None else None, market.audience.mixture()
    back_up(
        model,
        rules,
        prior,
        mixture,
        space.numbering,
        level,
        piece,
        rankings,
        policy is None,
        cursor,
        new_scratch(model),
    )
    return piece.rows * piece.columns


def _rows_in_a_piece(rows: int, most: int) -> int:
    """Equal pieces, long enough to repay a thread's waking and short enough to hear Ctrl-C."""
    if 4 * rows <= most:
        return rows
    pairs = math.ceil(rows / (2 * most))
    return math.ceil(rows / (2 * pairs))
