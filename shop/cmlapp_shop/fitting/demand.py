"""How the wish to pick anything at all changes over a log: not at all, in a rhythm, or in a trend."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats
from cmlapp_shop.fitting.drift import periods_of
from cmlapp_shop.fitting.likelihood import Likelihood
from cmlapp_shop.fitting.residuals import FALSE_ALARMS, Cells

DEMAND_PERIODS = 8
_PARTS = DEMAND_PERIODS**2
_TREND = 1.25  # von Neumann's ratio is 2 for periods in a random order, and 0.5 for one step in the middle


class Demand(NamedTuple):
    levels: Floats | None = None  # if it is unsteady, each period's picks against those expected
    is_slow: bool = False  # whether periods differ more than their parts; if not, they only alias a faster rhythm
    variance: float = 0.0  # of its logarithm, beyond chance

    @property
    def is_a_trend(self) -> bool:
        if self.levels is None:
            return False
        logs = np.log(self.levels)
        return bool(np.sum(np.diff(logs) ** 2) < _TREND * np.sum((logs - logs.mean()) ** 2))

    @property
    def error(self) -> float:
        """As a share of a gain, from taking a rhythm at its mean: variance·p·(1 − p), if p is the chance of a pick."""
        return self.variance / 4


def demand_of(likelihood: Likelihood, parameters: Floats) -> Demand:
    from scipy.special import chdtrc, chdtri, fdtrc  # slow to import

    log, between, inside = likelihood.log, DEMAND_PERIODS - 1, _PARTS - DEMAND_PERIODS
    chance, part = np.add.reduceat(likelihood.chances(parameters), log.starts[:-1]), periods_of(log, _PARTS)
    parts = Cells._make(np.bincount(part, values, _PARTS) for values in Cells.of(log.picked, chance, log.weight))
    periods = Cells._make(values.reshape(DEMAND_PERIODS, -1).sum(axis=1) for values in parts)
    if periods.variance.min() < 3:
        return Demand()
    of_parts, of_periods = map(_chi_squared, (parts, periods))
    variance = max(of_parts - chdtri(_PARTS - 1, 0.05), 0) / parts.variance.sum()
    if chdtrc(between, of_periods) > FALSE_ALARMS:
        return Demand(variance=variance)
    ratio = of_periods / between / max((of_parts - of_periods) / inside, 1)
    return Demand((periods.observed + 1) / periods.expected, bool(fdtrc(between, inside, ratio) < 0.05), variance)


def _chi_squared(cells: Cells) -> float:
    return float(np.sum((cells.observed - cells.expected) ** 2 / np.maximum(cells.variance, 1e-9)))
