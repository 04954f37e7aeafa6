"""How agents are measured on the benchmark's tasks, and the values that we ship for those."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from cmlapp_agents.agent import Agent
from cmlapp_agents.episodes.rollouts import PLANNED_DRAWS, is_judged_by_draw
from cmlapp_agents.evaluation.evaluate import Measured, measure
from cmlapp_gym import Market
from cmlapp_gym.storage.paths import read_json

FORMAT = 1
VALUES = Path(__file__).with_name("task_values.json")
HELD_OUT_SEED = 2026  # evaluation's streams are apart from those of every environment and every training
_EPISODES = 10_000


class Baselines(NamedTuple):
    reference: float
    kind: str  # "optimum", "bound" or "informed"
    fixed: float
    greedy: float


@cache
def shipped() -> dict[str, Any]:
    return read_json(VALUES, FORMAT)


def baselines() -> dict[str, Baselines]:
    return {name: Baselines(**values) for name, values in shipped()["tasks"].items()}


def held_out_episodes(market: Market) -> int:
    return PLANNED_DRAWS if is_judged_by_draw(market) else _EPISODES


def measure_on_task(agents: Sequence[Agent], progress: bool) -> list[Measured]:
    return measure(agents, held_out_episodes(agents[0].market), HELD_OUT_SEED, progress, prefer_exact=True)
