"""Backward induction: the exact optimum, and the exact value of a given policy."""

from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from cmlapp_gym.errors import InputError
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.market.states import States
from cmlapp_gym.market.variants import without_idle_segments
from cmlapp_gym.solvers.by_state import ByState
from cmlapp_gym.solvers.exact.every_display import TriedTable, try_every_display
from cmlapp_gym.solvers.exact.induction import Policy, induct
from cmlapp_gym.solvers.exact.state_space import StateSpace
from cmlapp_gym.solvers.exact.table import Answers, look_up, look_up_values, new_table
from cmlapp_gym.solvers.one_step import one_step_value


@dataclass(frozen=True, eq=False)
class Solution(ByState):
    """The exact optimum of a market."""

    value: float  # the most expected profit that any policy earns over the horizon
    backups: int  # the states solved
    space: StateSpace = field(repr=False)
    table: Any = field(default=None, repr=False)

    @property
    def market(self) -> Market:
        """The one that was solved, with its true customers."""
        return self.space.market

    def values(self, states: States) -> Floats:
        if isinstance(self.table, TriedTable):
            return self._table_for(states).values_at(states)
        if states.segments is None:
            return look_up_values(self.market, self._table_for(states), states)
        return self._after_showing_nothing(states).best

    def best_rankings(self, states: States) -> Ints:
        return self._after_showing_nothing(states).rankings.astype(np.int64)

    def values_of(self, states: States, shown: Ints) -> Floats:
        return self.answers(states, shown).after_shown

    def _after_showing_nothing(self, states: States) -> Answers:
        return self.answers(states, np.full((len(states.steps), self.market.capacity), self.market.n_products))

    def answers(self, states: States, shown: Ints) -> Answers:
        """All three, for checked states and tidy rankings."""
        table = self._table_for(states)
        if isinstance(table, TriedTable):
            return table.answers(states, shown)
        return look_up(self.market, table, states, shown)

    def _table_for(self, states: States) -> Any:
        if self.table is None:
            raise InputError("only the value was kept; call solve_dp(market, keep=True) to ask about states")
        self.space.require_reachable(states)
        return self.table


def solve_dp(market: Market | str, *, customers: Any = None, keep: bool = False, progress: bool = False) -> Solution:
    """The most expected profit that any policy earns over the horizon.

    With ``keep``, the solution also answers for every state. Where conversions are hidden, this is the best policy
    that learns them. With ``customers``, it is the best for those: a function, or a built-in's name or dict.

    Raises ``TooLargeError`` at once if the work or the memory is past the limit, or the draws leave no exact answer.
    """
    market = resolve(market, customers=customers).market
    if market.has_other_customers:
        space = StateSpace(market, for_optimum=True)
        space.require_room(keep, "Shorten the horizon, give fewer slots, or at this size use solve_adp (cmlapp adp).")
        value, tried = try_every_display(market, keep, progress)
        return Solution(value, int(space.backups), space, tried)
    space = StateSpace(market if keep else without_idle_segments(market), for_optimum=True)
    if not (space.dimensions or space.obstacle or keep or market.no_purchase == "stop"):
        return Solution(market.horizon * one_step_value(market), 1, space)  # every step is the same
    others = "the agent learner" if space.learns else "upper_bound (cmlapp bound), and solve_adp or the planner agent"
    space.require_room(keep, f"Shorten the horizon, or at this size use {others}.")
    table = new_table(space) if keep else None
    return Solution(induct(space, table=table, progress=progress), int(space.backups), space, table)


_in_use: WeakValueDictionary[tuple[Market, int], Solution] = WeakValueDictionary()


def shared_solution(market: Market, progress: bool = False) -> Solution:
    """With its table, of which environments, agents and evaluations of one market then hold only one."""
    solution = _in_use[_key(market)] = _in_use.get(_key(market)) or solve_dp(market, keep=True, progress=progress)
    return solution


def optimum_of(market: Market, progress: bool = False) -> float:
    """Without solving a market again whose table is in use."""
    return (_in_use.get(_key(market)) or solve_dp(market, progress=progress)).value


def _key(market: Market) -> tuple[Market, int]:
    """A function of the user's may answer otherwise when it is given again."""
    return market, hash(tuple(map(id, market.customer_functions)))


def policy_value(market: Market, policy: Policy, *, parallel: bool, progress: bool) -> float:
    """The exact expected profit of a deterministic policy. ``parallel`` says that threads may share it."""
    return induct(evaluable_states(market), policy=policy, parallel=parallel, progress=progress)


def evaluable_states(market: Market) -> StateSpace:
    space = StateSpace(market, for_optimum=False)
    space.require_room(False, "Evaluate by Monte Carlo instead, with a number of episodes (--episodes).")
    return space
