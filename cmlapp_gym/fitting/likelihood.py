"""The likelihood of a log as a function of one vector of parameters, with its gradient and information."""

import math
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.files.logs.log import Log
from cmlapp_gym.kernels.arrays import Flags, Floats, Indices, Ints
from cmlapp_gym.kernels.choice import denominator, weight_of
from cmlapp_gym.kernels.compiler import kernel, uncompiled
from cmlapp_gym.kernels.model import POWER, influence_formula
from cmlapp_gym.runtime.threads import spans

_VISITS_AT_ONCE = 50_000
_LEAST_UNPICKED = 0.2  # more picks than that leaves are taken for several in a visit


class Layout(NamedTuple):
    """Where each block of parameters lies in their vector. Appeals, visibilities and demands are logarithms.

    The strength s gives f(d) = unit·(eˢ − 1)·(d / typical_count)^exponent. So it reaches 0 exactly, spans
    many magnitudes, and hardly trades off against the exponent. Demand multiplies all weights but the outside one.
    """

    products: int
    positions: Ints  # those on the screen that the log uses, rising
    outside_weight: float
    typical_count: float
    unit: float
    periods: int = 0

    @property
    def appeal(self) -> slice:
        return slice(0, self.products)

    @property
    def visibility(self) -> slice:
        return slice(self.products, self.products + len(self.positions))

    @property
    def demand(self) -> slice:
        return slice(self.visibility.stop, self.visibility.stop + self.periods)

    @property
    def influence(self) -> slice:
        """The strength and the exponent."""
        return slice(self.demand.stop, self.demand.stop + 2)

    def vector(self, appeal: Any, visibility: Any, demand: Any, influence: Any) -> np.ndarray:
        """From each block's values, or one for all of it."""
        sizes = self.products, len(self.positions), self.periods, 2
        return np.concatenate(list(map(np.broadcast_to, (appeal, visibility, demand, influence), sizes)))

    def power(self, parameters: Floats) -> tuple[float, float]:
        """The strength and the exponent, as a market has them."""
        strength, exponent = parameters[self.influence]
        return float(self.unit * np.expm1(strength) / self.typical_count**exponent), exponent

    def strength_slopes(self, parameters: Floats) -> Floats:
        """The derivatives of that strength by the influence's block."""
        strength, exponent = parameters[self.influence]
        by_strength = self.unit * np.exp(strength) / self.typical_count**exponent
        return np.array([by_strength, -self.power(parameters)[0] * np.log(self.typical_count)])


class Likelihood:
    """``period`` has that of each visit, if the layout has any."""

    def __init__(self, log: Log, layout: Layout, period: Ints | None = None) -> None:
        self.log, self.layout, self.period = log, layout, period
        self.position = np.searchsorted(layout.positions, log.position).astype(np.uint32)
        # Rows with the same product and count share one attraction, which is worked out once.
        counts, count = np.unique(log.downloads, return_inverse=True)
        states, state = np.unique(count * layout.products + log.product, return_inverse=True)
        self._state, self._product = state.astype(np.uint32), states % layout.products
        self._count = counts[states // layout.products].astype(float)
        self._log_count = np.log(np.maximum(self._count, 1))
        self._weight, self._outside = log.weight.copy(), layout.outside_weight * crowding(log)
        self.states = len(states)

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""
        attraction, slopes = self._attraction(parameters)
        value, by_state, by_position, by_visit = self._weigh(parameters, attraction, np.empty(0))
        by_appeal = np.bincount(self._product, slopes[0] * by_state, self.layout.products)
        by_period: Any = [] if self.period is None else np.bincount(self.period, by_visit, self.layout.periods)
        return value, self.layout.vector(by_appeal, by_position, by_period, slopes[1:] @ by_state)

    def chances(self, parameters: Floats) -> Floats:
        """Of each row."""
        self._weigh(parameters, self._attraction(parameters)[0], chance := np.empty(len(self._state)))
        return chance

    def curvature(self, parameters: Floats) -> Floats:
        """The information on each appeal and each visibility, if all else were known."""
        chance = self.chances(parameters)
        _, slopes = self._attraction(parameters)
        variance = self.log.row_weight * chance * (1 - chance)
        by_appeal = np.bincount(
            self._product, np.bincount(self._state, variance) * slopes[0] ** 2, self.layout.products
        )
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
            parts: list[Any] = [(self._product[state], slopes[0, state]), (layout.products + self.position[rows], 1.0)]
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
        appeal = np.exp(parameters[self.layout.appeal])[self._product]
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
