"""Displays that were logged only as far as the customer scrolled."""

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_shop.logs.log import Log

_FEWEST_CUT = 0.05  # of the visits
_FEWEST_VISITS = 20
_MOST_PERSISTENCE = 0.5  # the correlation of one visit's depth with the next one's
_MOST_GAPS = 0.2  # of the visits


def reach_of(log: Log) -> Floats | None:
    """For each screen position, the share of the visits that got there; None if displays were not cut short.

    A shop that shows fewer by choice, or for want of stock, does so for many visits in a row, or leaves gaps.
    """
    if not log.has_positions or log.is_of_impressions or len(log.weight) < _FEWEST_VISITS:
        return None
    depth = depths(log)
    reach = np.bincount(depth - 1, log.weight)[::-1].cumsum()[::-1] / log.weight.sum()
    cut = 1 - reach[-1]
    if cut < _FEWEST_CUT or np.mean(log.sizes < depth) > min(_MOST_GAPS, cut / 2):
        return None
    deep = depth - depth.mean()
    return reach if deep[1:] @ deep[:-1] < _MOST_PERSISTENCE * (deep @ deep) else None


def depths(log: Log) -> Ints:
    return np.maximum.reduceat(log.position, log.starts[:-1])
