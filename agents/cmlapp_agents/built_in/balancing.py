"""Inventory balancing: greedy, with each profit scaled by 1 − exp(−the share of its stock that is left)."""

import math
from typing import NamedTuple

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.strategy import View, fill_rewards, show_best
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Indices
from cmlapp_gym.kernels.model import Model, Scratch
from cmlapp_gym.market.support import Support, Trait

SUPPORT = Support("balancing", meant_for=Trait.SCARCE_STOCK)


class Balancing(NamedTuple):
    stock: Floats  # (N,) at the start, and at least 1

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        due = fill_rewards(self, model, view, scratch.reward)
        show_best(model, view, scratch.reward, scratch, ranking)
        return due

    def fill_rewards(self, model: Model, view: View, reward: Floats) -> int:
        for product, stock in enumerate(self.stock):
            left = max(0.0, 1 - (view.downloads[product] - model.downloads[product]) / stock)
            reward[product] = -math.expm1(-left) * model.margin[product]
        return model.horizon


def make(market: Market, options: Options) -> Agent:
    return CompiledAgent("balancing", market, Balancing(market.stock.clip(1)))
