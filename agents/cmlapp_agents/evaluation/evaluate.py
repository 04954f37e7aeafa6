"""What an agent earns: exactly where that is quick, and otherwise by Monte Carlo."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.episodes.estimates import EXACT, Evaluation, estimate
from cmlapp_agents.episodes.rollouts import affordable_repeats, checked_episodes, episode_returns, is_judged_by_draw
from cmlapp_agents.factory import make_agent
from cmlapp_agents.policies.function import FunctionAgent
from cmlapp_agents.rules.rule import RuleAgent
from cmlapp_gym import InputError, Market, solve_dp
from cmlapp_gym.fields import checks
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.states import States
from cmlapp_gym.runtime.work import SECOND
from cmlapp_gym.solvers.exact.solution import evaluable_states, policy_value
from cmlapp_gym.solvers.exact.state_space import StateSpace


class _NotDeterministicError(InputError):
    pass


def evaluate(
    agent: Any,
    market: Any,
    *,
    action: str | None = None,
    observation: str | None = None,
    exact: bool | None = None,
    episodes: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Evaluation:
    """The expected profit of ``agent`` in ``market``, which like the two forms are as for ``make_agent``.

    ``exact=True`` runs backward induction over every state, for a deterministic agent. ``episodes``
    runs Monte Carlo; under one ``seed``, all agents meet the same customers, and drawn markets. With neither, the
    result is exact if that takes seconds, and ``method`` says which it was.
    """
    market, seed = Market.load(market), checks.seed_value(seed)
    if exact and episodes is not None:
        raise InputError("ask for an exact value or for a number of episodes, not both")
    wants_exact = exact or (exact is None and episodes is None)
    if wants_exact and isinstance(agent, str) and agent == "optimal" and not market.family.tells:
        # Its value needs no table of displays.
        return Evaluation(solve_dp(market, progress=progress).value, 0.0, EXACT)
    build = partial(make_agent, agent, market, action=action, observation=observation, progress=progress)
    if exact:
        evaluable_states(market)  # refuse before an agent is built
        return _exactly(build(), progress)
    episodes = episodes_to_compare(market, episodes)
    return score(build(), wants_exact, episodes, seed, progress)[0]


def score(
    agent: Agent, prefer_exact: bool, episodes: int, seed: int, progress: bool
) -> tuple[Evaluation, Floats | None]:
    """The evaluation, and each episode's return if it was by Monte Carlo."""
    if prefer_exact and _is_quickly_exact(agent):
        with suppress(_NotDeterministicError):
            return _exactly(agent, progress), None
    repeats = affordable_repeats(agent.market) if prefer_exact and is_judged_by_draw(agent.market) else 1
    returns = episode_returns(agent, episodes, seed, progress=progress, repeats=repeats)
    return estimate(returns), returns


def episodes_to_compare(market: Market, episodes: int | None) -> int:
    episodes = checked_episodes(market, episodes)
    if episodes < 2:
        raise InputError("episodes is 1, but a standard error needs at least 2")
    return episodes


def _is_quickly_exact(agent: Agent) -> bool:
    """Asking Python costs far more than a backup, so those budgets are smaller. Each comes to a few seconds."""
    if isinstance(agent, RuleAgent):
        most_work = 0.4 * SECOND
    else:
        most_work = SECOND * (0.002 if isinstance(agent, FunctionAgent) and not agent.batched else 0.12)
    return agent.deterministic and StateSpace(agent.market, for_optimum=False).work <= most_work


def _exactly(agent: Agent, progress: bool) -> Evaluation:
    compiled = isinstance(agent, RuleAgent)
    refusal = (
        f"{agent.name} is {'recurrent' if agent.recurrent else 'not deterministic'}, so it has no exact evaluation."
    )
    refusal += " Give a number of episodes."
    if not agent.deterministic:
        raise _NotDeterministicError(refusal)

    def policy(states: States) -> Ints:
        rankings = agent.rankings(states)
        # A user's agent may draw random numbers without saying so, and would get a wrong "exact" value.
        if not compiled:
            sample = np.arange(32) * len(rankings) // 32
            changed = len(set(sample[(agent.rankings(states.among(sample)) != rankings[sample]).any(axis=1)]))
            # A network rounds otherwise in a batch of another size, which may tip a rare tie.
            if changed and (changed > 1 or len(rankings) < 32 or (agent.rankings(states) != rankings).any()):
                raise _NotDeterministicError(refusal)
        return rankings

    return Evaluation(policy_value(agent.market, policy, parallel=compiled, progress=progress), 0.0, EXACT)
