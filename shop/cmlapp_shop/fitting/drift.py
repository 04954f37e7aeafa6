"""Find the products whose picks change over time against the others', and cut the history of each into eras."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_shop.fitting.residuals import FALSE_ALARMS, Cells
from cmlapp_shop.logs.log import Log

PERIODS = 16
COST_OF_A_CUT = 3.5  # in log-likelihood, once a product is known to change
_FEWEST_PICKS = 15
_RECENT = 2  # periods
_MEDIAN_SQUARE = 0.455  # of a standard normal


class Drift(NamedTuple):
    cuts: Flags  # (keys, periods) whether a new era begins with the period
    change: Floats  # (keys,) the last era's picks, against the rate of all the earlier ones
    cost: float  # of the cuts that the picks call for, in log-likelihood
    dispersion: float  # by how much the picks vary more than chance from one period to the next

    @property
    def changed(self) -> Flags:
        return self.cuts.sum(axis=1) > 0

    def eras(self, keys: np.ndarray, periods: Ints) -> Ints:
        """For each row: its key in the present era, and in each past one a number that follows all the keys."""
        begun = self.cuts.cumsum(axis=1)
        count = begun[:, -1:]
        first = len(count) + count.cumsum(axis=0) - count
        return np.where(begun == count, np.arange(len(count))[:, None], first + begun)[keys, periods]


def periods_of(log: Log, count: int) -> Ints:
    """For each visit. They are equal parts of the whole log if it has times, and otherwise of each world."""
    if not log.is_in_order:
        return np.full(len(log.weight), count - 1)
    world = log.world[log.starts[:-1]] * (not log.timed)
    sizes = np.bincount(world)
    place = np.argsort(np.argsort(world, kind="stable")) - (sizes.cumsum() - sizes)[world]
    return count - 1 - (sizes[world] - 1 - place) * count // sizes[world]


def find_drift(rows: Cells, keys: np.ndarray, periods: Ints, count: int) -> Drift:
    """What all keys share is demand. It is measured on the steady ones, so the clearest changes are taken out first."""
    observed, expected = rows.by(keys, periods, (count, PERIODS)).as_poisson()
    tested = np.flatnonzero(observed.sum(axis=1) >= _FEWEST_PICKS)
    steady, cuts = np.ones(len(observed), bool), np.zeros(observed.shape, bool)
    # The best single cut of a steady key passes this about as rarely as asked.
    clear = np.log(max(len(tested), 1) * PERIODS / FALSE_ALARMS / 10) - COST_OF_A_CUT
    dispersion = _dispersion(observed, expected)
    while True:
        at_demand = expected * (observed[steady].sum(axis=0) + 1) / (expected[steady].sum(axis=0) + 1)
        gain, cuts[tested] = _best_cuts(observed[tested] / dispersion, at_demand[tested] / dispersion)
        top = gain[steady[tested]].max(initial=0)
        clearest = tested[steady[tested] & (gain > max(clear, top / 2))]
        if len(clearest) == steady.sum():  # one must stay to measure demand by
            clearest = np.delete(clearest, observed[clearest].sum(axis=1).argmax())
        if not len(clearest):
            break
        steady[clearest] = False
    cuts[steady] = cuts[tested[gain <= clear]] = False
    cost = COST_OF_A_CUT * cuts.sum()
    # A change that was slow may still go on, too slowly to see. So the present is at most the last eighth.
    cuts[:, -_RECENT] |= cuts.any(axis=1) & ~cuts[:, -_RECENT:].any(axis=1) & (expected[:, -_RECENT:].sum(axis=1) > 5)
    last = cuts.cumsum(axis=1) == cuts.sum(axis=1, keepdims=True)
    now, before = (
        ((observed * era).sum(axis=1) + 0.5) / ((at_demand * era).sum(axis=1) + 0.5) for era in (last, ~last)
    )
    return Drift(cuts, now / before, cost, dispersion)


def _dispersion(observed: Floats, expected: Floats) -> float:
    """At least 1. Regulars and bursts make a period differ from the next, which is no lasting change."""
    expected = expected * (observed.sum(axis=0) + 1) / (expected.sum(axis=0) + 1)
    counted = expected >= 3
    steps = np.diff((observed - expected) / np.sqrt(expected + 1e-9), axis=1)[counted[:, 1:] & counted[:, :-1]]
    if len(steps) < 12:
        return 1.0
    error = 2.3 / np.sqrt(len(steps))  # of such a median, as a share
    return max(1.0, float(np.median(steps**2 / 2)) / _MEDIAN_SQUARE / (1 + error))


def _best_cuts(observed: Floats, expected: Floats) -> tuple[Floats, Flags]:
    """For each row of Poisson counts: what its best eras gain, less their cost, and the cuts between them."""
    counts, means = (np.pad(values.cumsum(axis=1), ((0, 0), (1, 0))) for values in (observed, expected))

    def fit(end: int) -> Floats:
        """The log-likelihood of one era that ends here, by its first period."""
        count, mean = counts[:, end, None] - counts[:, :end], means[:, end, None] - means[:, :end]
        return count * np.log(np.maximum(count, 1e-9) / np.maximum(mean, 1e-9))

    best, start = np.zeros(counts.shape), np.zeros(counts.shape, np.int64)  # of the periods so far, and of the last era
    for end in range(1, PERIODS + 1):
        options = best[:, :end] + fit(end) - COST_OF_A_CUT * (np.arange(end) > 0)
        best[:, end], start[:, end] = options.max(axis=1), options.argmax(axis=1)
    cuts, rows, edge = np.zeros(observed.shape, bool), np.arange(len(best)), start[:, -1]
    while edge.any():
        cuts[rows, edge] = edge > 0
        edge = start[rows, edge]
    return best[:, -1] - fit(PERIODS)[:, 0], cuts
