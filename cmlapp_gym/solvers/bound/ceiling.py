"""The simple bound: give each product, at every step, whichever of its possible counts suits the seller.

After t customers, each count lies between its start and its start plus t. The best one-step profit under that freedom
bounds the step, and the sum bounds every policy. Long horizons go in blocks, each bounded by its last step.
"""

from itertools import pairwise

import numpy as np

from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.runtime.work import ARRAY_ENTRY, SECOND
from cmlapp_gym.solvers.blocks import block_edges
from cmlapp_gym.solvers.shortlist import solve_one_step

_WORK = 0.04 * SECOND  # every bound begins with it, at any size


def ceiling(market: Market, first_step: int = 0) -> float:
    """A bound on the profit from ``first_step`` on, in any state. It is quick at any size."""
    steps = market.horizon - first_step
    cost = (market.n_products + 20 * market.capacity) * len(market.audience.shares) * ARRAY_ENTRY
    growth = max(0.005, np.log(steps + 1) * cost / _WORK)
    future = 0.0
    for start, stop in reversed(list(pairwise(block_edges(steps, growth).tolist()))):
        sales, length = first_step + stop - 1, stop - start
        if market.no_purchase == "continue":
            future += length * _step_ceiling(market, sales)
        else:
            # Each step back adds no more than the one before it did.
            rise = _step_ceiling(market, sales, future) - future
            future += length * rise if rise > 0 else rise
    return future


def _step_ceiling(market: Market, sales: int, bonus: float = 0.0) -> float:
    """The most that one customer earns, with ``bonus`` on any pick, after at most ``sales`` sales."""
    return float(market.audience.shares @ [_for_one_kind(alone, sales, bonus) for alone in market.segment_markets])


def _for_one_kind(market: Market, sales: int, bonus: float) -> float:
    model = market.model
    reward, grown, dullest = model.margin + bonus, model.downloads + sales, model.downloads
    if market.has_stock:
        dullest = np.where(grown >= model.sold_out_at, model.sold_out_at, model.downloads)
        grown = np.maximum(np.minimum(grown, model.sold_out_at - 1), model.downloads)

    def best(counts: Ints) -> float:
        return solve_one_step(model, counts, reward)[1][1]

    level = best(grown)
    # Under `exactly`, a product that earns less than the display does least harm while it is obscure, or sold out.
    while model.allowed.exactly:
        slack = 1e-13 * abs(level)
        improved = best(np.where(reward[:-1] > level + slack, grown, dullest))
        if improved <= level + slack / 2:
            return max(level, improved)
        level = improved
    return level
