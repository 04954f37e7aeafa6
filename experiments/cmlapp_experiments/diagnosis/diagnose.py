"""Show where an agent loses: exactly if that can be had, and otherwise by Monte Carlo."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from cmlapp_agents import Agent, make_agent
from cmlapp_agents.built_in.adp import ByLearnedValues
from cmlapp_agents.evaluation.exact import UnrepeatableError, Watched, no_exact_value
from cmlapp_agents.evaluation.method import Aim, episodes_to_compare, method_for
from cmlapp_agents.evaluation.reference import best_agent
from cmlapp_agents.evaluation.rehearsal import Rehearsal, check_for_memory
from cmlapp_agents.policies.critic import Critic, own_critic, users_critic
from cmlapp_agents.policies.policy import PolicyAgent
from cmlapp_experiments.diagnosis import summary
from cmlapp_experiments.diagnosis.exact import exact_findings
from cmlapp_experiments.diagnosis.findings import Findings
from cmlapp_experiments.diagnosis.handing_over import findings_by_handing_over, usual_episodes
from cmlapp_experiments.diagnosis.page import diagnosis_report
from cmlapp_experiments.diagnosis.sampled import findings_against, findings_by_regret
from cmlapp_experiments.report.writing import write_report
from cmlapp_gym import InputError, InputWarning, Market, TooLargeError, checks
from cmlapp_gym.envs.interface import Interface
from cmlapp_gym.market.problem import Problem, resolve
from cmlapp_gym.runtime.memory import free_memory, require_memory
from cmlapp_gym.solvers.exact.state_space import StateSpace

_ARRAYS_BY_STEP = 8  # of (T, N), at the peak


class Diagnosis(Findings):
    """Where an agent loses. ``str`` of it says so in a sentence."""

    def save(self, out: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the report into the folder ``out``, and return the path of its page."""
        return write_report(diagnosis_report(self, Path(out)), Path(out), overwrite)

    def __str__(self) -> str:
        return summary.finding(self)


def diagnose(
    agent: Any,
    market: Any,
    *,
    against: Any = None,
    customers: Any = None,
    action: str | None = None,
    observation: str | None = None,
    deterministic: bool = True,
    critic: Callable[[Any], Any] | None = None,
    exact: bool | None = None,
    episodes: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Diagnosis:
    """Split the optimum less an agent's value into what each step and each state loses.

    The arguments are as for ``evaluate``. An SB3 model's critic is held against the policy's true values. For any
    other, give ``critic``: a function from a batch of the agent's observations to the profit that it expects from each.

    In a market too large to solve, the agent is held against our best: `adp` where its values ship, the learner if
    anything is hidden, and otherwise the planner. ``against`` names another in any market: an agent, an
    ``ApproximateSolution``, or "adp", which fits one. Only learned values give the loss by stage, and the mistakes.
    """
    problem = resolve(market, customers=customers, action=action, observation=observation)
    market, seed = problem.market, checks.seed_value(seed)
    if exact and episodes is not None:
        raise InputError("ask for an exact diagnosis or for a number of episodes, not both")
    if exact and against is not None:
        raise InputError("an exact diagnosis is against the optimum, so leave out either exact or against")
    _require_room(market, bool(exact))
    count = None if exact else episodes_to_compare(market, episodes)
    player = make_agent(agent, problem, deterministic=deterministic, progress=progress)
    judge = None if critic is None else users_critic(critic, _interface_of(player, problem))

    if count is None:
        findings = _exactly(player, check_for_memory(player), judge, progress)
        if findings is None:
            raise no_exact_value(player)
    else:
        rival = None if against is None else make_agent(against, problem, seed=seed, progress=progress)
        may_choose = exact is None and episodes is None
        findings = _as_affordable(player, rival, judge, count, may_choose, seed, progress)
    return Diagnosis(**vars(findings))


def _as_affordable(
    agent: Agent, rival: Agent | None, critic: Critic | None, episodes: int, may_choose: bool, seed: int, progress: bool
) -> Findings:
    rehearsal = check_for_memory(agent, episodes)
    method = method_for(agent, episodes, may_choose=may_choose, aim=Aim.DIAGNOSIS)
    with suppress(TooLargeError):  # here and below, for the memory that is free
        if not rival and method.exactly and (findings := _exactly(agent, rehearsal, critic, progress)):
            return findings
    if critic:
        warnings.warn("the critic is left out: Monte Carlo gives no true values to hold it against", InputWarning, 3)
    with suppress(TooLargeError):
        if not rival and method.by_regret:
            return findings_by_regret(agent, episodes, method.repeats, seed, progress)
    rival = rival or make_agent(best_agent(agent.market), agent.market, progress=progress)
    if isinstance(rival, ByLearnedValues):
        episodes = usual_episodes(agent.market) if may_choose else episodes
        return findings_by_handing_over(rival, agent, episodes, seed, progress)
    check_for_memory(rival, episodes)
    return findings_against(rival, agent, episodes, method.repeats, seed, progress)


def _require_room(market: Market, exact: bool) -> None:
    if exact:
        StateSpace(market, for_optimum=True).require_room(True, "Give episodes, or a shorter horizon.")
    of_a_step = 8 * _ARRAYS_BY_STEP * market.n_products
    what = f"the exposure of {market.n_products:,} products at each of {market.horizon:,} steps"
    require_memory(of_a_step * market.horizon, what, f"A horizon of {int(free_memory() / of_a_step):,} would fit.")


def _interface_of(agent: Agent, problem: Problem) -> Interface:
    """That in which a user's critic sees the states."""
    if isinstance(agent, PolicyAgent) and not problem.observation:
        return agent.origin.interface
    return Interface(agent.market, "ranking", problem.forms_of_an_environment()["observation"])


def _exactly(agent: Agent, rehearsal: Rehearsal | None, critic: Critic | None, progress: bool) -> Findings | None:
    """None if the agent has no exact value, or proves to keep a memory."""
    with suppress(UnrepeatableError):
        if agent.needs.has_exact_value:
            return exact_findings(agent, Watched(agent, rehearsal), critic or own_critic(agent), progress)
    return None
