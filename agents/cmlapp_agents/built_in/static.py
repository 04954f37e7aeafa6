"""Greedy's first display, for ever: even what has sold out."""

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.held import Held
from cmlapp_gym import Market
from cmlapp_gym.market.support import Support
from cmlapp_gym.solvers.one_step import greedy_actions

SUPPORT = Support("static", remade=True)


def make(market: Market, options: Options) -> Agent:
    return CompiledAgent("static", market, Held(greedy_actions(market).astype(np.uint32), keeps_sold_out=True))
