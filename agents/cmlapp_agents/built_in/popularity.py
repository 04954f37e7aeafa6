"""By download count, down the screen."""

from typing import NamedTuple

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.rules.rule import RuleAgent, View
from cmlapp_gym import Market
from cmlapp_gym.kernels.model import Indices, Ints, Model, Scratch, in_stock
from cmlapp_gym.kernels.selection import promote

FOR_ANY_DRAW = True


class Popularity(NamedTuple):
    slots: Ints  # (c,) down the screen

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        for product in range(len(view.downloads)):
            scratch.score[product] = (
                view.downloads[product] if in_stock(model, product, view.downloads[product]) else -1
            )
        shown = promote(scratch.score, scratch.order, len(ranking), -np.inf if model.exactly else -1.0)
        for place in range(len(ranking)):
            ranking[self.slots[place]] = scratch.order[place] if place < shown else len(model.appeal)
        return model.horizon


def make(market: Market, options: Options) -> Agent:
    return RuleAgent("popularity", market, Popularity(np.argsort(market.positions)))
