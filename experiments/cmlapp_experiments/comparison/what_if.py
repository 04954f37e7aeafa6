"""What a change to the market is worth, such as lifting a rule, by one method on both sides of it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from cmlapp_agents import Agent, Evaluation, make_agent
from cmlapp_agents.episodes.estimates import EXACT, estimate
from cmlapp_agents.evaluation.evaluate import Measured, measure
from cmlapp_agents.evaluation.method import is_solved_exactly
from cmlapp_agents.evaluation.reference import best_agent
from cmlapp_experiments.report.content import TextTable
from cmlapp_experiments.report.figures import half_width, interval, percent
from cmlapp_gym import Market, solve_dp
from cmlapp_gym.solvers.one_step import one_step_value

EACH_BY_ITSELF = (
    "Each is what lifting it would add while the others stay, so they need not sum to the whole. "
    "A percentage is of the profit without that rule."
)
Cost = TypeVar("Cost")


class Worth(NamedTuple):
    """How much more the better side earns."""

    value: float
    stderr: float
    of: float  # what the other side earns
    by: str  # on both: "optimal", or else an agent
    episodes: int = 0

    def __str__(self) -> str:
        return self._text(self.of)

    def as_cost(self) -> str:
        """A loss is a share of what could have been earned, where a gain is one of what was."""
        return self._text(self.of + self.value)

    def _text(self, whole: float) -> str:
        noise = half_width(self.stderr, self.episodes)
        share = f" ({percent(self.value / whole)})" if whole > 0 else ""
        return (
            f"{interval(self.value, noise)}{share}"
            if abs(self.value) > noise
            else "nothing" + " that can be measured" * bool(noise)
        )

    @property
    def method(self) -> str:
        return "at the optimum" if self.by == "optimal" else f"under the agent {self.by}"


def difference(one: Measured, other: Measured) -> Evaluation:
    """Paired, where both are on the same episodes."""
    first, first_returns, _ = one
    rival, rival_returns, _ = other
    if first_returns is not None and rival_returns is not None:
        error = estimate(first_returns - rival_returns).stderr
    else:
        error = math.hypot(first.stderr, rival.stderr)
    rounding = 1e-10 * max(abs(first.value), abs(rival.value))
    value, error = (gap if abs(gap) > rounding else 0.0 for gap in (first.value - rival.value, error))
    return replace(first, value=value, stderr=error)


def best_method(markets: Sequence[Market]) -> str:
    """For variants of one market."""
    if all(map(is_solved_exactly, markets)):
        return "optimal"
    return best_agent(*markets)


class Sides:
    """Measures markets by one agent, on the same customers. ``made`` has agents that need not be made again."""

    def __init__(
        self, by: str, episodes: int, seed: int, progress: bool, made: Sequence[Agent] = (), effort: float = 1.0
    ) -> None:
        self._by, self._episodes, self._seed, self._progress = by, episodes, seed, progress
        self._effort = effort
        self._agents = {agent.market: agent for agent in made if agent.name == by}
        self._measured: dict[Market, Measured] = {}

    def worth(self, better: Market, other: Market) -> Worth:
        lead = difference(self._measure(better), base := self._measure(other))
        return Worth(lead.value, lead.stderr, base.evaluation.value, self._by, self._episodes)

    def agent(self, market: Market) -> Agent:
        """The optimum's table may be too large to keep, so the planner stands in for it."""
        if market not in self._agents:
            name = "planner" if self._by == "optimal" else self._by
            self._agents[market] = make_agent(name, market, effort=self._effort, progress=self._progress)
        return self._agents[market]

    def _measure(self, market: Market) -> Measured:
        if market not in self._measured:
            if self._by == "optimal":
                self._measured[market] = Measured(Evaluation(solve_dp(market).value, 0.0, EXACT))
            elif self._by == "greedy" and market.horizon == 1 and not (market.is_drawn or market.has_other_customers):
                self._measured[market] = Measured(Evaluation(one_step_value(market), 0.0, EXACT))
            else:
                options = self._episodes, self._seed, self._progress
                (self._measured[market],) = measure([self.agent(market)], *options, may_choose=True)
        return self._measured[market]


def cost_table(costs: Mapping[str, Cost], as_text: Callable[[Cost], str]) -> TextTable | None:
    rows = [(rule[0].upper() + rule[1:], as_text(cost)) for rule, cost in costs.items()]
    return TextTable(("Rule", "Costs"), rows) if rows else None


def cost_data(costs: Mapping[str, Any]) -> dict[str, Any]:
    """Each cost is a record."""
    return {"rule_costs": [{"rule": rule, **cost._asdict()} for rule, cost in costs.items()]} if costs else {}
