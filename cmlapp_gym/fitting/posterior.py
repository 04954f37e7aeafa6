"""How well the parameters are known: a normal distribution around the estimate."""

import numpy as np

from cmlapp_gym.fitting.estimation import Estimate, Estimator
from cmlapp_gym.kernels.arrays import Floats

_MOST_JOINT = 1500  # parameters; the least known of the others count as independent


class Posterior:
    def __init__(self, estimator: Estimator, estimate: Estimate) -> None:
        likelihood, self._estimator, self._parameters = estimator.likelihood, estimator, estimate.parameters
        free, precision = estimate.free.copy(), estimate.prior.precision.copy()
        self._layout = layout = likelihood.layout
        free[layout.influence] &= layout.power(estimate.parameters)[0] > 0
        curvature = np.full(len(free), np.inf)
        curvature[: layout.visibility.stop] = likelihood.curvature(estimate.parameters)
        self._joint = free & np.isin(np.arange(len(free)), np.argsort(-curvature, kind="stable")[:_MOST_JOINT])
        information = likelihood.information(estimate.parameters, self._joint) + np.diag(precision[self._joint])
        sizes, directions = np.linalg.eigh(information)
        self._root = directions / np.sqrt(np.maximum(sizes, precision.min()))  # of the covariance
        self.deviation = free / np.sqrt(curvature + precision)
        self.deviation[self._joint] = np.linalg.norm(self._root, axis=1)

    def deviation_of_influence(self, count: float) -> float:
        """Of f(count) / count^exponent, with the divisor held. At 1 that is the strength."""
        slopes = self._layout.strength_slopes(self._parameters)
        slopes[1] += self._layout.power(self._parameters)[0] * np.log(count)
        return float(np.linalg.norm(slopes @ self._root[np.flatnonzero(self._joint) >= self._layout.influence.start]))

    def draw(self, rng: np.random.Generator) -> Floats:
        """Appeals and visibilities keep their means."""
        away = self.deviation * rng.normal(size=len(self.deviation))
        away[self._joint] = self._root @ rng.normal(size=len(self._root))
        away -= self._layout.vector(1, 1, 1, 0) * self.deviation**2 / 2
        return np.clip(self._parameters + away, self._estimator.lowest, self._estimator.highest)
