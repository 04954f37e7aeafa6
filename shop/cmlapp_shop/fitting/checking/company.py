"""Which products a log shows together. In the model, another product takes only its share of anyone's picks."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.solvers.one_step import Display
from cmlapp_shop.fitting.residuals import Cells
from cmlapp_shop.logs.log import Log

_MOST_PRODUCTS = 64  # the advised, and those with the most picks
_MOST_ROWS = 1_000_000  # of visits spread evenly over the log


class Company:
    def __init__(self, log: Log, residuals: Cells, advised: Display) -> None:
        self.log = log
        picks = np.bincount(log.product, residuals.observed)
        picks[advised.ranking[advised.ranking < len(picks)]] = np.inf
        self.products = np.argsort(-picks, kind="stable")[:_MOST_PRODUCTS]
        self.advised = np.isinf(picks[self.products])
        places = np.full(len(picks), -1)
        places[self.products] = np.arange(len(self.products))

        visit = np.arange(len(log.weight)).repeat(log.sizes)
        rows = np.flatnonzero((places[log.product] >= 0) & (visit % math.ceil(len(visit) / _MOST_ROWS) == 0))
        self.visit, self.place = visit[rows], places[log.product[rows]]
        self.rows = Cells._make(values[rows] for values in residuals)

    def _matrix(self, values: Floats) -> Any:
        """Of the rows' values, by visit and product."""
        from scipy import sparse  # slow to import

        return sparse.csr_array((values, (self.visit, self.place)), (len(self.log.weight), len(self.products)))

    @cached_property
    def shown(self) -> Any:
        return self._matrix(np.ones(len(self.visit)))

    def why_untested(self) -> str | None:
        if self.log.sizes.mean() < 1.5:
            return "The log does not say what was shown together."
        return "Every visit shows all the products." if self.log.sizes.min() == len(self.log.names) else None

    def pairs(self, values: Floats) -> Floats:
        """[i, j] sums the values of product i's rows, in the visits that also show j."""
        return (self._matrix(values).T @ self.shown).toarray()
