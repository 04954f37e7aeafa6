"""One order of products, held for the whole horizon. The first c in stock are shown."""

from typing import NamedTuple

import numpy as np

from cmlapp_agents.rules.rule import View, fill_up
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.model import Model, Scratch, in_stock


class Held(NamedTuple):
    order: Indices  # with N for a gap
    keeps_sold_out: bool = False

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        filled = 0
        for product in self.order:
            if filled == len(ranking):
                break
            if product == len(model.appeal) or self.keeps_sold_out or in_stock(model, product, view.downloads[product]):
                ranking[filled], filled = product, filled + 1
        fill_up(model, view, ranking, filled)
        return model.horizon


def holding(market: Market, order: Ints) -> Held:
    """Where the slots must be filled and products run out, the others follow by their margins."""
    if market.allowed.exactly and market.has_stock:
        rest = np.argsort(-market.model.margin[:-1], kind="stable")
        order = np.append(order[order < market.n_products], rest[~np.isin(rest, order)])
    return Held(order.astype(np.uint32))


def sorted_by(market: Market, scores: Floats) -> Held:
    best = np.argsort(-scores, kind="stable")[: None if market.has_stock else market.capacity]
    return holding(market, best[(scores[best] > 0) | (market.allowed.exactly)])
