"""Diagnose against learned values, without trusting them.

Let H(t) be the profit if the agent plays the first t steps, and the learned policy plays the rest. The loss in a stage
is the fall of H across it, so the stages add up to the gap between the two policies. The network only takes the luck
out of those profits, as in ``solvers/adp/earnings.py``. Its errors add noise, and no bias.
"""

import numpy as np

from cmlapp_agents import Agent
from cmlapp_agents.built_in.adp import ByLearnedValues
from cmlapp_agents.episodes.estimates import estimate
from cmlapp_agents.episodes.rollouts import Purpose, generator_for
from cmlapp_agents.evaluation.by_regret import decisions_of, states_of
from cmlapp_experiments.diagnosis.findings import LEARNED, Findings, Stage
from cmlapp_experiments.diagnosis.habits import Slips, costliest_habits, slips_among
from cmlapp_experiments.diagnosis.sampled import side_by_side
from cmlapp_gym import Market
from cmlapp_gym.solvers.adp.earnings import earnings_from
from cmlapp_gym.solvers.adp.outlook import Outlook
from cmlapp_gym.solvers.blocks import even_edges
from cmlapp_gym.solvers.with_bonus import has_only_other_attractions

_STAGES = 10
_PRODUCTS_TIMES_STEPS = 1_200_000  # in all the agent's episodes: 500 for twenty products over 120 customers
_FEWEST_EPISODES, _MOST_EPISODES = 50, 4000
_COST_OF_A_SEARCH = 4  # among displays, as against a sort


def usual_episodes(market: Market) -> int:
    cost = market.n_products * market.horizon * (1 if has_only_other_attractions(market) else _COST_OF_A_SEARCH)
    return int(np.clip(_PRODUCTS_TIMES_STEPS // cost, _FEWEST_EPISODES, _MOST_EPISODES))


def findings_by_handing_over(
    learned: ByLearnedValues, agent: Agent, episodes: int, seed: int, progress: bool
) -> Findings:
    market, network, rng = agent.market, learned.solution.network, generator_for(seed, Purpose.PLANNING)
    edges = even_edges(market.horizon, _STAGES)
    earned = np.zeros((episodes, len(edges) - 1))  # by the agent, in each stage
    taken_over = np.zeros((episodes, len(edges)))  # what the learned policy earns from each edge on
    studied = min(episodes, 4 * usual_episodes(market))  # their slips are kept, which takes memory
    slips = list[Slips]()
    for decisions in decisions_of(agent, episodes, seed, 1, progress):
        episode, stage = decisions.episode, np.searchsorted(edges, decisions.steps, side="right") - 1
        states = states_of(market, decisions.downloads, decisions.steps, decisions.misses, decisions.segments)
        outlook, unseen = Outlook(network, states), states._replace(segments=None)
        found, backup = slips_among(outlook, episode, decisions.ranking)
        if market.personalised:  # who arrives is luck too
            for_anyone = Outlook(network, unseen)
            backup = for_anyone.back_up(for_anyone.best_rankings()).value
        np.add.at(earned, (episode, stage), backup - found.seeming_loss - outlook.value_after(decisions.outcome))
        opens = decisions.steps == edges[stage]
        taken_over[episode[opens], stage[opens]] = earnings_from(network, unseen.among(opens), rng)
        slips.append(found.among((episode < studied) & (found.moved > 0)))

    losses = taken_over[:, :-1] - earned - taken_over[:, 1:]
    by_stage, result = list(map(estimate, losses.T)), estimate(earned.sum(axis=1))
    return Findings(
        **side_by_side(learned, agent, episodes, 1, seed, progress)[0],
        value=result.value,
        stderr=result.stderr,
        optimum=None,
        against=LEARNED,
        loss_by_step=np.repeat([each.value for each in by_stage] / np.diff(edges), np.diff(edges)),
        loss_stderr=estimate(losses.sum(axis=1)).stderr,
        stages=tuple(
            Stage(first, stop - 1, each.value, each.stderr)
            for first, stop, each in zip(edges[:-1].tolist(), edges[1:].tolist(), by_stage, strict=True)
        ),
        mistakes=costliest_habits(learned.solution, slips, studied, rng),
    )
