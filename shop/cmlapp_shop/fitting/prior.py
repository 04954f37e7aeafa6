"""A normal prior on a fit's parameters. They are independent, but for one product's appeals to several segments."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats
from cmlapp_shop.fitting.layout import Layout


class Prior(NamedTuple):
    centre: Floats
    precision: Floats
    coupling: float = 0.0  # the matrix of precisions is diag(precision), less this between any appeals of one product

    def pull(self, layout: Layout, away: Floats) -> Floats:
        """That matrix times ``away``."""
        pull = self.precision * away
        if self.coupling:
            layout.appeals(pull)[:] -= self.coupling * layout.appeals(away).sum(axis=0)
        return pull

    def matrix(self, layout: Layout, among: Flags) -> Floats:
        matrix, product = np.diag(self.precision[among]), np.flatnonzero(among[layout.appeal]) % layout.products
        matrix[: len(product), : len(product)] -= self.coupling * (product == product[:, None])
        return matrix

    def variances(self, layout: Layout, curvature: Floats) -> Floats:
        """Of each appeal's logarithm, with this much information on each, by the Sherman-Morrison formula."""
        alone, shared = self._inverse(layout, curvature)
        return (alone + shared * alone**2).ravel()

    def response(self, layout: Layout, curvature: Floats, shifts: Floats) -> Floats:
        """How far the appeals' estimates move, if their centres move by each column of ``shifts``."""
        (alone, shared), by_segment = self._inverse(layout, curvature), layout.appeals(shifts)
        pulled = layout.appeals(self.precision)[..., None] * by_segment - self.coupling * by_segment.sum(axis=0)
        moved = alone[..., None] * pulled
        return (moved + (shared * alone)[..., None] * moved.sum(axis=0)).reshape(shifts.shape)

    def _inverse(self, layout: Layout, curvature: Floats) -> tuple[Floats, Floats]:
        alone = 1 / (layout.appeals(curvature) + layout.appeals(self.precision))
        return alone, self.coupling / (1 - self.coupling * alone.sum(axis=0))
