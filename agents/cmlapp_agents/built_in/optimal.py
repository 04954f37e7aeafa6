"""The exact solver's display, looked up."""

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.strategies.lookup import Solved
from cmlapp_gym import Market
from cmlapp_gym.solvers.exact import state_space

SUPPORT = state_space.SUPPORT._replace(remade=True)


def make(market: Market, options: Options) -> Agent:
    return Solved("optimal", market, options.progress)
