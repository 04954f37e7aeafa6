"""The prices that the search starts from: one band, one block, and tolls in proportion to z."""

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.model import attractions
from cmlapp_gym.solvers.bound.fluid import mean_attraction, solve_fluid
from cmlapp_gym.solvers.bound.prices import Prices
from cmlapp_gym.solvers.bound.relaxation import Relaxation
from cmlapp_gym.solvers.one_step import describe_display


def first_prices(relaxation: Relaxation, order: Ints, final_counts: Ints) -> Prices:
    """From a good order to hold, and where its mean path ends."""
    market = relaxation.market
    if market.can_run_out.any():
        attraction = mean_attraction(market, max(1, np.max(final_counts - market.downloads)))
        fluid = solve_fluid(market.replace(horizon=relaxation.steps), attraction)
        if fluid and len(fluid.sellers):
            return _steady(relaxation, fluid.pick, fluid.slot, fluid.sellers, fluid.product[fluid.sellers])
    return _holding(relaxation, order[: market.capacity], final_counts)


def _holding(relaxation: Relaxation, ranking: Ints, final_counts: Ints) -> Prices:
    """Those at which a held display would be the best that each product can do.

    On the mean path, its one-step value H under the shadow prices never changes, and nor does a shown product's score
    a·(reward − H). At the end the shadow prices are 0, so both can be read off there. A pick costs H, and each slot
    a price between those that would clear the shelf.
    """
    market, visibility = relaxation.market, relaxation.market.model.visibility
    level = describe_display(market, ranking, final_counts).expected_profit
    scores = (attractions(market.model, final_counts) * (market.model.margin - level))[ranking]
    scores = scores if market.allowed.exactly else scores.clip(0)
    ranking, scores = ranking[np.argsort(-scores, kind="stable")], np.sort(scores)[::-1]
    scores *= market.outside_weight > 0  # without it z has no steady level, and no tolls are the better start
    rivals = (scores + np.append(scores[1:], scores[-1])) / 2
    by_slot = (rivals * -np.diff(visibility, append=0))[::-1].cumsum()[::-1]
    shown = ranking < market.n_products
    priced = np.searchsorted(-visibility, -relaxation.shelf.visibility)
    return _steady(relaxation, level, by_slot[priced], ranking[shown], (visibility * scores - by_slot)[shown].clip(0))


def _steady(relaxation: Relaxation, pick: float, by_slot: Floats, members: Ints, by_product: Floats) -> Prices:
    edges, highest = np.array([0, relaxation.steps]), 1 / relaxation.floor
    slot = np.outer([0, highest], by_slot)[None, None]
    prices = Prices(edges, members, np.array([[0, highest]]), np.full((1, 1), pick), slot, by_product[None])
    if not relaxation.stops:
        return prices
    bands = np.column_stack([np.minimum(relaxation.lowest_z(), highest / 2), np.full(relaxation.steps, highest)])
    return prices.on_blocks(np.arange(relaxation.steps + 1)).on_bands(bands)
