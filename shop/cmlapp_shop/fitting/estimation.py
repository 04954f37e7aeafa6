"""Maximise the likelihood under a normal prior on each parameter."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats
from cmlapp_gym.runtime.progress import Advance
from cmlapp_shop.fitting.layout import Layout
from cmlapp_shop.fitting.likelihood import Likelihood, crowding
from cmlapp_shop.logs.log import Log

EXPONENTS = (0.05, 3.0)
MODELS = ("appeal only", "no influence", "no position", "full")
_LOG_REACH = 25.0  # how far a logarithm may go from its start
_VAGUE = 0.01  # a precision this low moves no estimate that the data supports, and keeps the others finite
_LINE_SEARCH_FAILED = 2  # L-BFGS-B's status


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


class Estimate(NamedTuple):
    parameters: Floats
    free: Flags
    log_likelihood: float
    converged: bool
    prior: Prior
    layout: Layout


def layout_of(log: Log) -> Layout:
    picked, counts = log.picked, log.downloads[log.downloads > 0]
    forced = picked.all()
    unit = 1.0
    if not forced:  # the appeal at which a display of the usual length gets picks as often as the log does
        odds = log.weight[picked].sum() / log.weight[~picked].sum()
        unit = odds * np.average(crowding(log), weights=log.weight) / np.average(log.sizes, weights=log.weight)
    typical_count = counts.mean() if len(counts) else 1.0
    positions = np.flatnonzero(np.bincount(log.position))
    attributes = 0 if log.effects is None else log.effects.shape[1]
    return Layout(
        len(log.names),
        positions,
        float(not forced),
        typical_count,
        unit,
        attributes=attributes,
        segments=len(log.segments) or 1,
    )


class Estimator:
    """The first position with a pick has visibility 1, and the last period demand 1. So has the first segment; the
    others' demand can be told from their appeals only by an influence.

    Under forced choice the most picked product has appeal 1.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        layout, log = likelihood.layout, likelihood.log
        picks = log.weight[log.picked]
        by_era = np.bincount(likelihood.era[log.chosen], picks, layout.past.stop)
        self.position_picks = np.bincount(likelihood.position[log.chosen], picks, len(layout.positions))
        self._evidence = layout.vector(
            picks.sum() / 20,
            visibility=self.position_picks,
            keenness=picks.sum() / layout.segments,
            effects=picks.sum(),
        )
        self._evidence[: len(by_era)] = by_era
        if likelihood.period is not None:
            self._evidence[layout.demand] = np.bincount(likelihood.period[log.picked], picks, layout.periods)
        start = layout.vector(0.0, appeal=np.log(layout.unit), past=np.log(layout.unit), influence=(0, 1))
        self.vague = Prior(start, layout.vector(_VAGUE, keenness=1.0, effects=_VAGUE / 100))
        self.lowest, self.highest = start - _LOG_REACH, start + _LOG_REACH
        self.lowest[layout.influence], self.highest[layout.influence] = (0, EXPONENTS[0]), (_LOG_REACH, EXPONENTS[1])
        some_count = np.zeros(len(by_era), np.int64)
        some_count[likelihood.era] = log.downloads
        self.counts_vary = bool((some_count[likelihood.era] != log.downloads).any())
        self._free = layout.vector(
            True,
            appeal=(np.arange(layout.appeal.stop) != by_era[layout.appeal].argmax()) | bool(layout.outside_weight),
            visibility=np.arange(len(layout.positions)) != np.argmax(self.position_picks > 0),
            demand=np.arange(layout.periods) != layout.periods - 1,
            keenness=(np.arange(layout.keenness.start, layout.keenness.stop) > layout.keenness.start)
            & self.counts_vary,
            influence=self.counts_vary,
        )

    def models(self, advance: Advance) -> dict[str, Estimate]:
        """Each of ``MODELS``, by plain maximum likelihood. The larger start from the smaller, so never score less."""
        plain = self.maximise(self.vague.centre, position=False, influence=False)
        advance(0.1)
        one_position = len(self.likelihood.layout.positions) == 1
        positioned = plain if one_position else self.maximise(plain.parameters, influence=False)
        advance(0.1)
        popular = self.maximise(self.influenced(plain), position=False) if self.counts_vary else plain
        advance(0.2)
        full = popular if one_position else self.maximise(popular.parameters)
        # Position and influence can stand in for each other, so a narrow win may be on the lower of two hills.
        if full.log_likelihood < positioned.log_likelihood + (-1e-5 if one_position else 10):
            full = max(full, self.maximise(positioned.parameters), key=lambda estimate: estimate.log_likelihood)
        advance(0.2)
        return dict(zip(MODELS, (plain, positioned, popular, full), strict=True))

    def influenced(self, estimate: Estimate) -> Floats:
        """A start from which an influence can be found."""
        return np.append(estimate.parameters[: self.likelihood.layout.influence.start], [0.3 * self.counts_vary, 0.7])

    def maximise(
        self, start: Floats, *, position: bool = True, influence: bool = True, prior: Prior | None = None
    ) -> Estimate:
        from scipy.optimize import Bounds, minimize  # slow to import

        free, prior, layout = self._free.copy(), prior or self.vague, self.likelihood.layout
        free[layout.visibility] &= position
        free[layout.influence] &= influence
        free[layout.keenness] &= influence
        scale = 1 / np.sqrt(0.3 + self._evidence + prior.precision)[free]
        parameters = start.copy()
        converged = True

        def objective(variables: Floats) -> tuple[float, Floats]:
            parameters[free] = variables * scale
            value, gradient = self.likelihood(parameters)
            pull = prior.pull(layout, parameters - prior.centre)
            return float(pull @ (parameters - prior.centre)) / 2 - value, (pull - gradient)[free] * scale

        if free.any():
            bounds = Bounds(self.lowest[free] / scale, self.highest[free] / scale)
            many = len(scale) > 2000  # then the optimiser's own work counts, and thin products never quite settle
            tolerance = 1e-4 if layout.attributes and not influence else 1e-3  # of a standard error
            options = {"maxiter": 1000, "maxcor": 8 if many else 30, "ftol": 1e-9 if many else 1e-14, "gtol": tolerance}
            variables = start[free] / scale
            for _ in range(2):  # a line search that fails may only need to forget its curvature
                result = minimize(objective, variables, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
                variables = result.x
                if result.status != _LINE_SEARCH_FAILED:
                    break
            parameters[free], converged = variables * scale, result.status == 0
        return Estimate(parameters, free, self.likelihood(parameters)[0], converged, prior, layout)
