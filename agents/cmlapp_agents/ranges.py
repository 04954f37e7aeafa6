"""What an agent may earn in a market that is only estimated."""

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.factory import make_agent
from cmlapp_agents.rollouts import affordable_repeats, episode_returns, episode_work
from cmlapp_agents.rules.rule import RuleAgent
from cmlapp_gym.kernels.model import Floats

_WORK = 2e8


def middle_90(values: Floats) -> tuple[float, float]:
    low, high = np.quantile(values, [0.05, 0.95]).tolist()
    return low, high


def plausible_range(agent: Agent, progress: bool = False) -> tuple[float, float]:
    """The middle 90% of its expected profit over the markets that the spreads allow, while it goes by the means."""
    market = agent.market.replace(draw="hidden")
    if isinstance(agent, RuleAgent):
        player: Agent = RuleAgent(agent.name, market, agent.rule, None if agent.deterministic else 0)
    else:
        player = make_agent(agent, market)
    repeats = (
        affordable_repeats(market)
        if agent.market.horizon > 1 and (market.counts_matter or not agent.deterministic)
        else 1
    )
    draws = int(np.clip(_WORK / repeats / episode_work(market), 40, 2000))
    return middle_90(episode_returns(player, draws, 0, progress=progress, repeats=repeats))
