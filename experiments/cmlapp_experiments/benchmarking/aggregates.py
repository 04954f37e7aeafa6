"""Compare sets of runs as Agarwal and others advise in "Deep Reinforcement Learning at the Edge of the Statistical
Precipice". Each set is a table of shares, with a row for each task and a column for each seed.
"""

import numpy as np

from cmlapp_experiments.tasks.protocol import Estimate, resampled
from cmlapp_gym.kernels.arrays import Floats

_RESAMPLES = 2000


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
