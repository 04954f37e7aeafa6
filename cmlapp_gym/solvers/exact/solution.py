"""Backward induction: the exact optimum, and the exact value of a given policy."""

from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from cmlapp_gym.errors import InputError
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.arguments import checked_states, display_rows, numeric_array, one_state
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States
from cmlapp_gym.solvers.exact.induction import Policy, induct
from cmlapp_gym.solvers.exact.state_space import StateSpace
from cmlapp_gym.solvers.exact.table import Answers, ValueTable, look_up, new_table
from cmlapp_gym.solvers.one_step import Display, best_display, describe_display


@dataclass(frozen=True, eq=False)
class Solution:
    """The exact optimum of a market."""

    value: float  # the most expected profit that any policy earns over the horizon
    backups: int  # the states solved
    space: StateSpace = field(repr=False)
    table: ValueTable | None = field(default=None, repr=False)

    def value_at(self, downloads: ArrayLike, step: int, *, misses: ArrayLike = 0) -> float:
        """The most expected profit still to come at these counts, after ``step`` customers.

        Where conversions are hidden, ``misses`` are each product's picks that did not sell.
        """
        return float(self._ask(downloads, step, misses, []).best[0])

    def display_at(self, downloads: ArrayLike, step: int, *, misses: ArrayLike = 0) -> Display:
        """The display that attains ``value_at``."""
        ranking = self._ask(downloads, step, misses, []).rankings[0]
        market = self.space.market.family.member(self._state(downloads, step, misses).known)
        return describe_display(market, ranking, downloads)  # type: ignore[arg-type]

    def value_of(self, ranking: ArrayLike, downloads: ArrayLike, step: int, *, misses: ArrayLike = 0) -> float:
        """The most expected profit still to come if this `ranking` action is shown now, and the best after it."""
        return float(self._ask(downloads, step, misses, ranking).after_shown[0])

    def answers(self, states: States, shown: Ints) -> Answers:
        """All three, for checked states and tidy rankings."""
        if self.table is None:
            raise InputError("only the value was kept; call solve_dp(market, keep=True) to ask about states")
        self.space.require_reachable(states)
        return look_up(self.space.market.model, self.table, states, shown)

    def _state(self, downloads: ArrayLike, step: int, misses: ArrayLike) -> States:
        return checked_states(self.space.market, *one_state(self.space.market, downloads, step), misses)[0]

    def _ask(self, downloads: ArrayLike, step: int, misses: ArrayLike, ranking: ArrayLike) -> Answers:
        state = self._state(downloads, step, misses)
        return self.answers(state, display_rows(self.space.market, numeric_array("the ranking", ranking)[None], 1))


def solve_dp(market: Market, *, keep: bool = False, progress: bool = False) -> Solution:
    """The most expected profit that any policy earns over the horizon.

        V_t(d) = V_{t+1}(d) + max over displays of Σ_i P_i·conversion_i·(profit_i + V_{t+1}(d + e_i) − V_{t+1}(d))

    Under ``no_purchase="stop"``, V_{t+1}(d) is earned only after a pick. Each backup is a one-step
    problem, so displays are never enumerated; there are C(N + T, N + 1) of them, or with small
    stocks under T·Π(stock + 1). The value needs two levels of sales in memory.
    With ``keep``, the solution also answers for every state.

    Where conversions are hidden, this is the best policy that learns them: a state also counts each product's misses.

    Raises ``TooLargeError`` at once if the work or the memory is past the limit, or the draws leave no exact answer.
    """
    space = StateSpace(market, for_optimum=True)
    if not (space.dimensions or space.obstacle or keep or market.no_purchase == "stop"):
        return Solution(market.horizon * best_display(market).expected_profit, 1, space)  # all customers are alike
    others = "the agent learner" if space.learns else "upper_bound (cmlapp bound) and the planner agent"
    space.require_room(keep, f"Shorten the horizon, or at this size use {others}.")
    table = new_table(space) if keep else None
    return Solution(induct(space, table, None, True, progress), int(space.backups), space, table)


def policy_value(market: Market, policy: Policy, *, parallel: bool, progress: bool) -> float:
    """The exact expected profit of a deterministic policy. ``parallel`` says that threads may share it."""
    return induct(evaluable_states(market), None, policy, parallel, progress)


def evaluable_states(market: Market) -> StateSpace:
    space = StateSpace(market, for_optimum=False)
    space.require_room(False, "Evaluate by Monte Carlo instead, with a number of episodes (--episodes).")
    return space
