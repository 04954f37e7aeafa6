"""Order values so that rounding never decides: of those that are as good as equal, the earlier comes first."""

import numpy as np
from numpy.typing import ArrayLike

from cmlapp_gym.kernels.arrays import Ints

TIE = 1e-7  # relative. On another processor, a fitted market's values differ by up to 1e-9


def best_first(values: ArrayLike) -> Ints:
    """The indices by falling value."""
    values = np.asarray(values, float)
    order = np.argsort(-values, kind="stable")
    higher, lower = values[order[:-1]], values[order[1:]]
    tier = np.append(0, np.cumsum(lower < higher - TIE * np.abs(higher)))
    return order[np.lexsort((order, tier[: len(order)]))]


def first_best(values: ArrayLike) -> int:
    return int(best_first(values)[0])


def highest(values: ArrayLike, count: int) -> Ints:
    """The first ``count`` of ``best_first``, without sorting the rest."""
    values = np.asarray(values, float)
    last = np.partition(values, -count)[-count]
    contenders = np.flatnonzero(values >= last - TIE * abs(last))
    return contenders[best_first(values[contenders])[:count]]
