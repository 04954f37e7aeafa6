"""Score an agent on a task, against the values that we ship."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cmlapp_agents import make_agent
from cmlapp_agents.built_in import support_of
from cmlapp_agents.episodes.estimates import estimate
from cmlapp_agents.evaluation.on_tasks import (
    FORMAT,
    HELD_OUT_SEED,
    VALUES,
    Baselines,
    baselines,
    measure_on_task,
    shipped,
)
from cmlapp_agents.evaluation.reference import Reference, reference_for, required_reference
from cmlapp_agents.policies.origin import require_forms
from cmlapp_agents.policies.policy import PolicyAgent
from cmlapp_experiments.tasks.rivals import best_agent, simple_agents
from cmlapp_gym import InputError, InputWarning, Market
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.fields.customers import described
from cmlapp_gym.market.problem import market_of, resolve
from cmlapp_gym.market.tasks import TASKS, Task, task_id
from cmlapp_gym.storage.paths import write_json


class Rivals(NamedTuple):
    simple: float
    simple_rule: str  # the best of them
    best: float
    best_agent: str
    thompson: float | None  # None where it cannot play
    mnl_ucb: float | None


@dataclass(frozen=True)
class Score:
    """An agent's result on a task."""

    task: str
    share: float  # of the reference: the number to report
    gap_closed: float | None  # the share of the way from `fixed` up to the reference, if there is any way
    value: float  # the expected profit
    stderr: float  # 0 when exact
    method: str  # "exact" or "monte-carlo"
    share_stderr: float = 0.0  # 0 when exact
    customers: str | None = None  # if they were not the task's own


def score(agent: Any, task: str, *, customers: Any = None, deterministic: bool = True, progress: bool = False) -> Score:
    """Score ``agent``, which like ``deterministic`` is as for ``make_agent``, on the task with this id.

    A policy takes the task's observations and gives its actions. The result is exact where that can be had. Otherwise
    it is by Monte Carlo, on held-out markets and customers that are the same for everyone.

    With ``customers`` other than the task's, as for ``evaluate``, the share is of their optimum.
    """
    name = task_id(task)
    problem = resolve(name, customers=customers)
    market, is_changed = problem.market, not problem.unchanged_task
    known = _baselines_in(market, required_reference(market, progress)) if is_changed else baselines()[name]
    if known.reference <= 0:
        raise InputError(f"the best that these customers allow is {known.reference:g}, so a share of it means nothing")
    player = make_agent(agent, problem, deterministic=deterministic, progress=progress)
    if isinstance(player, PolicyAgent) and player is not agent and not player.needs.is_ours:
        _require_the_tasks_forms(player, TASKS[name])
    result, returns, _ = measure_on_task([player], progress)[0]
    share, stderr = result.value / known.reference, result.stderr
    if returns is not None and (by_draw := shipped()["draws"].get(name)):  # a rich draw raises the reference as well
        stderr = estimate(returns - share * np.array(by_draw)).stderr
    gap = known.reference - known.fixed
    closed = (result.value - known.fixed) / gap if gap > 1e-9 * known.reference else None
    other = described(market.customers_table) if is_changed else None
    return Score(name, share, closed, result.value, stderr, result.method, stderr / known.reference, other)


def _baselines_in(market: Market, reference: Reference) -> Baselines:
    fixed, greedy = measure_on_task([make_agent("fixed", market), make_agent("greedy", market)], False)
    return Baselines(reference.value, reference.kind, fixed.evaluation.value, greedy.evaluation.value)


def _require_the_tasks_forms(player: PolicyAgent, task: Task) -> None:
    used = player.origin.interface
    is_discrete = used.action in ("ranking", "index")  # which cannot be mistaken for the task's, as prices can
    require_forms(player.name, (used.action, used.observation), None if is_discrete else task.action, task.observation)
    if is_discrete:
        caution = f"{player.name} gives the action {used.action}, where the task's protocol has {task.action}"
        warnings.warn(f"{caution}. Its share is true, but does not compare with others'.", InputWarning, 3)


def rivals() -> dict[str, Rivals]:
    return {name: Rivals(**values) for name, values in shipped()["rivals"].items()}


def computed_rivals(name: str) -> Rivals:
    task, market = TASKS[name], market_of(name)
    agents, best = simple_agents(task), best_agent(task)
    *simple, ours = (
        each.evaluation.value for each in measure_on_task([*agents.values(), make_agent(best, market)], False)
    )
    thompson, mnl_ucb = (_value_of_a_bandit(agent, market) for agent in ("thompson", "mnl-ucb"))
    return Rivals(max(simple), list(agents)[int(np.argmax(simple))], ours, best, thompson, mnl_ucb)


def _value_of_a_bandit(name: str, market: Market) -> float | None:
    if support_of(name).obstacle(market):
        return None
    return measure_on_task([make_agent(name, market)], False)[0].evaluation.value


def computed_baselines(name: str) -> tuple[Baselines, Floats | None]:
    """Also the reference of each draw, if it is a mean over those."""
    market = market_of(name)
    fixed, greedy = measure_on_task([make_agent("fixed", market), make_agent("greedy", market)], False)
    reference = reference_for(market, seed=HELD_OUT_SEED, optima=greedy.optima)
    values = Baselines(reference.value, reference.kind, fixed.evaluation.value, greedy.evaluation.value)
    return values, reference.by_draw


def _ship_new_tasks() -> None:
    """A released task keeps its baselines. The rivals of all are measured again, as our agents may improve."""
    tasks, draws = dict(shipped()["tasks"]), dict(shipped()["draws"])
    for name in TASKS:
        if name not in tasks:
            values, by_draw = computed_baselines(name)
            tasks[name] = values._asdict()
            draws |= {} if by_draw is None else {name: by_draw.round(4).tolist()}
    found = {name: computed_rivals(name)._asdict() for name in TASKS}
    write_json(VALUES, {"format": FORMAT, "tasks": tasks, "rivals": found, "draws": draws})


if __name__ == "__main__":
    _ship_new_tasks()
