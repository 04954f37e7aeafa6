"""The prices that the search starts from: one band, one block, and tolls in proportion to z."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.model import attractions
from cmlapp_gym.market.market import Market
from cmlapp_gym.solvers.bound.fluid import mean_attraction, solve_fluid
from cmlapp_gym.solvers.bound.prices import Prices
from cmlapp_gym.solvers.bound.relaxation import Relaxation
from cmlapp_gym.solvers.one_step import describe_display


class Steady(NamedTuple):
    """One segment's."""

    pick: float
    slot: Floats  # (K,) as multiples of z
    members: Ints
    product: Floats  # (N,) likewise


def first_prices(relaxation: Relaxation, order: Ints, final_counts: Ints) -> Prices:
    """From a good order to hold, and where its mean path ends."""
    market, each = relaxation.market, relaxation.market.segment_markets
    if market.can_run_out.any():
        sales = max(1, np.max(final_counts - market.downloads))
        attraction = np.array([mean_attraction(alone, sales) for alone in each])
        fluid = solve_fluid(market.replace(horizon=relaxation.steps), attraction)
        if fluid and len(fluid.sellers):
            by_segment = zip(fluid.pick, fluid.slot, fluid.product, strict=True)
            return _prices(
                relaxation, [Steady(pick, slot, fluid.sellers, product) for pick, slot, product in by_segment]
            )
    rankings = order.reshape(len(each), -1)[:, : market.capacity]
    return _prices(relaxation, [_holding(relaxation, *pair, final_counts) for pair in zip(each, rankings, strict=True)])


def _holding(relaxation: Relaxation, market: Market, ranking: Ints, final_counts: Ints) -> Steady:
    """Those at which a held display would be the best that each product can do.

    On the mean path, its one-step value H under the shadow prices never changes, and nor does a shown product's score
    a·(reward − H). At the end the shadow prices are 0, so both can be read off there. A pick costs H, and each slot
    a price between those that would clear the shelf.
    """
    visibility = market.model.visibility
    level = describe_display(market, ranking, final_counts).expected_profit
    scores = (attractions(market.model, final_counts) * (market.model.margin - level))[ranking]
    scores = scores if market.allowed.exactly else scores.clip(0)
    ranking, scores = ranking[np.argsort(-scores, kind="stable")], np.sort(scores)[::-1]
    scores *= market.outside_weight > 0  # without it z has no steady level, and no tolls are the better start
    rivals = (scores + np.append(scores[1:], scores[-1])) / 2
    by_slot = (rivals * -np.diff(visibility, append=0))[::-1].cumsum()[::-1]
    shown = ranking < market.n_products
    priced = np.searchsorted(-visibility, -relaxation.shelf.visibility)
    by_product = np.zeros(market.n_products)
    by_product[ranking[shown]] = (visibility * scores - by_slot)[shown].clip(0)
    return Steady(level, by_slot[priced], ranking[shown], by_product)


def _prices(relaxation: Relaxation, each: list[Steady]) -> Prices:
    pick, by_slot, wanted, by_product = zip(*each, strict=True)
    members = np.array(list(dict.fromkeys(np.concatenate(wanted))), np.int64)
    ends = np.outer(1 / relaxation.floor, [0, 1])
    slot = ends[:, :, None] * np.array(by_slot)[:, None]
    by_block = ends, np.array(pick)[:, None], slot[:, None], np.array(by_product)[:, members]
    prices = Prices(np.array([0, relaxation.steps]), members, *(array[:, None] for array in by_block))
    if not relaxation.stops:
        return prices
    highest = ends[:, 1:].repeat(relaxation.steps, axis=1)
    bands = np.stack([np.minimum(relaxation.lowest_z(), highest / 2), highest], axis=-1)
    return prices.on_blocks(np.arange(relaxation.steps + 1)).on_bands(bands)
