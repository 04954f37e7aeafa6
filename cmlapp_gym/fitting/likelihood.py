"""The likelihood of a log as a function of one vector of parameters, with its gradient and information."""

import math
from typing import Any

import numpy as np

from cmlapp_gym.files.logs.log import Log
from cmlapp_gym.fitting.layout import Layout
from cmlapp_gym.kernels.arrays import Flags, Floats, Indices, Ints
from cmlapp_gym.kernels.choice import denominator, weight_of
from cmlapp_gym.kernels.compiler import kernel, uncompiled
from cmlapp_gym.kernels.model import POWER, influence_formula
from cmlapp_gym.runtime.threads import spans

_VISITS_AT_ONCE = 50_000
_LEAST_UNPICKED = 0.2  # more picks than that leaves are taken for several in a visit


class Likelihood:
    """If the layout has any, ``period`` has that of each visit, and ``era`` the index of each row's appeal."""

    def __init__(self, log: Log, layout: Layout, period: Ints | None = None, era: Ints | None = None) -> None:
        self.log, self.layout, self.period = log, layout, period
        self.era, self._appeals = log.product if era is None else era, layout.past.stop
        self.position = np.searchsorted(layout.positions, log.position).astype(np.uint32)
        # Rows with the same appeal and count share one attraction, which is worked out once.
        counts, count = np.unique(log.downloads, return_inverse=True)
        states, state = np.unique(count * self._appeals + self.era, return_inverse=True)
        self._state, self._appeal = state.astype(np.uint32), states % self._appeals
        self._count = counts[states // self._appeals].astype(float)
        self._log_count = np.log(np.maximum(self._count, 1))
        self._weight, self._outside = log.weight.copy(), layout.outside_weight * crowding(log)
        self.states = len(states)

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""
        attraction, slopes = self._attraction(parameters)
        value, by_state, by_position, by_visit = self._weigh(parameters, attraction, np.empty(0))
        by_appeal = np.bincount(self._appeal, slopes[0] * by_state, self._appeals)
        by_period: Any = [] if self.period is None else np.bincount(self.period, by_visit, self.layout.periods)
        gradient = self.layout.vector(0.0, visibility=by_position, demand=by_period, influence=slopes[1:] @ by_state)
        gradient[: self._appeals] = by_appeal
        return value, gradient

    def chances(self, parameters: Floats) -> Floats:
        """Of each row."""
        self._weigh(parameters, self._attraction(parameters)[0], chance := np.empty(len(self._state)))
        return chance

    def curvature(self, parameters: Floats) -> Floats:
        """The information on each appeal and each visibility, if all else were known."""
        chance = self.chances(parameters)
        _, slopes = self._attraction(parameters)
        variance = self.log.row_weight * chance * (1 - chance)
        by_appeal = np.bincount(self._appeal, np.bincount(self._state, variance) * slopes[0] ** 2, self._appeals)
        return np.append(by_appeal, np.bincount(self.position, variance, len(self.layout.positions)))

    def information(self, parameters: Floats, among: Flags) -> Floats:
        """Fisher's: the sum over visits of the covariance of the picked row's derivatives of ln weight."""
        from scipy import sparse  # slow to import

        chances = self.chances(parameters)
        _, slopes = self._attraction(parameters)
        layout = self.layout
        size = int(among.sum())
        index = np.where(among, among.cumsum() - 1, among.sum()).astype(np.int32)
        total = np.zeros((size + 1, size + 1))  # the last row gathers the other parameters
        for visits in spans(len(self._weight), _VISITS_AT_ONCE):
            part = slice(visits.start, visits.stop)
            starts, weight = self.log.starts[visits.start : visits.stop + 1], self._weight[part]
            rows, sizes = slice(starts[0], starts[-1]), np.diff(starts)
            state, count = self._state[rows], starts[-1] - starts[0]
            parts: list[Any] = [(self._appeal[state], slopes[0, state]), (self._appeals + self.position[rows], 1.0)]
            parts += enumerate(slopes[1:, state], layout.influence.start)
            parts += [] if self.period is None else [(layout.demand.start + self.period[part].repeat(sizes), 1.0)]
            columns, entries = (
                np.column_stack(np.broadcast_arrays(*side)).ravel() for side in zip(*parts, strict=True)
            )
            design = sparse.csr_array((entries, index[columns], len(parts) * np.arange(count + 1)), (count, size + 1))
            expected = sparse.diags_array(chances[rows] * weight.repeat(sizes)) @ design
            means = (
                sparse.csr_array((chances[rows] * np.sqrt(weight).repeat(sizes), np.arange(count), starts - starts[0]))
                @ design
            )
            total += (design.T @ expected - means.T @ means).toarray()
        return total[:-1, :-1]

    def _weigh(self, parameters: Floats, attraction: Floats, chance: Floats) -> tuple[float, Floats, Floats, Floats]:
        layout, log = self.layout, self.log
        outside = (
            self._outside if self.period is None else self._outside * np.exp(-parameters[layout.demand])[self.period]
        )
        slopes = np.zeros(len(attraction)), np.zeros(len(layout.positions)), np.empty(len(outside))
        rows = (log.starts, self._weight, outside, self._state, self.position, log.chosen)
        return _log_likelihood(*rows, attraction, np.exp(parameters[layout.visibility]), chance, *slopes), *slopes

    def _attraction(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Of each state; and the derivatives of its logarithm by its appeal, strength and exponent parameters."""
        appeal = np.exp(parameters[: self._appeals])[self._appeal]
        strength, exponent = self.layout.power(parameters)
        shape = uncompiled(influence_formula)(POWER, 1.0, exponent, self._count)
        influence = strength * shape
        by_strength, by_exponent = self.layout.strength_slopes(parameters)[:, None] * shape
        attraction = appeal + influence
        return attraction, np.array([appeal, by_strength, by_exponent + influence * self._log_count]) / attraction


def crowding(log: Log) -> Floats:
    """For each visit, its outside weight as a multiple of the market's.

    A lone impression also competed with the other slots, whose mean weights follow from their picks.
    """
    if not log.is_of_impressions:
        return np.ones(len(log.weight))
    picks, visits = np.bincount(log.position, log.row_weight * log.chosen), visits_behind(log)
    unpicked = max(visits - picks.sum(), _LEAST_UNPICKED * visits)
    return 1 + (picks.sum() - picks[log.position[log.starts[:-1]]]) / unpicked


def visits_behind(log: Log) -> float:
    """Of impressions, as many as the fullest position has."""
    return float(np.bincount(log.position, log.row_weight).max() if log.is_of_impressions else log.weight.sum())


@kernel
def _log_likelihood(
    starts: Ints,
    weight: Floats,
    outside: Floats,
    state: Indices,
    position: Indices,
    chosen: Flags,
    attraction: Floats,
    visibility: Floats,
    chance: Floats,
    by_state: Floats,
    by_position: Floats,
    by_visit: Floats,
) -> float:
    """Fill each row's ``chance`` unless that is empty, and add the derivatives by the logarithms of its factors.

    A row's derivative by the logarithm of its weight is whether it was chosen, less its chance.
    """
    result = 0.0
    for visit in range(len(starts) - 1):
        rows = range(np.uint64(starts[visit]), np.uint64(starts[visit + 1]))
        weights, picked, any_pick = 0.0, outside[visit], False
        for row in rows:
            row_weight = weight_of(visibility[position[row]], attraction[state[row]])
            weights = weights + row_weight
            picked = row_weight if chosen[row] else picked
            any_pick = any_pick | chosen[row]
        z = 1 / denominator(outside[visit], weights)
        result += weight[visit] * math.log(picked * z)
        by_visit[visit] = weight[visit] * (any_pick - weights * z)
        for row in rows:
            row_chance = weight_of(visibility[position[row]], attraction[state[row]]) * z
            by_state[state[row]] += weight[visit] * (chosen[row] - row_chance)
            by_position[position[row]] += weight[visit] * (chosen[row] - row_chance)
            if len(chance):
                chance[row] = row_chance
    return result
