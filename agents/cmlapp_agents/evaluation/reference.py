"""What results are measured against: a market's reference, and our best agent in it."""

import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import support_of
from cmlapp_agents.built_in.adp import shipped_solution, task_with_values
from cmlapp_agents.episodes.rollouts import told_markets
from cmlapp_agents.evaluation.evaluate import Measured, measure
from cmlapp_agents.evaluation.method import (
    PLANNED_DRAWS,
    episodes_to_compare,
    has_a_small_table,
    is_judged_by_draw,
    is_solved_exactly,
)
from cmlapp_agents.factory import make_agent
from cmlapp_agents.strategies.lookup import TrueOptimum
from cmlapp_gym import (
    ApproximateSolution,
    InputError,
    InputWarning,
    Market,
    TooLargeError,
    solve_adp,
    solve_dp,
    upper_bound,
)
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.problem import Problem
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.solvers.exact.solution import optimum_of
from cmlapp_gym.solvers.exact.state_space import StateSpace
from cmlapp_gym.storage.paths import read_json

FORMAT, VALUES = 1, Path(__file__).with_name("task_values.json")
HELD_OUT_SEED = 2026  # evaluation's streams are apart from those of every environment and every training
_HELD_OUT_EPISODES = 10_000

BEST_KNOWN = "best-known"  # what the policy of learned values earns. It proves nothing, so a share may pass 100%
NAMES = {
    "optimum": "the exact optimum",
    "bound": "the proven bound",
    "informed": "the planner that is told the truth",
    BEST_KNOWN: "the best known policy",
}
_OVER_DRAWS = {"optimum": "the draws' mean optimum", "bound": "the draws' mean bound"}
_EFFORT_TO_BOUND_A_DRAW = 0.15


def name_of(kind: str, market: Market) -> str:
    return _OVER_DRAWS.get(kind, NAMES[kind]) if market.shows_draw else NAMES[kind]


class Reference(NamedTuple):
    kind: str  # a key of NAMES
    value: float
    by_draw: Floats | None = None  # where it is a mean over the draws
    fitted: ApproximateSolution | None = None  # if that had to be done for it

    def for_shares(self) -> "Reference":
        if self.value <= 0:
            raise InputError(f"{NAMES[self.kind]} earns {self.value:g} in this market, so a share of it means nothing")
        return self

    def share(self, value: float) -> float | None:
        """None where the best that can be had is no profit."""
        return value / self.value if self.value > 0 else None

    def gap_closed(self, value: float, fixed: float, fixed_stderr: float = 0.0) -> float | None:
        """The share of the way from `fixed` up to here. None where that way is too short to measure."""
        gap = self.value - fixed
        return (value - fixed) / gap if gap > max(1e-3 * abs(self.value), 4 * fixed_stderr) else None


NO_REFERENCE = Reference("none", 0.0)  # the bound's proof does not hold for other customers


class Baselines(NamedTuple):
    """Of a task, as shipped."""

    reference: float
    kind: str
    fixed: float
    greedy: float


@cache
def shipped() -> dict[str, Any]:
    return read_json(VALUES, FORMAT)


def baselines() -> dict[str, Baselines]:
    return {name: Baselines(**values) for name, values in shipped()["tasks"].items()}


def measure_held_out(agents: Sequence[Agent], progress: bool = False) -> list[Measured]:
    """As for a score: exactly, or on episodes that are the same for everyone."""
    episodes = PLANNED_DRAWS if is_judged_by_draw(agents[0].market) else _HELD_OUT_EPISODES
    return measure(agents, episodes, HELD_OUT_SEED, progress, may_choose=True)


def best_agent(market: Market, *variants: Market) -> str:
    """Of ours, where the optimum is out of reach. It needs no fit, here or in the ``variants`` of this market."""
    if all(map(task_with_values, (market, *variants))):
        return "adp"
    if market.hides_draw:
        return "learner"
    return "greedy" if support_of("planner").obstacle(market) else "planner"


