"""Backward induction: the exact optimum, and the exact value of a given policy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cmlapp_gym.errors import InputError
from cmlapp_gym.kernels.model import Floats, Indices, Ints, new_scratch
from cmlapp_gym.market.arguments import display_rows, numeric_array, one_state
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.runtime.threads import Threads, spans
from cmlapp_gym.solvers.exact.backup import back_up, back_up_each, new_cursor
from cmlapp_gym.solvers.exact.state_space import StateSpace
from cmlapp_gym.solvers.one_step import Display, best_display, describe_display

# From rows of counts and their common step to tidy rankings.
Policy = Callable[[Ints, int], Ints]


class Table(NamedTuple):
    """Every state of every layer, one layer after another."""

    space: StateSpace
    starts: Ints  # (T + 1,) the first row of each layer
    values: Floats  # (backups,)
    rankings: Indices  # (backups, c)

    def worth(self, counts: Ints, steps: Ints, rankings: Ints) -> tuple[Floats, Floats]:
        """For rows of states, the optimum; and the most that can be had after showing these tidy rankings."""
        space, model = self.space, self.space.market.model
        ranks, values = space.ranks(counts, steps), np.empty(len(counts))
        tables = (model, space.binomial, space.attraction_after, self.values, self.starts)
        scratch = (new_cursor(len(model.appeal)), new_scratch(model))
        back_up_each(*tables, steps, ranks, values, rankings.astype(np.uint32, order="C"), *scratch)
        return self.values[self.starts[steps] + ranks], values


@dataclass(frozen=True, eq=False)
class Solution:
    """The exact optimum of a market."""

    value: float  # the most expected profit that any policy earns over the horizon
    backups: int  # the states solved
    table: Table | None = field(default=None, repr=False)

    def value_at(self, downloads: ArrayLike, step: int) -> float:
        """The most expected profit still to come at these counts, after ``step`` customers."""
        table, row = self._locate(downloads, step)
        return float(table.values[row])

    def display_at(self, downloads: ArrayLike, step: int) -> Display:
        """The display that attains ``value_at``."""
        table, row = self._locate(downloads, step)
        return describe_display(table.space.market, table.rankings[row], downloads)  # type: ignore[arg-type]

    def value_of(self, ranking: ArrayLike, downloads: ArrayLike, step: int) -> float:
        """The most expected profit still to come if this `ranking` action is shown now, and the best after it."""
        table = self._kept()
        counts, step = one_state(table.space.market, downloads, step)
        shown = display_rows(table.space.market, numeric_array("the ranking", ranking)[None], 1)
        return float(table.worth(counts[None], np.array([step]), shown)[1][0])

    def _locate(self, downloads: ArrayLike, step: int) -> tuple[Table, int]:
        table = self._kept()
        counts, step = one_state(table.space.market, downloads, step)
        return table, table.starts[step] + table.space.ranks(counts[None], np.array([step]))[0]

    def _kept(self) -> Table:
        if self.table is None:
            raise InputError("only the value was kept; call solve_dp(market, keep=True) to ask about states")
        return self.table


def solve_dp(market: Market, *, keep: bool = False, progress: bool = False) -> Solution:
    """The most expected profit that any policy earns over the horizon.

        V_t(d) = V_{t+1}(d) + max over displays of Σ_i P_i·conversion_i·(profit_i + V_{t+1}(d + e_i) − V_{t+1}(d))

    Under ``no_purchase="stop"``, V_{t+1}(d) is earned only after a pick. Each backup is a one-step
    problem, so displays are never enumerated; there are C(N + T, N + 1) of them. The value needs two
    layers in memory. With ``keep``, the solution also answers for every state.

    Raises:
        TooLargeError: at once, if the work or the memory is past the limit.
    """
    space = StateSpace(market, for_optimum=True)
    if not (space.dimensions or keep or market.no_purchase == "stop"):
        return Solution(market.horizon * best_display(market).expected_profit, 1)  # all customers are alike
    space.require_room(
        keep, "Shorten the horizon, or use upper_bound (cmlapp bound) and the planner agent, which work at this size."
    )
    table = None
    if keep:
        starts = np.cumsum([0, *map(space.layer_size, range(market.horizon))])
        table = Table(space, starts, np.empty(space.backups), np.empty((space.backups, market.capacity), np.uint32))
    return Solution(_induct(space, table, None, True, progress), space.backups, table)


def policy_value(market: Market, policy: Policy, *, parallel: bool, progress: bool) -> float:
    """The exact expected profit of a deterministic policy. ``parallel`` says that threads may share it."""
    return _induct(evaluable_states(market), None, policy, parallel, progress)


def evaluable_states(market: Market) -> StateSpace:
    space = StateSpace(market, for_optimum=False)
    space.require_room(False, "Evaluate by Monte Carlo instead, with a number of episodes (--episodes).")
    return space


def _induct(space: StateSpace, table: Table | None, policy: Policy | None, parallel: bool, progress: bool) -> float:
    market = space.market
    model, products = market.model, market.n_products
    tables = (model, space.binomial, space.attraction_after)
    no_rankings = np.empty((0, market.capacity), np.uint32)

    def solve(step: int, following: Floats, values: Floats, rankings: Indices, ranks: range) -> int:
        rows = slice(ranks.start, ranks.stop)
        played = policy(space.downloads(ranks), step).astype(np.uint32) if policy else rankings[rows]
        scratch = (new_cursor(products), new_scratch(model))
        back_up(*tables, following, ranks.start, values[rows], played, policy is None, *scratch)
        return len(ranks)

    following = np.empty(0)
    layers = np.empty((2, 0 if table else space.layer_size(market.horizon - 1)))
    with Threads(parallel) as threads, progress_bar("backups", space.backups, progress) as advance:
        for step in reversed(range(market.horizon)):
            size = space.layer_size(step)
            values, rankings = layers[step % 2, :size], no_rankings
            if table:
                rows = slice(table.starts[step], table.starts[step + 1])
                values, rankings = table.values[rows], table.rankings[rows]
            pieces = spans(size, _piece_length(size, products, policy is None))
            for done in threads.map(partial(solve, step, following, values, rankings), pieces):
                advance(done)
            following = values
    return float(following[0])


def _piece_length(states: int, products: int, optimise: bool) -> int:
    """Equal pieces, long enough to repay a thread's waking and short enough to hear Ctrl-C."""
    if states * products < 2**18:
        return states
    longest = max(1, (2**20 if optimise else 2**17) // products)
    return -(-states // (2 * -(-states // (2 * longest))))
