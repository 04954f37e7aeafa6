"""The chance that products do not differ at all. A prior with a fitted spread never quite believes it."""

import numpy as np

from cmlapp_gym.kernels.arrays import Floats

_SPREADS = np.geomspace(0.15, 2, 12)  # of the rates, if they do differ
_PRIOR_ODDS = 0.5  # of their being alike


def chance_alike(counts: Floats, exposure: Floats) -> float:
    """For Poisson counts at the rates exposure·value, against values that are gamma around their mean."""
    from scipy.special import expit, gammaln, logsumexp  # slow to import

    counts, exposure = counts[exposure > 0], exposure[exposure > 0]
    if len(counts) < 2 or not counts.sum():
        return 0.0
    mean, shape = exposure * counts.sum() / exposure.sum(), _SPREADS[:, None] ** -2
    ratios = gammaln(counts + shape) - gammaln(shape) + shape * np.log(shape) - (counts + shape) * np.log(mean + shape)
    freer_mean = np.log(mean.sum() / np.sum(mean * shape / (mean + shape), axis=1)) / 2  # by Laplace's method
    differ = logsumexp((ratios + mean).sum(axis=1) + freer_mean) - np.log(len(_SPREADS))
    return float(expit(np.log(_PRIOR_ODDS) - differ))
