"""Greedy's first display, for ever."""

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.rules.held import holding
from cmlapp_agents.rules.rule import RuleAgent
from cmlapp_gym import Market, best_display


def make(market: Market, options: Options) -> Agent:
    return RuleAgent("static", market, holding(market, best_display(market).ranking))
