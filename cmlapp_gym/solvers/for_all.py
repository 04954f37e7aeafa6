"""One display for all segments, for rows of counts."""

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats, Indices, Ints
from cmlapp_gym.kernels.compiler import kernel
from cmlapp_gym.kernels.house_rules import HouseRules, rules_at
from cmlapp_gym.kernels.model import Model, Scratch, new_scratch
from cmlapp_gym.kernels.one_for_all import Mixture, best_for_all, set_counts, set_prices
from cmlapp_gym.market.market import Market


def solve_for_all(market: Market, downloads: Ints, shadow_prices: Floats) -> tuple[Ints, Flags]:
    """The best ranking found in each row, and whether it is proven."""
    rankings, proven = np.empty((len(downloads), market.capacity), np.uint32), np.empty(len(downloads), bool)
    mixture = market.audience.mixture()
    assert mixture
    _solve_rows(
        market.model,
        market.allowed.rules(),
        mixture,
        downloads,
        shadow_prices,
        new_scratch(market.model),
        rankings,
        proven,
    )
    return rankings.astype(np.int64), proven


@kernel
def _solve_rows(
    model: Model,
    rules: HouseRules | None,
    mixture: Mixture,
    downloads: Ints,
    prices: Floats,
    scratch: Scratch,
    rankings: Indices,
    proven: Flags,
) -> None:
    for row in range(len(downloads)):
        set_counts(model, mixture, downloads[row])
        set_prices(model, mixture, prices[row], 0.0)
        _, proven[row] = best_for_all(model, rules_at(rules, downloads[row]), mixture, scratch, rankings[row])
