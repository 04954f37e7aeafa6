"""By conversion times profit."""

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.held import sorted_by
from cmlapp_gym import Market
from cmlapp_gym.market.support import Support

SUPPORT = Support("quality", remade=True)


def make(market: Market, options: Options) -> Agent:
    return CompiledAgent("quality", market, sorted_by(market, lambda alone: alone.conversion * alone.profit))
