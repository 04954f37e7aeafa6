"""What a comparison found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cmlapp_agents import Agent, Evaluation
from cmlapp_experiments.comparison.what_if import Worth
from cmlapp_gym import Market

# Rows that no shop could run.
NOT_AGENTS = ("optimal", "true-optimum", "bound", "best-known", "informed", "no-influence")


class _Figures(NamedTuple):
    agent: str
    value: float
    stderr: float
    method: str  # "exact", "monte-carlo" or "bound"
    share: float | None  # of the reference
    difference: float  # from greedy
    difference_stderr: float


class Row(_Figures):
    """Programs unpack it as its seven figures, so later ones are attributes only."""

    gap_closed: float | None = None  # from `fixed` up to the reference

    def _asdict(self) -> dict[str, Any]:  # type: ignore[misc]
        return {**super()._asdict(), "gap_closed": self.gap_closed}


class Personalising(NamedTuple):
    worth: Worth
    agent: Callable[[Market], Agent]  # for either side, made when a report asks


@dataclass(frozen=True, eq=False)
class Standings:
    market: Market
    rows: tuple[Row, ...]  # best first
    share_of: str | None  # "optimum", "bound" or "informed". None if other customers leave no reference
    optimum: float | None
    bound: float | None  # None where draws or other customers leave none
    episodes: int  # behind each Monte Carlo row
    seed: int
    notes: tuple[str, ...]  # on rows that could not be had
    agents: dict[str, Agent] = field(repr=False)
    cost_of_not_knowing: Evaluation | None = None  # from the best that learns, up to the informed planner
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)  # by agent, if the market is estimated
    warnings: tuple[str, ...] = ()  # the market's, as far as they bear on what the best agent shows
    personalising: Personalising | None = field(default=None, repr=False)  # in a market with segments
    rule_costs: dict[str, Worth] = field(default_factory=dict, repr=False)
