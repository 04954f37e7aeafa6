"""Backward induction: the exact optimum, and the exact value of a given policy."""

from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from cmlapp_gym.errors import InputError
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.arguments import checked_states, display_rows, numeric_array, one_state
from cmlapp_gym.market.audience import Segment
from cmlapp_gym.market.drawn import with_values_of
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States
from cmlapp_gym.market.variants import without_idle_segments
from cmlapp_gym.solvers.exact.induction import Policy, induct
from cmlapp_gym.solvers.exact.state_space import StateSpace
from cmlapp_gym.solvers.exact.table import Answers, ValueTable, look_up, new_table
from cmlapp_gym.solvers.one_step import Display, describe_display, one_step_value


@dataclass(frozen=True, eq=False)
class Solution:
    """The exact optimum of a market."""

    value: float  # the most expected profit that any policy earns over the horizon
    backups: int  # the states solved
    space: StateSpace = field(repr=False)
    table: ValueTable | None = field(default=None, repr=False)

    def value_at(self, downloads: ArrayLike, step: int, *, misses: ArrayLike = 0, segment: Segment = None) -> float:
        """The most expected profit still to come at these counts, after ``step`` customers.

        Where conversions are hidden, ``misses`` are each product's picks that did not sell. In a personalised market,
        it is the value once the arriving ``segment`` is seen, or without one the mean over them.
        """
        audience = self.space.market.audience
        if audience.personalised and segment is None:
            return float(audience.shares @ [self.value_at(downloads, step, segment=name) for name in audience.names])
        return float(self._ask(self._state(downloads, step, misses, segment), []).best[0])

    def display_at(self, downloads: ArrayLike, step: int, *, misses: ArrayLike = 0, segment: Segment = None) -> Display:
        """The display that attains ``value_at``. A personalised market needs the ``segment``."""
        state = self._state(downloads, step, misses, segment)
        ranking, market = self._ask(state, []).rankings[0], with_values_of(self.space.market, state.known)
        return describe_display(market, ranking, downloads, segment)  # type: ignore[arg-type]

    def value_of(
        self, ranking: ArrayLike, downloads: ArrayLike, step: int, *, misses: ArrayLike = 0, segment: Segment = None
    ) -> float:
        """The most expected profit still to come if this `ranking` action is shown now, and the best after it."""
        return float(self._ask(self._state(downloads, step, misses, segment), ranking).after_shown[0])

    def answers(self, states: States, shown: Ints) -> Answers:
        """All three, for checked states and tidy rankings."""
        if self.table is None:
            raise InputError("only the value was kept; call solve_dp(market, keep=True) to ask about states")
        self.space.require_reachable(states)
        return look_up(self.space.market, self.table, states, shown)

    def _state(self, downloads: ArrayLike, step: int, misses: ArrayLike, segment: Segment) -> States:
        return checked_states(self.space.market, *one_state(self.space.market, downloads, step), misses, segment)[0]

    def _ask(self, state: States, ranking: ArrayLike) -> Answers:
        return self.answers(
            state, display_rows(self.space.market, numeric_array("the ranking", ranking)[None], state.downloads)
        )


def solve_dp(market: Market | str, *, keep: bool = False, progress: bool = False) -> Solution:
    """The most expected profit that any policy earns over the horizon.

    With ``keep``, the solution also answers for every state. Where conversions are hidden, this is the best policy
    that learns them.
    Raises ``TooLargeError`` at once if the work or the memory is past the limit, or the draws leave no exact answer.
    """
    market = Market.load(market)
    space = StateSpace(market if keep else without_idle_segments(market), for_optimum=True)
    if not (space.dimensions or space.obstacle or keep or market.no_purchase == "stop"):
        return Solution(market.horizon * one_step_value(market), 1, space)  # every step is the same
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
