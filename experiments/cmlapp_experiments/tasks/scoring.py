"""Score an agent on a task, against the values that we ship."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from cmlapp_agents import Evaluation, make_agent
from cmlapp_agents.episodes.rollouts import PLANNED_DRAWS, is_judged_by_draw
from cmlapp_agents.evaluation.by_regret import value_by_regret
from cmlapp_agents.evaluation.evaluate import score as evaluation_of
from cmlapp_experiments.comparison.reference import reference_for
from cmlapp_gym import Market
from cmlapp_gym.envs.tasks import TASKS
from cmlapp_gym.fields import checks
from cmlapp_gym.files.paths import read_json, write_json

FORMAT = 1
VALUES = Path(__file__).with_name("values.json")
_HELD_OUT_SEED = 2026  # evaluation's streams are apart from those of every environment and every training
_EPISODES = 10_000


class Baselines(NamedTuple):
    reference: float
    kind: str  # "optimum", "bound" or "informed"
    fixed: float
    greedy: float


@dataclass(frozen=True)
class Score:
    """An agent's result on a task."""

    task: str
    share: float  # of the reference: the number to report
    gap_closed: float  # the share of the way from `fixed` up to the reference
    value: float  # the expected profit
    stderr: float  # 0 when exact
    method: str  # "exact" or "monte-carlo"


def score(agent: Any, task: str, *, progress: bool = False) -> Score:
    """Score ``agent``, which is as for ``make_agent``, on the task with this id.

    A policy takes the task's observations and gives its actions. The result is exact where that can be had. Otherwise
    it is by Monte Carlo, on held-out markets and customers that are the same for everyone.
    """
    name = task_id(task)
    result, shipped = _evaluate(agent, name, progress), baselines()[name]
    closed = (result.value - shipped.fixed) / (shipped.reference - shipped.fixed)
    return Score(name, result.value / shipped.reference, closed, result.value, result.stderr, result.method)


def task_id(given: str) -> str:
    return checks.option("task", given.removeprefix("cmlapp_gym:") if isinstance(given, str) else given, TASKS)


@cache
def baselines() -> dict[str, Baselines]:
    return {name: Baselines(**values) for name, values in read_json(VALUES, FORMAT)["tasks"].items()}


def computed_baselines(name: str) -> Baselines:
    reference = reference_for(Market.load(TASKS[name].market), seed=_HELD_OUT_SEED)
    return Baselines(
        reference.value, reference.kind, *(_evaluate(agent, name, False).value for agent in ("fixed", "greedy"))
    )


def _evaluate(agent: Any, name: str, progress: bool) -> Evaluation:
    task = TASKS[name]
    market = Market.load(task.market)
    player = make_agent(agent, market, action=task.action, observation=task.observation, progress=progress)
    if market.draw == "shown":
        return value_by_regret(player, PLANNED_DRAWS, _HELD_OUT_SEED, progress)
    episodes = PLANNED_DRAWS if is_judged_by_draw(market) else _EPISODES
    return evaluation_of(player, True, episodes, _HELD_OUT_SEED, progress)[0]


if __name__ == "__main__":
    write_json(VALUES, {"format": FORMAT, "tasks": {name: computed_baselines(name)._asdict() for name in TASKS}})
