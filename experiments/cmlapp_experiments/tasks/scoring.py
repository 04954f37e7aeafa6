"""Score an agent on a task, against the values that we ship."""

import warnings
from dataclasses import dataclass
from typing import Any

from cmlapp_agents import make_agent
from cmlapp_agents.episodes.estimates import estimate
from cmlapp_agents.evaluation.reference import baselines, measure_held_out, reference_to_score
from cmlapp_agents.policies.origin import require_forms
from cmlapp_agents.policies.policy import PolicyAgent
from cmlapp_gym import InputWarning
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.market.tasks import TASKS, Task, task_id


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
    reference = reference_to_score(problem, progress)
    player = make_agent(agent, problem, deterministic=deterministic, progress=progress)
    if isinstance(player, PolicyAgent) and player is not agent and not player.needs.is_ours:
        _require_the_tasks_forms(player, TASKS[name])
    ((result, returns, _),) = measure_held_out([player], progress)

    share, stderr = result.value / reference.value, result.stderr
    if returns is not None and reference.by_draw is not None:  # a rich draw raises the reference as well
        stderr = estimate(returns - share * reference.by_draw).stderr
    if problem.unchanged_task:
        fixed, other = baselines()[name].fixed, None
    else:
        fixed = measure_held_out([make_agent("fixed", problem)])[0].evaluation.value
        other = problem.market.customers_text
    gap = reference.value - fixed
    closed = (result.value - fixed) / gap if gap > 1e-9 * reference.value else None
    return Score(name, share, closed, result.value, stderr, result.method, stderr / reference.value, other)


def _require_the_tasks_forms(player: PolicyAgent, task: Task) -> None:
    used = player.origin.interface
    is_discrete = used.action in ("ranking", "index")  # which cannot be mistaken for the task's, as prices can
    require_forms(player.name, (used.action, used.observation), None if is_discrete else task.action, task.observation)
    if is_discrete:
        caution = f"{player.name} gives the action {used.action}, where the task's protocol has {task.action}"
        warnings.warn(f"{caution}. Its share is true, but does not compare with others'.", InputWarning, 3)
