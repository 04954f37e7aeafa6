"""All the displays of a market, gaps included."""

import numpy as np

from cmlapp_gym.kernels.model import Ints
from cmlapp_gym.market.market import Market


def display_count(market: Market, most: int) -> int:
    """Their number; or, if it passes ``most``, some number that does."""
    ways = [1]  # to fill the slots so far, by the number of products used
    for _ in range(market.capacity):
        filled = [0, *(count * (market.n_products - used) for used, count in enumerate(ways))]
        ways = filled if market.display == "exactly" else [sum(pair) for pair in zip(filled, [*ways, 0], strict=True)]
        if sum(ways) > most:
            break
    return sum(ways)


def every_display(market: Market) -> Ints:
    """As tidy rankings, in lexicographic order."""
    entries = np.arange(market.n_products + (market.display == "at-most"))
    displays = np.empty((1, 0), np.int64)
    for _ in range(market.capacity):
        unused = (displays[:, :, None] != entries).all(axis=1) | (entries == market.n_products)
        row, entry = np.nonzero(unused)
        displays = np.column_stack([displays[row], entry])
    return displays
