"""By download count, down the screen."""

from typing import NamedTuple

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.rules.rule import RuleAgent, View
from cmlapp_gym import Market
from cmlapp_gym.kernels.allowed import select
from cmlapp_gym.kernels.arrays import Indices, Ints
from cmlapp_gym.kernels.model import Model, Scratch, in_stock
from cmlapp_gym.market.support import Support

SUPPORT = Support("popularity")


class Popularity(NamedTuple):
    slots: Ints  # (c,) down the screen

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        for product, count in enumerate(view.downloads):
            scratch.score[product] = count + 1 if in_stock(model, product, count) else 0
        shown = select(model.allowed, scratch.score, scratch.order)
        for place in range(len(ranking)):
            ranking[self.slots[place]] = scratch.order[place] if place < shown else len(model.appeal)
        return model.horizon


def make(market: Market, options: Options) -> Agent:
    return RuleAgent("popularity", market, Popularity(np.argsort(market.positions)))
