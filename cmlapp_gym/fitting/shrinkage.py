"""Let thin evidence borrow from the rest of the log, by priors that are fitted to it.

Choosing the best of many noisy estimates picks the luckiest. Posterior means do not have that fault.
"""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.fitting.estimation import Estimate, Estimator, Prior
from cmlapp_gym.kernels.arrays import Floats

_ROUNDS = 2
_DOUBT = 3.0  # the usual spread counts as so many well-known values
_USUAL_SPREADS = {"appeal": 0.6, "visibility": 0.3}
_SLOPE_SPREADS = {"appeal": 0.25, "visibility": 1.0}


class Population(NamedTuple):
    """Normal logarithms, whose mean is linear in some traits."""

    slopes: Floats  # the first is the intercept
    variance: float
    root: Floats  # of the slopes' covariance
    variance_error: float  # as a share of it

    def errors(self, traits: Floats, away: Floats) -> Floats:
        """Of the point that each value is shrunk toward, by cause. Too low a variance pulls in those far ``away``."""
        return np.column_stack([traits @ self.root, self.variance_error * away])

    def log_means(self, traits: Floats) -> Floats:
        """Of values with no evidence."""
        return traits @ self.slopes + self.variance / 2


def shrunk(estimator: Estimator, estimate: Estimate, traits: Floats) -> tuple[Estimate, Population]:
    """Its appeals and visibilities are posterior means. ``traits`` has a row for each product, led by a 1."""
    likelihood, layout = estimator.likelihood, estimator.likelihood.layout
    influence = bool(estimate.free[layout.influence].any())
    kinds = {
        "appeal": traits,
        "visibility": np.column_stack([np.ones(len(layout.positions)), np.log(layout.positions)]),
    }
    # Plain estimates of what was never picked lie so low that the likelihood is flat around them.
    precision = np.where(layout.vector(False, appeal=True, past=True, visibility=True), 0.5, estimator.vague.precision)
    estimate = estimator.maximise(
        estimate.parameters, influence=influence, prior=estimator.vague._replace(precision=precision)
    )
    for _ in range(_ROUNDS):
        parameters = estimate.parameters
        centre, precision = map(np.copy, estimator.vague)
        curvature = likelihood.curvature(parameters)
        slope = likelihood(parameters)[1]
        populations = {}
        for kind, predictors in kinds.items():
            block = getattr(layout, kind)
            held = 1e6 * ~estimate.free[block]  # what fixes the scale is known
            evidence = (
                np.maximum(curvature[block] + slope[block], 0) + held,
                (curvature[block] + held) * np.exp(-parameters[block]),
            )
            populations[kind], variance = _population(*evidence, predictors, kind)
            # The parameter is the logarithm of the posterior mean, which lies half a variance above its median.
            centre[block] = predictors @ populations[kind].slopes + variance / 2
            precision[block] = 1 / populations[kind].variance
        estimate = estimator.maximise(parameters, influence=influence, prior=Prior(centre, precision))
    return estimate, populations["appeal"]


def _population(picks: Floats, exposure: Floats, traits: Floats, kind: str) -> tuple[Population, Floats]:
    """Fitted to Poisson picks at the rates exposure·value, with a normal posterior for each logarithm.

    Also return the variances of those.
    """
    ridge = np.diag(np.append(1e-9, np.full(traits.shape[1] - 1, _SLOPE_SPREADS[kind] ** -2)))
    level = np.log((picks.sum() + 1) / max(exposure.sum(), 1e-300))
    median = np.log((picks + 1) / (exposure + np.exp(-level)))
    variance, doubt = _USUAL_SPREADS[kind] ** 2, 1 / (picks + 1)
    for _ in range(100):
        expected = exposure * np.exp(median + doubt / 2) + 1e-9
        seen, trust = median + (picks - expected) / expected, 1 / (variance + 1 / expected)  # one Newton step's view
        information = traits.T @ (trust[:, None] * traits) + ridge
        slopes = np.linalg.solve(information, traits.T @ (trust * seen))
        mean, doubt = traits @ slopes, 1 / (expected + 1 / variance)
        median += np.clip(mean + variance * trust * (seen - mean) - median, -1, 1)
        known = np.sum(variance * trust)
        variance = min((np.sum((median - mean) ** 2) + _DOUBT * _USUAL_SPREADS[kind] ** 2) / (known + _DOUBT), 9.0)
    root = np.linalg.inv(np.linalg.cholesky(information)).T
    return Population(slopes, variance, root, np.sqrt(2 / (known + _DOUBT))), doubt


def beta_prior(successes: Floats, tries: Floats) -> tuple[float, float]:
    """The mean of the products' rates, and the tries that it is worth: averaged over what the counts allow."""
    from scipy.special import betaln  # slow to import

    pairs, times = np.unique(np.column_stack([successes, tries - successes])[tries > 0], axis=0, return_counts=True)
    mean, worth = float(successes.sum() + 0.5) / float(tries.sum() + 1), np.geomspace(1, 1000, 40)[:, None]
    for _ in range(3):
        shapes = mean * worth, (1 - mean) * worth
        by_pair = betaln(shapes[0] + pairs[:, 0], shapes[1] + pairs[:, 1]) - betaln(*shapes)
        fit = by_pair @ times - np.log(worth[:, 0]) / 2
        trials = float(np.exp(np.average(np.log(worth[:, 0]), weights=np.exp(fit - fit.max()))))
        trust = 1 / (trials + tries)
        mean = float((trust @ successes + 0.5 * trust.min()) / (trust @ tries + trust.min()))
    return mean, trials


def normal_posterior(values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Means and standard deviations, from values that are seen with these errors."""
    between = max(values.var() - np.mean(errors**2), values.var() / 4, np.mean(errors**2) / 4)
    kept = between / np.maximum(between + errors**2, 1e-300)
    return np.where(errors > 0, values.mean() + kept * (values - values.mean()), values), errors * np.sqrt(kept)