def optimal_agent(market: Market, progress: bool = False) -> Agent:
    """For the true customers."""
    return (
        TrueOptimum(market, progress)
        if market.has_other_customers
        else make_agent("optimal", market, progress=progress)
    )


def informed_planner(market: Market) -> Agent:
    """Under one seed it meets the same markets and customers as those who must learn."""
    return make_agent("planner", market.replace(draw="shown"))


def reference_for(
    market: Market,
    *,
    task: str | None = None,
    insist: bool = False,
    episodes: int | None = None,
    seed: int = 0,
    optima: Floats | None = None,
    progress: bool = False,
) -> Reference:
    """The exact optimum where it takes seconds. Otherwise the bound; or if anything is hidden, the informed planner.

    That of an unchanged ``task`` ships with us. Other customers have no bound. They get learned values where those
    ship, and with ``insist`` their optimum is sought for as long as the solver allows. A mean over draws is over those
    that ``evaluate`` plays with these ``episodes`` and this ``seed``. Their ``optima`` may be known already.
    """
    if task:
        by_draw = shipped()["draws"].get(task)
        return Reference(baselines()[task].kind, baselines()[task].reference, by_draw and np.array(by_draw))
    if market.has_other_customers and not is_solved_exactly(market) and (learned := shipped_solution(market)):
        return Reference(BEST_KNOWN, learned.value)
    if market.has_other_customers and insist:
        return Reference("optimum", optimum_of(market, progress))
    if is_solved_exactly(market):
        try:
            return Reference("optimum", optimum_of(market, progress))
        except TooLargeError:
            warnings.warn(
                "the exact optimum needs more memory than is free, so shares are of another reference", InputWarning, 2
            )
    if market.has_other_customers:
        return NO_REFERENCE
    if market.shows_draw and optima is not None:
        return Reference("optimum", float(optima.mean()), optima)
    if market.is_drawn:
        return _over_draws(market, episodes, seed, progress)
    return Reference("bound", upper_bound(market, progress=progress).value)


def reference_to_score(problem: Problem, progress: bool = False, fit: ApproximateSolution | None = None) -> Reference:
    """Where there is neither an optimum nor a bound, it fits learned values, unless it is given that very ``fit``."""
    market = problem.market
    is_out_of_reach = market.has_other_customers and not StateSpace(market, for_optimum=True).within_limits
    if is_out_of_reach and not task_with_values(market):
        fitted = fit or solve_adp(market, progress=progress)
        return Reference(BEST_KNOWN, fitted.value, fitted=fitted).for_shares()
    task = problem.unchanged_task
    return reference_for(market, task=task, insist=True, seed=HELD_OUT_SEED, progress=progress).for_shares()


def _over_draws(market: Market, episodes: int | None, seed: int, progress: bool) -> Reference:
    draws = episodes_to_compare(market, episodes)
    solvable = has_a_small_table(market)
    if market.hides_draw and not (solvable and market.shows_draw):
        (informed,) = measure([informed_planner(market)], draws, seed, progress, may_choose=episodes is None)
        return Reference("informed", informed.evaluation.value, informed.returns)
    values = np.empty(draws)
    with progress_bar("draws", draws, progress) as advance:
        for index, told in enumerate(told_markets(market, draws, seed)):
            values[index] = (solve_dp(told) if solvable else upper_bound(told, effort=_EFFORT_TO_BOUND_A_DRAW)).value
            advance(1)
    return Reference("optimum" if solvable else "bound", float(values.mean()), values)


def as_played(agent: Any, market: Market) -> tuple[Any, Market]:
    """`no-influence` is no agent: it stands for the best that can be had in the market without influence."""
    if agent != "no-influence":
        return agent, market
    calm = market.replace(influence="none")
    if calm.has_other_customers and is_solved_exactly(calm):
        return TrueOptimum(calm), calm
    if is_solved_exactly(calm) or not (calm.counts_matter or calm.hides_draw):
        return "optimal", calm
    return best_agent(calm), calm
