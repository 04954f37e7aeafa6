"""The displays in a log."""

import numpy as np

from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_shop.logs.log import Log

_MOST_ENTRIES = 20_000  # displays times positions
_MOST_STALE = 0.9  # of the visits


def logged_displays(log: Log, market: Market) -> Ints:
    """An even sample. A row has the product in each screen position, or N."""
    screen = len(market.visibility)
    count = max(50, _MOST_ENTRIES // screen // min(len(market.audience.shares), 4))
    if log.is_of_impressions:  # each position is filled by itself
        rng, displays = np.random.default_rng(0), np.full((count, screen), market.n_products)
        most = np.bincount(log.position, log.row_weight).max()
        for position in np.unique(log.position):
            rows = np.flatnonzero(log.position == position)
            filled = _even_sample(log.row_weight[rows], max(1, round(count * log.row_weight[rows].sum() / most)))
            displays[rng.permutation(count)[: len(filled)], position - 1] = log.product[rows[filled]]
        return displays
    # To go on with the log's displays is to go on with those of products that can still be had.
    stale = np.logical_or.reduceat(market.stock[log.product] == 0, log.starts[:-1])
    log = log.among(~stale) if 0 < stale.mean() < _MOST_STALE else log
    alike = len(log.weight) <= count and np.ptp(log.weight) == 0
    visits = np.arange(len(log.weight)) if alike else _even_sample(log.weight, count)
    displays = np.full((len(visits), screen), market.n_products)
    for display, visit in zip(displays, visits, strict=True):
        rows = np.arange(log.starts[visit], log.starts[visit + 1])
        display[log.position[rows] - 1 if log.has_positions else rows - rows[0]] = log.product[rows]
    return displays


def _even_sample(weights: Floats, count: int) -> Ints:
    """One from each of ``count`` equal parts of the weight."""
    spots = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    return np.searchsorted(weights.cumsum(), spots * weights.sum())


def usual_display(log: Log) -> dict[int, tuple[int, float]]:
    """By position, the product that is most often there, and its share of that position's rows."""
    position = (
        log.position if log.has_positions else np.arange(len(log.product)) - log.starts[:-1].repeat(log.sizes) + 1
    )
    places, place = np.unique(position * len(log.names) + log.product, return_inverse=True)
    shown, whole = np.bincount(place, log.row_weight), np.bincount(position, log.row_weight)
    usual: dict[int, tuple[int, float]] = {}
    for index in np.argsort(-shown, kind="stable"):
        at, product = divmod(int(places[index]), len(log.names))
        usual.setdefault(at, (product, shown[index] / whole[at]))
    return usual
