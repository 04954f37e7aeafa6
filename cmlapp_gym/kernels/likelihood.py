"""The log-likelihood of a log's picks under the choice rule."""

import math

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.kernels.choice import denominator, weight_of
from cmlapp_gym.kernels.compiler import kernel
from cmlapp_gym.kernels.model import Floats, Indices, Ints


@kernel
def log_likelihood(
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
