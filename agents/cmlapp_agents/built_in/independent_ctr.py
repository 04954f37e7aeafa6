"""By appeal times conversion times profit, as if products did not compete for clicks."""

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.held import sorted_by
from cmlapp_gym import Market
from cmlapp_gym.market.support import Support

SUPPORT = Support("independent-ctr", remade=True)


def make(market: Market, options: Options) -> Agent:
    return CompiledAgent(
        "independent-ctr", market, sorted_by(market, lambda alone: alone.appeal * alone.conversion * alone.profit)
    )
