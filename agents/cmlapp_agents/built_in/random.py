"""A uniformly random full display for each customer."""

from typing import NamedTuple

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.rules.rule import RuleAgent, View
from cmlapp_gym import Market
from cmlapp_gym.kernels.model import Indices, Model, Scratch
from cmlapp_gym.kernels.one_step import write_ranking
from cmlapp_gym.kernels.streams import STRIDE, scramble, two_uniforms


class Shuffle(NamedTuple):
    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        order, counter = scratch.order, scramble(~view.stream)  # apart from the customers' numbers
        for place in range(len(ranking)):
            counter += STRIDE
            other = place + int(two_uniforms(counter)[0] * (len(order) - place))
            order[place], order[other] = order[other], order[place]
        write_ranking(order, len(ranking), ranking)
        return view.step + 1


def make(market: Market, options: Options) -> Agent:
    return RuleAgent("random", market, Shuffle(), options.seed)
