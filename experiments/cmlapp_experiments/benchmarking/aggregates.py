"""Compare sets of runs as Agarwal and others advise in "Deep Reinforcement Learning at the Edge of the Statistical
Precipice". Each set is a table of shares, with a row for each task and a column for each seed.
"""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats

_RESAMPLES, _RESAMPLES_FOR_THE_MEAN = 2000, 10_000
# As simulated in the tests. So few runs understate their own spread.
COVERAGE = "with five seeds they hold the true value about 9 times in 10, and with two only about 7 times in 10"


class Estimate(NamedTuple):
    value: float
    low: float  # of its nominally 95% bootstrap interval
    high: float


def summed_up(shares: Floats) -> Estimate:
    """The interquartile mean."""
    from scipy.stats import trim_mean  # slow to import

    tables = resampled(shares, _RESAMPLES_FOR_THE_MEAN, seed=0)
    again = trim_mean(tables.reshape(len(tables), -1), 0.25, axis=1)
    return Estimate(float(trim_mean(shares, 0.25, axis=None)), *np.quantile(again, [0.025, 0.975]).tolist())


def resampled(shares: Floats, times: int, seed: int) -> Floats:
    """Such tables, each with every task's runs drawn anew."""
    picks = np.random.default_rng(seed).integers(shares.shape[1], size=(times, *shares.shape))
    return np.take_along_axis(shares[None], picks, axis=2)


def profile(shares: Floats, levels: Floats) -> tuple[Floats, Floats, Floats]:
    """The fraction of all runs above each level, with the ends of its 95% band."""
    tables = resampled(shares, _RESAMPLES, seed=0)
    fractions = np.array([(tables > level).mean(axis=(1, 2)) for level in levels])
    low, high = np.quantile(fractions, [0.025, 0.975], axis=1)
    return (shares.reshape(-1, 1) > levels).mean(axis=0), low, high


def chance_of_improvement(shares: Floats, others: Floats) -> Estimate:
    """That a run beats one of the others on the same task, with tasks weighed alike. A tie counts as half."""

    def chance(ours: Floats, theirs: Floats) -> float:
        return float((1 + np.sign(ours[:, :, None] - theirs[:, None, :])).mean() / 2)

    again = list(map(chance, resampled(shares, _RESAMPLES, seed=0), resampled(others, _RESAMPLES, seed=1)))
    return Estimate(chance(shares, others), *np.quantile(again, [0.025, 0.975]).tolist())
