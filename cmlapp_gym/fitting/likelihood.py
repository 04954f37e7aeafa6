"""The likelihood of a log as a function of one vector of parameters, with its gradient and information."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.files.logs.log import Log
from cmlapp_gym.kernels.choice import denominator, weight_of
from cmlapp_gym.kernels.compiler import kernel
from cmlapp_gym.kernels.model import POWER, Floats, Indices, Ints, influence_formula
from cmlapp_gym.runtime.threads import spans

_VISITS_AT_ONCE = 50_000


class Layout(NamedTuple):
    """The parameters: ln appeal by product, ln visibility by position, a strength and the exponent.

    The strength s gives f(d) = unit·(eˢ − 1)·(d / typical_count)^exponent. So it reaches 0 exactly, spans
    many magnitudes, and hardly trades off against the exponent.
    """

    products: int
    positions: Ints  # those on the screen that the log uses, rising
    outside_weight: float
    typical_count: float
    unit: float

    @property
    def appeal(self) -> slice:
        return slice(self.products)

    @property
    def visibility(self) -> slice:
        return slice(self.products, -2)

    def strength(self, parameters: Floats) -> float:
        """As a market has it."""
        return float(self.unit * np.expm1(parameters[-2]) / self.typical_count ** parameters[-1])

    def strength_slopes(self, parameters: Floats) -> Floats:
        """Its derivatives by the last two parameters."""
        by_strength = self.unit * np.exp(parameters[-2]) / self.typical_count ** parameters[-1]
        return np.array([by_strength, -self.strength(parameters) * np.log(self.typical_count)])


class Likelihood:
    def __init__(self, log: Log, layout: Layout) -> None:
        self.log, self.layout = log, layout
        self.position = np.searchsorted(layout.positions, log.position).astype(np.uint32)
        # Rows with the same product and count share one attraction, which is worked out once.
        counts, count = np.unique(log.downloads, return_inverse=True)
        states, state = np.unique(count * layout.products + log.product, return_inverse=True)
        self._state, self._product = state.astype(np.uint32), states % layout.products
        self._count = counts[states // layout.products].astype(float)
        self._log_count = np.log(np.maximum(self._count, 1))
        self._chance = np.empty(len(state))
        self.states = len(states)

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""
        layout, log = self.layout, self.log
        attraction, slopes = self._attraction(parameters)
        by_state, by_position = np.zeros(len(attraction)), np.zeros(len(layout.positions))
        rows = (log.starts, self._state, self.position, log.chosen)
        weights = (attraction, np.exp(parameters[layout.visibility]), layout.outside_weight)
        value = _log_likelihood(*rows, *weights, self._chance, by_state, by_position)
        by_appeal = np.bincount(self._product, slopes[0] * by_state, layout.products)
        return value, np.concatenate([by_appeal, by_position, (slopes[1:] * by_state).sum(axis=1)])

    def information(self, parameters: Floats) -> Floats:
        """Fisher's: the sum over visits of the covariance of the picked row's derivatives of ln weight."""
        from scipy import sparse  # slow to import

        self(parameters)
        _, slopes = self._attraction(parameters)
        size = len(parameters)
        total = np.zeros((size, size))
        for visits in spans(len(self.log.starts) - 1, _VISITS_AT_ONCE):
            starts = self.log.starts[visits.start : visits.stop + 1]
            rows = slice(starts[0], starts[-1])
            state, chance = self._state[rows], self._chance[rows]
            count = len(state)
            entries = np.column_stack([slopes[0, state], np.ones(count), *slopes[1:, state]])
            last_two = np.tile([size - 2, size - 1], (count, 1))
            columns = np.column_stack([self._product[state], self.layout.products + self.position[rows], last_two])
            design = sparse.csr_array((entries.ravel(), columns.ravel(), 4 * np.arange(count + 1)), (count, size))
            means = sparse.csr_array((chance, np.arange(count), starts - starts[0])) @ design
            total += (design.T @ (sparse.diags_array(chance) @ design) - means.T @ means).toarray()
        return total

    def _attraction(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Of each state; and the derivatives of its logarithm by its appeal, strength and exponent parameters."""
        appeal = np.exp(parameters[self.layout.appeal])[self._product]
        shape = influence_formula.py_func(POWER, 1.0, parameters[-1], self._count)  # type: ignore[attr-defined]
        influence = self.layout.strength(parameters) * shape
        by_strength, by_exponent = self.layout.strength_slopes(parameters)[:, None] * shape
        attraction = appeal + influence
        return attraction, np.array([appeal, by_strength, by_exponent + influence * self._log_count]) / attraction


@kernel
def _log_likelihood(
    starts: Ints,
    state: Indices,
    position: Indices,
    chosen: NDArray[np.bool_],
    attraction: Floats,
    visibility: Floats,
    outside_weight: float,
    chance: Floats,
    by_state: Floats,
    by_position: Floats,
) -> float:
    """Fill each row's ``chance``, and add the derivatives by the logarithms of attraction and visibility.

    A row's derivative by the logarithm of its weight is whether it was chosen, less its chance.
    """
    result = 0.0
    for visit in range(len(starts) - 1):
        rows = range(np.uint64(starts[visit]), np.uint64(starts[visit + 1]))
        weights, picked = 0.0, outside_weight
        for row in rows:
            weight = weight_of(visibility[position[row]], attraction[state[row]])
            chance[row], weights, picked = weight, weights + weight, weight if chosen[row] else picked
        total = denominator(outside_weight, weights)
        result += math.log(picked / total)
        for row in rows:
            chance[row] /= total
            by_state[state[row]] += chosen[row] - chance[row]
            by_position[position[row]] += chosen[row] - chance[row]
    return result
