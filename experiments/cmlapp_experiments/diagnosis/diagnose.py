"""Show where an agent loses: exactly if that can be had, and otherwise by Monte Carlo."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

from cmlapp_agents import Agent, make_agent
from cmlapp_agents.built_in import support_of
from cmlapp_agents.episodes.rollouts import affordable_repeats, is_judged_by_draw
from cmlapp_agents.evaluation.by_regret import work_of_a_table
from cmlapp_agents.evaluation.evaluate import episodes_to_compare
from cmlapp_agents.evaluation.exact import UnrepeatableError, Watched, is_quickly_exact, no_exact_value
from cmlapp_agents.evaluation.rehearsal import check_for_memory
from cmlapp_agents.policies.critic import Critic, own_critic, users_critic
from cmlapp_agents.policies.policy import PolicyAgent
from cmlapp_experiments.diagnosis import summary
from cmlapp_experiments.diagnosis.exact import exact_findings
from cmlapp_experiments.diagnosis.findings import Findings
from cmlapp_experiments.diagnosis.page import diagnosis_report
from cmlapp_experiments.diagnosis.sampled import findings_against, findings_by_regret
from cmlapp_experiments.report.writing import write_report
from cmlapp_gym import InputError, InputWarning, Market, TooLargeError, checks
from cmlapp_gym.envs.interface import Interface
from cmlapp_gym.market.problem import Problem, resolve
from cmlapp_gym.runtime.memory import free_memory, require_memory
from cmlapp_gym.runtime.work import SECOND
from cmlapp_gym.solvers.exact.state_space import TABLE_WORK, StateSpace

_WORK_TO_SOLVE = 10 * SECOND  # with the whole table kept, if the memory allows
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

    In a market too large to solve, the agent is compared with the planner, or with the learner if anything is hidden.
    """
    problem = resolve(market, customers=customers, action=action, observation=observation)
    market, seed = problem.market, checks.seed_value(seed)
    if exact and episodes is not None:
        raise InputError("ask for an exact diagnosis or for a number of episodes, not both")
    _require_room(market, bool(exact))
    count = 0 if exact else episodes_to_compare(market, episodes)
    player = make_agent(agent, problem, deterministic=deterministic, progress=progress)
    judge = None if critic is None else users_critic(critic, _interface_of(player, problem))

    wants_exact = exact or (exact is None and episodes is None and _is_affordable(player))
    watched = Watched(player, check_for_memory(player) if wants_exact else check_for_memory(player, count))
    findings = _exactly(player, watched, judge, progress, insists=bool(exact)) if wants_exact else None
    if findings is None:
        repeats = affordable_repeats(player) if episodes is None and is_judged_by_draw(market) else 1
        findings = _by_monte_carlo(player, count, repeats, seed, progress)
        if judge:
            warnings.warn(
                "the critic is left out: Monte Carlo gives no true values to hold it against", InputWarning, 2
            )
    return Diagnosis(**vars(findings))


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


def _is_affordable(agent: Agent) -> bool:
    return is_quickly_exact(agent) and work_of_a_table(agent.market) <= _WORK_TO_SOLVE


def _exactly(agent: Agent, watched: Watched, critic: Critic | None, progress: bool, insists: bool) -> Findings | None:
    if agent.needs.has_exact_value:
        with suppress(UnrepeatableError, *() if insists else (TooLargeError,)):
            return exact_findings(agent, watched, critic or own_critic(agent), progress)
    if insists:
        raise no_exact_value(agent)
    return None


def _by_monte_carlo(agent: Agent, episodes: int, repeats: int, seed: int, progress: bool) -> Findings:
    market = agent.market
    if work_of_a_table(market) <= (TABLE_WORK if market.shows_draw else _WORK_TO_SOLVE):
        with suppress(TooLargeError):  # for the memory that is free
            return findings_by_regret(agent, episodes, repeats, seed, progress)
    name = "learner" if market.hides_draw else "planner"
    if support_of("planner").obstacle(market) and market.counts_matter and not market.hides_draw:
        name = "greedy"
    return findings_against(make_agent(name, market, progress=progress), agent, episodes, repeats, seed, progress)
