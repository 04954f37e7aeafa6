"""Maximise the likelihood, for the full model and for those without position or influence."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.files.logs.log import Log
from cmlapp_gym.fitting.likelihood import Layout, Likelihood
from cmlapp_gym.kernels.model import Floats
from cmlapp_gym.runtime.progress import Advance

EXPONENTS = (0.05, 3.0)
MODELS = ("appeal only", "no influence", "no position", "full")
_LOG_REACH = 25.0  # how far a logarithm may go from its start
# A penalty this weak moves no estimate that the data supports, and keeps the others finite.
_PENALTY = 0.01
_LINE_SEARCH_FAILED = 2  # L-BFGS-B's status


class Estimate(NamedTuple):
    parameters: Floats
    free: NDArray[np.bool_]
    log_likelihood: float
    converged: bool


def layout_of(log: Log) -> Layout:
    visits, picks = len(log.starts) - 1, int(log.chosen.sum())
    forced = picks == visits
    # The appeal at which a display of the usual length gets picks as often as the log does.
    unit = 1.0 if forced else picks / (visits - picks) * visits / len(log.chosen)
    counts = log.downloads[log.downloads > 0]
    return Layout(
        len(log.names), np.unique(log.position), float(not forced), counts.mean() if len(counts) else 1.0, unit
    )


class Estimator:
    """The first position with a pick has visibility 1. Under forced choice the most picked product has appeal 1."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        layout, log = likelihood.layout, likelihood.log
        self.picks = np.bincount(log.product[log.chosen], minlength=layout.products)
        self.position_picks = np.bincount(likelihood.position[log.chosen], minlength=len(layout.positions))
        self._start = np.concatenate(
            [np.full(layout.products, np.log(layout.unit)), np.zeros(len(layout.positions)), [0, 1]]
        )
        self.lowest = np.append(self._start[:-2] - _LOG_REACH, [0, EXPONENTS[0]])
        self.highest = np.append(self._start[:-1] + _LOG_REACH, EXPONENTS[1])
        self._scale = 1 / np.sqrt(1 + np.concatenate([self.picks, self.position_picks, [self.picks.sum() / 20] * 2]))
        self._free = np.ones(len(self._start), bool)
        self._free[layout.products + np.argmax(self.position_picks > 0)] = False
        self._free[self.picks.argmax()] = bool(layout.outside_weight)
        self.counts_vary = likelihood.states > layout.products
        self._free[-2:] = self.counts_vary

    def estimates(self, advance: Advance) -> dict[str, Estimate]:
        """Each of ``MODELS``. A larger model starts from the smaller ones, so it never scores less."""

        def best(starts: list[Floats], position: bool, influence: bool) -> Estimate:
            free = self._free.copy()
            free[self._likelihood.layout.visibility] &= position
            free[-2:] &= influence
            found = max((self._maximise(start, free) for start in starts), key=lambda e: e.log_likelihood)
            advance(1 / len(MODELS))
            return found

        def influenced(estimate: Estimate) -> Floats:
            return np.append(estimate.parameters[:-2], [0.3 * self.counts_vary, 0.7])

        plain = best([self._start], False, False)
        positioned = best([plain.parameters], True, False)
        popular = best([influenced(plain)], False, True)
        full = best([popular.parameters], True, True)
        if full.log_likelihood < positioned.log_likelihood + 10:
            full = max(full, self._maximise(positioned.parameters, self._free), key=lambda e: e.log_likelihood)
        return dict(zip(MODELS, (plain, positioned, popular, full), strict=True))

    def covariance(self, estimate: Estimate) -> Floats:
        """0 for the parameters that are held, and for an influence that is estimated at nothing."""
        free = estimate.free.copy()
        free[-2:] &= estimate.parameters[-2] > 0
        information = self._likelihood.information(estimate.parameters)[np.ix_(free, free)]
        covariance = np.zeros((len(free), len(free)))
        covariance[np.ix_(free, free)] = np.linalg.inv(information + _PENALTY * np.eye(len(information)))
        return covariance

    def _maximise(self, start: Floats, free: NDArray[np.bool_]) -> Estimate:
        from scipy.optimize import Bounds, minimize  # slow to import

        scale, parameters, converged = self._scale[free], start.copy(), True

        def objective(variables: Floats) -> tuple[float, Floats]:
            parameters[free] = variables * scale
            value, gradient = self._likelihood(parameters)
            away = parameters - self._start
            return _PENALTY / 2 * np.sum(away**2) - value, (_PENALTY * away - gradient)[free] * scale

        if free.any():
            bounds = Bounds(self.lowest[free] / scale, self.highest[free] / scale)
            options = {"maxiter": 1000, "maxcor": 30, "ftol": 1e-14, "gtol": 1e-3}
            variables = start[free] / scale
            for _ in range(2):  # a line search that fails may only need to forget its curvature
                result = minimize(objective, variables, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
                variables = result.x
                if result.status != _LINE_SEARCH_FAILED:
                    break
            parameters[free], converged = variables * scale, result.status == 0
        return Estimate(parameters, free, self._likelihood(parameters)[0], converged)
