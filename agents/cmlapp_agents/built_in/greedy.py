"""The one-step optimum for each customer."""

from typing import NamedTuple

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.rules.rule import RuleAgent, View, show_best
from cmlapp_gym import Market
from cmlapp_gym.kernels.model import Indices, Model, Scratch


class Greedy(NamedTuple):
    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        show_best(model, view.attraction, model.margin, scratch, ranking)
        return model.horizon


def make(market: Market, options: Options) -> Agent:
    return RuleAgent("greedy", market, Greedy())
