"""What a comparison found."""

from dataclasses import dataclass, field
from typing import NamedTuple

from cmlapp_agents import Agent
from cmlapp_gym import Market


class Row(NamedTuple):
    agent: str
    value: float
    stderr: float
    method: str  # "exact", "monte-carlo" or "bound"
    share: float | None  # of the reference
    difference: float  # from greedy
    difference_stderr: float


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
