"""All the displays of a market, gaps included; and all the orders in which products can wait for a slot."""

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


def every_order(market: Market, most: int) -> Ints | None:
    """Rows padded with N, or None if there are over ``most``. An order ends once c of its entries never run out."""
    empty, gaps = market.n_products, market.display == "at-most"
    if display_count(market, most) > most:
        return None
    entries = np.append(np.flatnonzero(market.stock > 0), [empty] * gaps).astype(np.int64)
    lasts = np.append(~market.can_run_out, True)
    orders = np.empty((1, 0), np.int64)
    while True:
        unused = (orders[:, :, None] != entries).all(axis=1) | (entries == empty)
        done = (lasts[orders].sum(axis=1) >= market.capacity) | ~unused.any(axis=1)
        if done.all():
            return orders
        row, entry = np.nonzero(unused & ~done[:, None])
        if len(row) + done.sum() > most:
            return None
        orders = np.column_stack(
            [orders[np.append(row, np.flatnonzero(done))], np.append(entries[entry], [empty] * done.sum())]
        ).astype(np.int64)
