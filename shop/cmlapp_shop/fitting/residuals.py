"""Picks in the log against those that a fit expects, summed over any groups of rows. Every check starts here."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats
from cmlapp_shop.fitting.likelihood import Likelihood

FALSE_ALARMS = 0.005  # of each test, on a log that follows the model


class Cells(NamedTuple):
    """Of rows, or of sums of them."""

    observed: Floats
    expected: Floats
    variance: Floats

    @classmethod
    def of(cls, happened: np.ndarray, chance: Floats, weight: Floats) -> "Cells":
        return cls(weight * happened, weight * chance, weight * chance * (1 - chance))

    def by(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> "Cells":
        """A table of sums."""
        keys = rows.astype(np.int64) * shape[1] + columns
        return Cells._make(np.bincount(keys, values, shape[0] * shape[1]).reshape(shape) for values in self)

    def as_poisson(self) -> tuple[Floats, Floats]:
        """A table's counts, scaled so that each row's variance is its mean. Likely picks vary less than rare ones."""
        scale = (self.expected.sum(axis=1) + 1e-9) / (self.variance.sum(axis=1) + 1e-9)
        return self.observed * scale[:, None], self.expected * scale[:, None]


def residuals(likelihood: Likelihood, parameters: Floats) -> Cells:
    """Of each row."""
    return Cells.of(likelihood.log.chosen, likelihood.chances(parameters), likelihood.log.row_weight)
