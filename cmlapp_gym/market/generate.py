"""Seeded random markets."""

from typing import Any

import numpy as np

from cmlapp_gym.fields import checks
from cmlapp_gym.fields.influence import Influence
from cmlapp_gym.market.market import Market


def random_market(
    products: int = 5, capacity: int = 3, horizon: int = 30, *, seed: int = 0, sleepers: bool = True, **fields: Any
) -> Market:
    """A market under the paper's assumptions, with linear or square-root influence.

    Profits are uniform from 1 to 10, and visibility falls as a power of the position. With ``sleepers``
    the profitable products start obscure, so looking ahead pays; otherwise appeal and profit are
    unrelated. Other keywords override the market's fields.
    """
    products = checks.whole("products", products, 1, checks.MOST_PRODUCTS)
    capacity = checks.whole("capacity", capacity, 1, products)
    rng = np.random.default_rng(checks.seed_value(seed))
    profit = rng.uniform(1, 10, products)
    obscurity = profit if sleepers else rng.uniform(1, 10, products)
    strength = rng.uniform(0.3, 1)
    market = Market(
        log_appeal=1.1 - 0.42 * obscurity + rng.normal(0, 0.4, products),
        profit=profit,
        visibility=np.arange(1.0, capacity + 1) ** -rng.uniform(0.7, 1.3),
        horizon=horizon,
        influence=Influence("linear", strength) if rng.random() < 0.5 else Influence("power", strength, 0.5),
    )
    return market.replace(**fields)
