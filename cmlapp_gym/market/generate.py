"""Seeded random markets and shops."""

from typing import Any

import numpy as np

from cmlapp_gym import checks
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.fields.influence import Influence
from cmlapp_gym.market.market import Market


def random_market(
    products: int = 5,
    capacity: int = 3,
    horizon: int = 30,
    *,
    seed: int = 0,
    sleepers: bool = True,
    scarce: bool = False,
    **fields: Any,
) -> Market:
    """A market under the paper's assumptions, with linear or square-root influence.

    Profits are uniform from 1 to 10, and visibility falls as a power of the position. With ``sleepers``
    the profitable products start obscure, so looking ahead pays; otherwise appeal and profit are
    unrelated. In a ``scarce`` market, each product has a stock that is likely to run out. Other keywords override
    the market's fields.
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
    stock = _stocks(rng, products, min(products, 2 * capacity), 0.7 * market.horizon) if scarce else None
    return market.replace(**{"stock": stock, **fields})


def random_shop(
    products: int = 200,
    capacity: int = 12,
    horizon: int = 100_000,
    *,
    seed: int = 0,
    established: bool = False,
    scarce: bool = False,
    **fields: Any,
) -> Market:
    """A market like a real shop: many visits, of which few buy, and log-normal appeals and profits.

    Influence goes as the square root, and a few thousand sales make a typical product ten times as attractive. An
    ``established`` shop has earlier sales, in rough proportion to the appeals. In a ``scarce`` one, the best
    products run out. Other keywords override the market's fields.
    """
    products = checks.whole("products", products, 1, checks.MOST_PRODUCTS)
    capacity = checks.whole("capacity", capacity, 1, products)
    rng = np.random.default_rng(checks.seed_value(seed))
    appeal = rng.lognormal(np.log(0.008), 1, products)
    market = Market(
        appeal=appeal,
        profit=rng.lognormal(2, 0.8, products),
        visibility=np.arange(1.0, capacity + 1) ** -rng.uniform(0.6, 1),
        horizon=horizon,
        influence=Influence("power", rng.uniform(0.001, 0.003), 0.5),
        downloads=rng.poisson(appeal * rng.uniform(5000, 15_000, products)) if established else 0,
    )
    stock = _stocks(rng, products, 2 * capacity, 0.1 * market.horizon) if scarce else None
    return market.replace(**{"stock": stock, **fields})


def _stocks(rng: np.random.Generator, products: int, sellers: int, sales: float) -> Floats:
    """So many products together hold about so many units."""
    return np.ceil(rng.uniform(0.3, 1.7, products) * sales / sellers)
