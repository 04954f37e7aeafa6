"""One order of products, held for the whole horizon. The first c in stock are shown."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cmlapp_agents.strategies.strategy import View, fill_up
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.model import Model, Scratch
from cmlapp_gym.market.fields.segment_tables import mean_by_share
from cmlapp_gym.solvers.held.mean_path import show_in_order


class Held(NamedTuple):
    orders: Indices  # with N for a gap; a row for each segment that is seen, or one for all
    keeps_sold_out: bool = False

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        order = self.orders[min(view.segment, len(self.orders) - 1)]
        slot = show_in_order(model, view.rules, view.downloads, order, self.keeps_sold_out, ranking)
        fill_up(model, view, ranking, slot)
        return model.horizon


def holding(market: Market, order: Ints) -> Held:
    """Where the slots must be filled and products may be passed over, the others follow by their margins."""
    orders = order.reshape(market.audience.displays, order.size // market.audience.displays)
    if market.allowed.exactly and _passes_over(market):
        rest = np.argsort(-market.model.margin[:-1], kind="stable")
        orders = np.array([np.append(row[row < market.n_products], rest[~np.isin(rest, row)]) for row in orders])
    return Held(orders.astype(np.uint32))


def sorted_by(market: Market, score: Callable[[Market], Floats]) -> Held:
    """By each segment's own scores if personalised, or else by their mean."""
    scores = np.array([score(alone) for alone in market.segment_markets])
    if not market.personalised:
        scores = mean_by_share(market.audience.shares, scores)[None]
    best = np.argsort(-scores, kind="stable")[:, : None if _passes_over(market) else market.capacity]
    wanted = (np.take_along_axis(scores, best, axis=1) > 0) | market.allowed.exactly
    return holding(market, np.where(wanted, best, market.n_products))


def _passes_over(market: Market) -> bool:
    return market.has_stock or market.allowed.has_rules
