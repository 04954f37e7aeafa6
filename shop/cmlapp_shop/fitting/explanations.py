"""Explain how a log changes over time: by sales, which is influence; or by time itself, in demand and in appeals."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats
from cmlapp_shop.fitting.drift import COST_OF_A_CUT, PERIODS, Drift, find_drift, periods_of
from cmlapp_shop.fitting.estimation import Estimate, Estimator
from cmlapp_shop.fitting.influence_test import shows_influence
from cmlapp_shop.fitting.likelihood import Likelihood
from cmlapp_shop.fitting.residuals import FALSE_ALARMS, Cells, residuals

_COST_OF_INFLUENCE = 3.0  # all three are differences in log-likelihood
_CLOSE = 3.0
# An appeal that is fitted to a product's own sales absorbs their influence, so a real one may trail by this much.
_ABSORBED = 15.0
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


class Explanation(NamedTuple):
    estimator: Estimator
    estimate: Estimate
    drift: Drift
    demand: Demand

    @property
    def influenced(self) -> bool:
        return self.estimate.layout.power(self.estimate.parameters)[0] > 0

    @property
    def cost(self) -> float:
        """Of its parameters, in log-likelihood."""
        return self.drift.cost + self.estimate.layout.periods + _COST_OF_INFLUENCE * self.influenced


def explanations(estimator: Estimator, plain: Estimate, full: Estimate, may_drift: bool) -> list[Explanation]:
    """The one that the log supports; and then the other, if it cannot be ruled out.

    ``plain`` has no influence, and ``full`` has. Drift is sought with each in place, or influence would pass for it.
    """
    by_time = cache(partial(_explained, estimator, plain, may_drift))
    if not estimator.counts_vary:
        return [by_time()]
    log, by_sales = estimator.likelihood.log, _explained(estimator, full, may_drift)
    shown = by_sales.influenced and shows_influence(log)
    several_worlds, left = bool(log.world.any()), by_sales.drift.cost
    if shown and several_worlds and not (left and may_drift):  # one time then meets many counts
        return [by_sales]
    other = by_time()
    if not may_drift:
        return [by_sales if shown and not left else other]
    if not (by_sales.influenced and (other.drift.cost or other.estimate.layout.periods)):
        return [by_sales if shown else other]

    dispersion = by_sales.drift.dispersion
    lead = (by_sales.estimate.log_likelihood - other.estimate.log_likelihood) / dispersion - by_sales.cost + other.cost
    explains_the_drift = 3 * left <= other.drift.cost
    if shown and explains_the_drift and other.drift.cost <= COST_OF_A_CUT:
        return [by_sales]
    if other.drift.cost and lead > 0 and (explains_the_drift or (shown and several_worlds)):
        return [by_sales, other] if lead < _CLOSE else [by_sales]
    explains_all = not (left or by_sales.estimate.layout.periods)
    return [other, by_sales] if lead > -(_ABSORBED if explains_all else _CLOSE) else [other]


def _explained(estimator: Estimator, estimate: Estimate, may_drift: bool) -> Explanation:
    """With an appeal for each era, and a demand for each period, where these are needed."""
    log, layout, era = estimator.likelihood.log, estimate.layout, None
    influence = layout.power(estimate.parameters)[0] > 0
    periods = periods_of(log, PERIODS).repeat(log.sizes)
    drift = find_drift(residuals(estimator.likelihood, estimate.parameters), log.product, periods, layout.products)
    if may_drift and drift.cuts.any():
        for_each = drift._replace(cuts=np.tile(drift.cuts, (layout.segments, 1)))
        layout, era = layout._replace(past_eras=int(for_each.cuts.sum())), for_each.eras(log.appeal_index, periods)
        start = np.insert(estimate.parameters, layout.past.start, estimate.parameters[for_each.cuts.nonzero()[0]])
        estimator = Estimator(Likelihood(log, layout, None, era))
        estimate = estimator.maximise(start, influence=influence)
    demand = demand_of(estimator.likelihood, estimate.parameters)
    # A rhythm is best forecast by its mean, unless it would be taken for something else.
    if demand.is_slow and (influence or layout.past_eras or (may_drift and demand.is_a_trend)):
        layout = layout._replace(periods=DEMAND_PERIODS)
        estimator = Estimator(Likelihood(log, layout, periods_of(log, DEMAND_PERIODS), era))
        start = np.insert(estimate.parameters, layout.demand.start, np.zeros(DEMAND_PERIODS))
        estimate = estimator.maximise(start, influence=influence)
    return Explanation(estimator, estimate, drift, demand)
