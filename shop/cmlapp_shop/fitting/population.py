"""How appeals, or visibilities, are spread: the prior that ``shrinkage.py`` takes, fitted to the log itself."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats

_ROUNDS_FOR_SEGMENTS = 40
_TASTES = np.append(0.02, np.geomspace(0.1, 3, 24))  # spreads between segments; the first stands for none
_DOUBT = 3.0  # the usual spread counts as so many well-known values
_USUAL_SPREADS = {"appeal": 0.6, "visibility": 0.3}
_SLOPE_SPREADS = {"appeal": 0.25, "visibility": 1.0}


class Population(NamedTuple):
    """Normal logarithms, whose mean is linear in some traits."""

    slopes: Floats  # the first is the intercept
    variance: float
    root: Floats  # of the slopes' covariance
    variance_error: float  # as a share of it
    taste: float = 0.0  # the part of that variance in which one product differs between segments

    def errors(self, traits: Floats, away: Floats) -> Floats:
        """Of the point that each value is shrunk toward, by cause. Too low a variance pulls in those far ``away``."""
        return np.column_stack([traits @ self.root, self.variance_error * away])

    def log_means(self, traits: Floats) -> Floats:
        """Of values with no evidence."""
        return traits @ self.slopes + self.variance / 2


def population_of(picks: Floats, exposure: Floats, traits: Floats, kind: str) -> tuple[Population, Floats]:
    """Fitted to Poisson picks at the rates exposure·value, with a normal posterior for each logarithm.

    Also return the variances of those.
    """
    ridge, median = _ridge(traits, kind), _first_guess(picks, exposure)
    variance, doubt = _USUAL_SPREADS[kind] ** 2, 1 / (picks + 1)
    for _ in range(100):
        seen, expected = _as_normal(picks, exposure, median, doubt)
        trust = 1 / (variance + 1 / expected)
        information = traits.T @ (trust[:, None] * traits) + ridge
        slopes = np.linalg.solve(information, traits.T @ (trust * seen))
        mean, doubt = traits @ slopes, 1 / (expected + 1 / variance)
        median += np.clip(mean + variance * trust * (seen - mean) - median, -1, 1)
        known = np.sum(variance * trust)
        variance = _variance(median - mean, known, kind)
    root = np.linalg.inv(np.linalg.cholesky(information)).T
    return Population(slopes.astype(float), variance, root, np.sqrt(2 / (known + _DOUBT))), doubt


def population_of_segments(picks: Floats, exposure: Floats, traits: Floats) -> tuple[Population, Floats]:
    """The same with a row for each segment. A logarithm is then its product's, which all share, plus a taste."""
    ridge, median, doubt = _ridge(traits, "appeal"), _first_guess(picks, exposure), 1 / (picks + 1)
    shared = taste = _USUAL_SPREADS["appeal"] ** 2
    for _ in range(_ROUNDS_FOR_SEGMENTS):
        seen, expected = _as_normal(picks, exposure, median, doubt)
        trust = 1 / (taste + 1 / expected)
        unknown = 1 / (1 / shared + trust.sum(axis=0))  # the variance of what a product's segments share
        weighed = trust[..., None] * traits
        weighed -= trust[..., None] * (unknown[:, None] * weighed.sum(axis=0))
        information = np.tensordot(weighed, traits, ((0, 1), (0, 1))) + ridge
        slopes = np.linalg.solve(information, np.tensordot(seen, weighed))
        away = seen - traits @ slopes
        common = unknown * np.sum(trust * away, axis=0)
        median += np.clip(traits @ slopes + common + taste * trust * (away - common) - median, -1, 1)
        doubt = 1 / (expected + 1 / taste) + (trust / expected) ** 2 * unknown
        known = np.sum(1 - unknown / shared)
        shared, chances = _variance(common, known, "appeal"), _chances_of_tastes(away, expected, shared)
        taste = float(chances @ _TASTES**2)
    root, error = np.linalg.inv(np.linalg.cholesky(information)).T, np.sqrt(2 / (known + _DOUBT))
    return Population(slopes.astype(float), shared + taste, root, error, taste), doubt.ravel()


def _chances_of_tastes(away: Floats, expected: Floats, shared: float) -> Floats:
    """Of each of ``_TASTES``. Before the log is seen, the first is as likely as all the others."""
    scores = np.log(np.append(len(_TASTES) - 1, np.ones(len(_TASTES) - 1)))
    for index, spread in enumerate(_TASTES):
        trust = 1 / (spread**2 + 1 / expected)
        gain = 1 + shared * trust.sum(axis=0)
        misfit = np.sum(trust * away**2) - np.sum(shared / gain * np.sum(trust * away, axis=0) ** 2)
        scores[index] -= (misfit + np.log1p(spread**2 * expected).sum() + np.log(gain).sum()) / 2
    return np.exp(scores - np.logaddexp.reduce(scores))


def _ridge(traits: Floats, kind: str) -> Floats:
    return np.diag(np.append(1e-9, np.full(traits.shape[-1] - 1, _SLOPE_SPREADS[kind] ** -2)))


def _first_guess(picks: Floats, exposure: Floats) -> Floats:
    level = np.log((picks.sum() + 1) / max(exposure.sum(), 1e-300))
    return np.log((picks + 1) / (exposure + np.exp(-level)))


def _as_normal(picks: Floats, exposure: Floats, median: Floats, doubt: Floats) -> tuple[Floats, Floats]:
    """One Newton step's view: each logarithm as seen, and the precision of that."""
    expected = exposure * np.exp(median + doubt / 2) + 1e-9
    return median + (picks - expected) / expected, expected


def _variance(away: Floats, known: float, kind: str) -> float:
    return min((np.sum(away**2) + _DOUBT * _USUAL_SPREADS[kind] ** 2) / (known + _DOUBT), 9.0)
