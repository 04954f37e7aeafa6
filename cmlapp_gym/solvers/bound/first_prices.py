"""The prices at which a held display would be the best that each product can do. The search starts there.

On the mean path, a held display's one-step value H under the shadow prices never changes, and nor does a shown
product's score a·(reward − H). At the end the shadow prices are 0, so both can be read off there.
"""

import numpy as np

from cmlapp_gym.kernels.model import Ints, attractions
from cmlapp_gym.solvers.bound.prices import Prices
from cmlapp_gym.solvers.bound.relaxation import Relaxation
from cmlapp_gym.solvers.one_step import describe_display


def first_prices(relaxation: Relaxation, ranking: Ints, final_counts: Ints) -> Prices:
    """One band, in which a pick costs H, and each slot a price between those that would clear the shelf."""
    market, visibility = relaxation.market, relaxation.market.model.visibility
    level = describe_display(market, ranking, final_counts).expected_profit
    scores = (attractions(market.model, final_counts) * (market.model.margin - level))[ranking]
    scores = scores if market.display == "exactly" else scores.clip(0)
    ranking, scores = ranking[np.argsort(-scores, kind="stable")], np.sort(scores)[::-1]
    rivals = (scores + np.append(scores[1:], scores[-1])) / 2
    by_slot = (rivals * -np.diff(visibility, append=0))[::-1].cumsum()[::-1]
    shown = ranking < market.n_products

    slot = np.zeros((1, 1, 2, len(relaxation.slots)))
    slot[0, 0, 1] = by_slot[np.searchsorted(-visibility, -relaxation.shelf.visibility)] / relaxation.floor
    edges, highest = np.array([0, relaxation.steps]), 1 / relaxation.floor
    by_product = (visibility * scores - by_slot)[None, shown].clip(0)
    prices = Prices(edges, ranking[shown], np.array([[0, highest]]), np.full((1, 1), level), slot, by_product)
    if not relaxation.stops:
        return prices
    bands = np.column_stack([np.minimum(relaxation.lowest_z(), highest / 2), np.full(relaxation.steps, highest)])
    return prices.on_blocks(np.arange(relaxation.steps + 1)).on_bands(bands)
