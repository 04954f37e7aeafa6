"""By download count, down the screen."""

from typing import NamedTuple

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.strategy import View
from cmlapp_gym import Market
from cmlapp_gym.kernels.allowed import select
from cmlapp_gym.kernels.arrays import Indices, Ints
from cmlapp_gym.kernels.house_rules import free_slot, is_pinned
from cmlapp_gym.kernels.model import Model, Scratch, in_stock
from cmlapp_gym.market.support import Support

SUPPORT = Support("popularity")


class Popularity(NamedTuple):
    slots: Ints  # (c,) down the screen

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        for product, count in enumerate(view.downloads):
            scratch.score[product] = count + 1 if in_stock(model, product, count) else 0
        shown, place = select(model.allowed, view.rules, scratch.score, scratch.order), free_slot(view.rules, 0)
        for slot in self.slots:
            if is_pinned(view.rules, slot):
                ranking[slot] = scratch.order[slot]
            else:
                ranking[slot] = scratch.order[place] if place < shown else len(model.appeal)
                place = free_slot(view.rules, place + 1)
        return model.horizon


def make(market: Market, options: Options) -> Agent:
    return CompiledAgent("popularity", market, Popularity(np.argsort(market.positions)))
