"""What results are measured against."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.episodes.rollouts import told_markets
from cmlapp_agents.evaluation.evaluate import episodes_to_compare, measure
from cmlapp_agents.evaluation.on_tasks import HELD_OUT_SEED
from cmlapp_agents.factory import make_agent
from cmlapp_agents.strategies.lookup import TrueOptimum
from cmlapp_gym import InputWarning, Market, TooLargeError, solve_dp, upper_bound
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.solvers.exact.state_space import TABLE_WORK, StateSpace

NAMES = {"optimum": "the exact optimum", "bound": "the proven bound", "informed": "the planner that is told the truth"}
_OVER_DRAWS = {"optimum": "the draws' mean optimum", "bound": "the draws' mean bound"}
_EFFORT_TO_BOUND_A_DRAW = 0.15


def name_of(kind: str, market: Market) -> str:
    return _OVER_DRAWS.get(kind, NAMES[kind]) if market.shows_draw else NAMES[kind]


class Reference(NamedTuple):
    kind: str  # a key of NAMES
    value: float
    by_draw: Floats | None = None  # where it is a mean over the draws

    def share(self, value: float) -> float | None:
        """None where the best that can be had is no profit."""
        return value / self.value if self.value > 0 else None

    def gap_closed(self, value: float, fixed: float, fixed_stderr: float = 0.0) -> float | None:
        """The share of the way from `fixed` up to here. None where that way is too short to measure."""
        gap = self.value - fixed
        return (value - fixed) / gap if gap > max(1e-3 * abs(self.value), 4 * fixed_stderr) else None


NO_REFERENCE = Reference("none", 0.0)  # the bound's proof does not hold for other customers


def is_solved_exactly(market: Market) -> bool:
    return StateSpace(market, for_optimum=True).is_quick


def optimal_agent(market: Market, progress: bool = False) -> Agent:
    """For the true customers."""
    return TrueOptimum(market, progress) if market.customers else make_agent("optimal", market, progress=progress)


def informed_planner(market: Market) -> Agent:
    """Under one seed it meets the same markets and customers as those who must learn."""
    return make_agent("planner", market.replace(draw="shown"))


def reference_for(
    market: Market, progress: bool = False, episodes: int | None = None, seed: int = 0, optima: Floats | None = None
) -> Reference:
    """The exact optimum where it takes seconds. Otherwise the bound; or if anything is hidden, the informed planner.

    A mean over draws is over those that ``evaluate`` plays with these ``episodes`` and this ``seed``. Their
    ``optima`` may be known already.
    """
    if is_solved_exactly(market):
        try:
            return Reference("optimum", solve_dp(market, progress=progress).value)
        except TooLargeError:
            warnings.warn(
                "the exact optimum needs more memory than is free, so shares are of another reference", InputWarning, 2
            )
    if market.customers:
        return NO_REFERENCE
    if market.shows_draw and optima is not None:
        return Reference("optimum", float(optima.mean()), optima)
    if market.is_drawn:
        return _over_draws(market, episodes, seed, progress)
    return Reference("bound", upper_bound(market, progress=progress).value)


def required_reference(market: Market, progress: bool = False) -> Reference:
    """For a score. Other customers have none but the optimum, so that is sought for as long as the solver allows."""
    if market.customers:
        return Reference("optimum", solve_dp(market, progress=progress).value)
    return reference_for(market, progress, seed=HELD_OUT_SEED)


def _over_draws(market: Market, episodes: int | None, seed: int, progress: bool) -> Reference:
    draws = episodes_to_compare(market, episodes)
    solvable = StateSpace(next(told_markets(market, 1, seed)), for_optimum=True).work <= TABLE_WORK
    if market.hides_draw and not (solvable and market.shows_draw):
        (informed,) = measure([informed_planner(market)], draws, seed, progress, prefer_exact=episodes is None)
        return Reference("informed", informed.evaluation.value, informed.returns)
    values = np.empty(draws)
    with progress_bar("draws", draws, progress) as advance:
        for index, told in enumerate(told_markets(market, draws, seed)):
            values[index] = (solve_dp(told) if solvable else upper_bound(told, effort=_EFFORT_TO_BOUND_A_DRAW)).value
            advance(1)
    return Reference("optimum" if solvable else "bound", float(values.mean()), values)


def without_influence(market: Market) -> Market:
    return market.replace(influence="none")


def as_played(agent: Any, market: Market) -> tuple[Any, Market]:
    """`no-influence` is no agent: it stands for the best that can be had in the market without influence."""
    if agent != "no-influence":
        return agent, market
    calm = without_influence(market)
    if calm.customers and is_solved_exactly(calm):
        return TrueOptimum(calm), calm
    if is_solved_exactly(calm) or not (calm.counts_matter or calm.hides_draw):
        return "optimal", calm
    return "learner" if calm.hides_draw else "planner", calm
