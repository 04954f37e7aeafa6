"""Score an agent on a task, against the values that we ship; or on a market of the user's."""

import warnings
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from cmlapp_agents import Agent, make_agent
from cmlapp_agents.built_in.adp import ByLearnedValues
from cmlapp_agents.episodes.estimates import estimate
from cmlapp_agents.evaluation.evaluate import Measured
from cmlapp_agents.evaluation.reference import BEST_KNOWN, Reference, baselines, measure_held_out, reference_to_score
from cmlapp_agents.policies.origin import require_forms
from cmlapp_agents.policies.policy import PolicyAgent
from cmlapp_gym import ApproximateSolution, InputError, InputWarning, Market
from cmlapp_gym.errors import brief
from cmlapp_gym.market.market import PRESETS
from cmlapp_gym.market.problem import Problem, resolve
from cmlapp_gym.market.tasks import TASKS, Task, id_of, task_id


@dataclass(frozen=True)
class Score:
    """An agent's result on a task, or on a market."""

    task: str  # its id; or the market's preset or file, or else "market"
    share: float  # of the reference: the number to report
    gap_closed: float | None  # the share of the way from `fixed` up to the reference, if there is any way
    value: float  # the expected profit
    stderr: float  # 0 when exact
    method: str  # "exact" or "monte-carlo"
    share_stderr: float = 0.0  # 0 when exact
    customers: str | None = None  # if they were not the task's own, or in a market not the logit's
    reference_kind: str | None = None  # "optimum", "bound", "informed" or "best-known". The last two may be passed


def score(
    agent: Any,
    task: Any,
    *,
    against: Any = None,
    customers: Any = None,
    deterministic: bool = True,
    progress: bool = False,
) -> Score:
    """Score ``agent``, which like ``deterministic`` is as for ``make_agent``, on the task with this id or on a market.

    A policy takes the task's observations and gives its actions. In a market those are `features` and `scores`, unless
    it is an SB3 model that knows its own. The result is exact where that can be had. Otherwise it is by Monte Carlo,
    on held-out markets and customers that are the same for everyone.

    A market's reference is its optimum, or else its bound. Other ``customers`` have no bound, and then learned values
    are fitted, which takes minutes. To fit only once, give the ``ApproximateSolution`` or its file as ``against``.
    """
    problem = to_score(task, customers)
    player = _player(agent, problem, deterministic, progress)
    fit = player.solution if isinstance(player, ByLearnedValues) and agent == "adp" else None
    reference = reference_to_score(problem, progress, fit) if against is None else _learned_reference(against, problem)
    ((result, returns, _),) = measure_held_out([player], progress)

    share, stderr = result.value / reference.value, result.stderr
    if returns is not None and reference.by_draw is not None:  # a rich draw raises the reference as well
        stderr = estimate(returns - share * reference.by_draw).stderr
    if name := problem.unchanged_task:
        fixed, other = baselines()[name].fixed, None
    else:
        fixed = measure_held_out([make_agent("fixed", problem)])[0].evaluation.value
        other = problem.market.customers_text if problem.task or problem.market.has_other_customers else None
    gap = reference.value - fixed
    return Score(
        task=label_of(task),
        share=share,
        gap_closed=(result.value - fixed) / gap if gap > 1e-9 * reference.value else None,
        value=result.value,
        stderr=stderr,
        method=result.method,
        share_stderr=stderr / reference.value,
        customers=other,
        reference_kind=reference.kind,
    )


def to_score(task: Any, customers: Any = None) -> Problem:
    is_a_mere_word = isinstance(task, str) and not (task in PRESETS or Path(task).suffix or Path(task).exists())
    return resolve(task_id(task) if is_a_mere_word else task, customers=customers)._replace(is_scored=True)


def label_of(task: Any, unnamed: str = "market") -> str:
    return id_of(task) or (fspath(task) if isinstance(task, str | PathLike) else unnamed)


def measure_for_a_score(agent: Any, market: Market) -> Measured:
    """For those who have the reference already."""
    return measure_held_out([_player(agent, to_score(market), deterministic=True, progress=False)])[0]


def _player(agent: Any, problem: Problem, deterministic: bool, progress: bool) -> Agent:
    player = make_agent(agent, problem, deterministic=deterministic, progress=progress)
    if problem.task and isinstance(player, PolicyAgent) and player is not agent and not player.needs.is_ours:
        _require_the_tasks_forms(player, TASKS[problem.task])
    return player


def _learned_reference(against: Any, problem: Problem) -> Reference:
    if problem.unchanged_task:
        raise InputError("a task's reference is the same for everyone, so it takes no against")
    is_a_solution = isinstance(against, ApproximateSolution) or str(against).lower().endswith(".npz")
    if not (is_a_solution and isinstance(learned := make_agent(against, problem), ByLearnedValues)):
        raise InputError(f"against must be an ApproximateSolution of this market, or its file; not {brief(against)}")
    return Reference(BEST_KNOWN, learned.solution.value).for_shares()


def _require_the_tasks_forms(player: PolicyAgent, task: Task) -> None:
    used = player.origin.interface
    is_discrete = used.action in ("ranking", "index")  # which cannot be mistaken for the task's, as prices can
    require_forms(player.name, (used.action, used.observation), None if is_discrete else task.action, task.observation)
    if is_discrete:
        caution = f"{player.name} gives the action {used.action}, where the task's protocol has {task.action}"
        warnings.warn(f"{caution}. Its share is true, but does not compare with others'.", InputWarning, 4)
