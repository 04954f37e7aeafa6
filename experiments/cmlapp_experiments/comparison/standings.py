"""What a comparison found."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cmlapp_agents import Agent
from cmlapp_gym import Market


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


@dataclass(frozen=True, eq=False)
class Standings:
    market: Market
    rows: tuple[Row, ...]  # best first
    share_of: str  # "optimum" or "bound"
    optimum: float | None
    bound: float
    episodes: int  # behind each Monte Carlo row
    seed: int
    notes: tuple[str, ...]  # on rows that could not be had
    agents: dict[str, Agent] = field(repr=False)
