"""What an agent earns: exactly where that is quick, and otherwise by Monte Carlo."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from cmlapp_agents.agent import Agent
from cmlapp_agents.episodes.estimates import EXACT, Evaluation, estimate
from cmlapp_agents.episodes.rollouts import episode_returns
from cmlapp_agents.evaluation.by_regret import optima_and_regrets
from cmlapp_agents.evaluation.exact import exact_value, no_exact_value
from cmlapp_agents.evaluation.method import Aim, episodes_to_compare, method_for
from cmlapp_agents.evaluation.rehearsal import check_for_memory
from cmlapp_agents.factory import make_agent
from cmlapp_gym import InputError, TooLargeError, checks, solve_dp
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.solvers.exact.solution import evaluable_states


class Measured(NamedTuple):
    evaluation: Evaluation
    returns: Floats | None = None  # of each episode, if it was by Monte Carlo
    optima: Floats | None = None  # of each episode, if the returns were by regret


def evaluate(
    agent: Any,
    market: Any,
    *,
    customers: Any = None,
    action: str | None = None,
    observation: str | None = None,
    deterministic: bool = True,
    exact: bool | None = None,
    episodes: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Evaluation:
    """The expected profit of ``agent`` in ``market``, which like the forms are as for ``make_agent``.

    ``customers`` says how customers really choose: a function, or a built-in's name or dict. The built-in agents go on
    believing the market.

    ``exact=True`` goes over every state, for an agent that is deterministic or tells its chances. ``episodes``
    runs Monte Carlo; under one ``seed``, all agents meet the same customers, and drawn markets. With neither, the
    result is exact if that takes seconds, and ``method`` says which it was. Where the market can be solved, an
    episode counts as the optimum less the regret of each display in it. That has the mean of its profit, with far less
    noise, and never passes the optimum.
    """
    problem = resolve(market, customers=customers, action=action, observation=observation)
    market, seed = problem.market, checks.seed_value(seed)
    if exact and episodes is not None:
        raise InputError("ask for an exact value or for a number of episodes, not both")
    wants_exact = exact or (exact is None and episodes is None)
    if (
        wants_exact
        and isinstance(agent, str)
        and agent == "optimal"
        and not (market.shows_draw or market.has_other_customers)
    ):
        # Its value needs no table of displays.
        return Evaluation(solve_dp(market, progress=progress).value, 0.0, EXACT)
    build = partial(make_agent, agent, problem, deterministic=deterministic, progress=progress)
    if not exact:
        episodes_to_compare(market, episodes)  # to refuse before an agent is built
        return measure([build()], episodes, seed, progress, may_choose=wants_exact)[0].evaluation
    evaluable_states(market)
    player = build()
    if (value := exact_value(player, check_for_memory(player), progress)) is None:
        raise no_exact_value(player)
    return Evaluation(value, 0.0, EXACT)


def measure(
    agents: Sequence[Agent], episodes: int | None, seed: int, progress: bool, *, may_choose: bool, aim: Aim = Aim.VALUE
) -> list[Measured]:
    """For agents of one market, as ``method_for`` says. Those that get Monte Carlo meet the same episodes."""
    episodes = episodes_to_compare(agents[0].market, episodes)
    results, rest = dict[int, Measured](), dict[int, tuple[Agent, int]]()
    for index, agent in enumerate(agents):
        rehearsal = check_for_memory(agent, episodes)
        method = method_for(agent, episodes, may_choose=may_choose, aim=aim)
        if method.exactly and (value := exact_value(agent, rehearsal, progress)) is not None:
            results[index] = Measured(Evaluation(value, 0.0, EXACT))
        else:
            rest[index] = agent, method.repeats

    if rest and method.by_regret:  # which goes by the market alone
        with suppress(TooLargeError):  # for the memory that is free
            optima, regrets = optima_and_regrets(list(rest.values()), episodes, seed, progress)
            for index, returns in zip(rest, optima - regrets, strict=True):
                results[index] = Measured(estimate(returns), returns, optima)
    for index in sorted(rest.keys() - results.keys()):
        agent, repeats = rest[index]
        returns = episode_returns(agent, episodes, seed, progress=progress, repeats=repeats)
        results[index] = Measured(estimate(returns), returns)
    return [results[index] for index in range(len(agents))]
