"""How well the parameters are known: a normal distribution around the estimate, unless the products are all alike."""

import numpy as np

from cmlapp_gym.kernels.arrays import Floats
from cmlapp_shop.fitting.estimation import Estimate, Estimator

_MOST_JOINT = 1500  # parameters; the least known of the others count as independent
_SPREADS = np.geomspace(0.15, 2, 12)  # of the rates, if they do differ
_PRIOR_ODDS = 0.5  # of their being alike


class Posterior:
    """The appeals' prior has a fitted centre, whose errors are ``centre_errors`` (N, k) times k standard normals."""

    def __init__(self, estimator: Estimator, estimate: Estimate, centre_errors: Floats | None = None) -> None:
        likelihood, self._estimator, self._parameters = estimator.likelihood, estimator, estimate.parameters
        free, prior, precision = estimate.free.copy(), estimate.prior, estimate.prior.precision
        self.layout = layout = likelihood.layout
        free[layout.influence] &= layout.power(estimate.parameters)[0] > 0
        free[layout.keenness] = False  # its error is one with that of the segment's appeals
        curvature = np.full(len(free), np.inf)
        curvature[: layout.visibility.stop] = likelihood.curvature(estimate.parameters)
        known = curvature.copy()
        layout.appeals(known)[:] = layout.appeals(curvature).sum(axis=0)  # so that a product's appeals stay together
        self._joint = free & np.isin(np.arange(len(free)), np.argsort(-known, kind="stable")[:_MOST_JOINT])
        information = likelihood.information(estimate.parameters, self._joint) + prior.matrix(layout, self._joint)
        sizes, directions = np.linalg.eigh(information)
        self._root = directions / np.sqrt(np.maximum(sizes, precision.min()))  # of the covariance
        self.deviation = free / np.sqrt(curvature + precision)
        self.deviation[layout.appeal] = free[layout.appeal] * np.sqrt(prior.variances(layout, curvature))
        self.deviation[self._joint] = np.linalg.norm(self._root, axis=1)

        appeal, slope = layout.appeal, likelihood(estimate.parameters)[1]
        # Thin products all lean on that centre, so they are wrong together.
        shifts = np.zeros((appeal.stop, 1)) if centre_errors is None else centre_errors
        self._leaning = free[appeal, None] * prior.response(layout, curvature, shifts)
        self._independent = self.deviation.copy()
        self.deviation[appeal] = np.hypot(self.deviation[appeal], np.linalg.norm(self._leaning, axis=1))
        self._exposure = layout.appeals(curvature) * np.exp(-layout.appeals(estimate.parameters)) + 1e-300
        picks = layout.appeals(np.maximum(curvature + slope, 0))
        levels = picks.sum(axis=1, keepdims=True) / self._exposure.sum(axis=1, keepdims=True)
        self.chance_alike = chance_alike(picks.ravel(), (self._exposure * levels).ravel())

    @property
    def mean(self) -> Floats:
        """The parameters, with the appeals drawn together by that chance."""
        return self._together(self._parameters, self.chance_alike)

    def deviation_of_influence(self, count: float) -> float:
        """Of f(count) / count^exponent, with the divisor held. At 1 that is the strength."""
        slopes = self.layout.strength_slopes(self._parameters)
        slopes[1] += self.layout.power(self._parameters)[0] * np.log(count)
        return float(np.linalg.norm(slopes @ self._root[np.flatnonzero(self._joint) >= self.layout.influence.start]))

    def draw(self, rng: np.random.Generator, sign: int) -> Floats:
        """Appeals and visibilities keep their means. The other ``sign`` gives the same draw's mirror image."""
        away = self._independent * rng.normal(size=len(self.deviation))
        away[self._joint] = self._root @ rng.normal(size=len(self._root))
        away[self.layout.appeal] += self._leaning @ rng.normal(size=self._leaning.shape[1])
        away = sign * away - self.layout.vector(1, effects=0, influence=0) * self.deviation**2 / 2
        drawn = np.clip(self._parameters + away, self._estimator.lowest, self._estimator.highest)
        return self._together(drawn, float(rng.random() < self.chance_alike))

    def _together(self, parameters: Floats, share: float) -> Floats:
        """With each appeal moved this share of the way to its segment's mean."""
        if share < 1e-9:
            return parameters
        appeal, moved = np.exp(self.layout.appeals(parameters)), parameters.copy()
        mean = np.average(appeal, axis=1, weights=self._exposure, keepdims=True)
        moved[self.layout.appeal] = np.log((1 - share) * appeal + share * mean).ravel()
        return moved


def chance_alike(counts: Floats, exposure: Floats) -> float:
    """That the products do not differ at all, which a prior with a fitted spread never quite believes.

    It is for Poisson counts at the rates exposure·value, against values that are gamma around their mean.
    """
    from scipy.special import expit, gammaln, logsumexp  # slow to import

    counts, exposure = counts[exposure > 0], exposure[exposure > 0]
    if len(counts) < 2 or not counts.sum():
        return 0.0
    mean, shape = exposure * counts.sum() / exposure.sum(), _SPREADS[:, None] ** -2
    ratios = gammaln(counts + shape) - gammaln(shape) + shape * np.log(shape) - (counts + shape) * np.log(mean + shape)
    freer_mean = np.log(mean.sum() / np.sum(mean * shape / (mean + shape), axis=1)) / 2  # by Laplace's method
    differ = logsumexp((ratios + mean).sum(axis=1) + freer_mean) - np.log(len(_SPREADS))
    return float(expit(np.log(_PRIOR_ODDS) - differ))
