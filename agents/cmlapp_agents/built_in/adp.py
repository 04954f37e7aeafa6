"""The policy of ``solve_adp``. It alone of the built-in agents is told the true customers."""

from functools import cache
from pathlib import Path

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_gym import ApproximateSolution, Market, solve_adp
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.problem import market_of
from cmlapp_gym.market.states import States
from cmlapp_gym.solvers.adp import limits

SUPPORT = limits.SUPPORT._replace(is_told_the_customers=True, only_when_asked=True)
SHIPPED = {
    f"CMLAPP-{name}-v0": Path(__file__).with_name("learned_values") / f"{name.lower()}.npz"
    for name in ("Size", "Breakout", "Clearance", "Season", "Fad", "Trends", "Calendar")
}


class ByLearnedValues(Agent):
    def __init__(self, name: str, market: Market, solution: ApproximateSolution) -> None:
        super().__init__(name, market)
        self.solution = solution

    def rankings(self, states: States) -> Ints:
        return self.solution.rankings(states)


def make(market: Market, options: Options) -> Agent:
    """Another effort than the default asks for a fit, even of a task."""
    seed, effort, progress = options
    known = shipped_solution(market) if effort == 1 else None
    return ByLearnedValues("adp", market, known or solve_adp(market, effort=effort, seed=seed, progress=progress))


def task_with_values(market: Market) -> str | None:
    """The task whose market this is, if its values ship."""
    return next((task for task in SHIPPED if market_of(task) == market), None)


def shipped_solution(market: Market) -> ApproximateSolution | None:
    return _shipped_for(task) if (task := task_with_values(market)) else None


@cache
def _shipped_for(task: str) -> ApproximateSolution:
    return ApproximateSolution.load(SHIPPED[task], task)
