"""Markets with segments or rules, for the other benchmarks."""

from typing import Any

import numpy as np

from cmlapp_gym import Market


def with_segments(market: Market, kinds: int, seed: int, **fields: Any) -> Market:
    """Each one's appeals lie log-normally around the market's, and its conversions from 0.3 to 1."""
    rng, products = np.random.default_rng([seed, 9]), market.n_products
    segments = [
        {
            "name": f"s{index}",
            "share": rng.uniform(1, 3),
            "appeal": market.appeal * rng.lognormal(-0.5, 1, products),
            "conversion": rng.uniform(0.3, 1, products),
        }
        for index in range(kinds)
    ]
    return market.replace(segments=segments, **fields)


def with_rules(market: Market, categories: int, seed: int) -> Market:
    """Two pins, and a cap of 2."""
    category = np.random.default_rng([seed, 8]).integers(categories, size=market.n_products).astype(str).tolist()
    return market.replace(pin={"p0": 1, "p1": market.capacity // 2 + 1}, category=category, category_cap=2)
