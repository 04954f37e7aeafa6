"""What an agent may earn in a market that is only estimated."""

import math

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.episodes.rollouts import episode_returns, episode_work
from cmlapp_agents.evaluation.method import affordable_repeats
from cmlapp_agents.factory import make_agent
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.estimated import plausible_influences
from cmlapp_gym.runtime.work import SECOND

_WORK = 0.1 * SECOND  # for each agent of a comparison
_SAMPLED = 120


def middle_90(values: Floats) -> tuple[float, float]:
    low, high = np.quantile(values, [0.05, 0.95]).tolist()
    return low, high


def plausible_range(agent: Agent, progress: bool = False) -> tuple[float, float]:
    """The middle 90% of its expected profit over the markets that the spreads allow, while it goes by the means."""
    if agent.market.segments:
        return middle_90(_in_sampled_markets(agent))
    market, influences = agent.market.replace(draw="hidden"), plausible_influences(agent.market)
    luck_matters = market.horizon > 1 and (market.counts_matter or not agent.deterministic)
    repeats = affordable_repeats(agent) if luck_matters else 1
    draws = math.ceil(np.clip(_WORK / repeats / episode_work(market), 40, 2000) / len(influences))
    players = (_playing_in(market.replace(influence=influence), agent) for influence in influences)
    returns = [
        episode_returns(player, draws, seed, progress=progress, repeats=repeats) for seed, player in enumerate(players)
    ]
    return middle_90(np.concatenate(returns))


def _in_sampled_markets(agent: Agent) -> Floats:
    """Episodes draw no segments' values, so these markets are made one by one."""
    market, influences = agent.market, plausible_influences(agent.market)
    episodes = max(1, int(_WORK / _SAMPLED / episode_work(market)))
    sampled = (market.sample(seed).replace(influence=influences[seed % len(influences)]) for seed in range(_SAMPLED))
    return np.array([episode_returns(_playing_in(truth, agent), episodes, 0).mean() for truth in sampled])


def _playing_in(market: Market, agent: Agent) -> Agent:
    if isinstance(agent, CompiledAgent):  # which stays compiled
        return agent.misled(market)
    return make_agent(agent, market)
