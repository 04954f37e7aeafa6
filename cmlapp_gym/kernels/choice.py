"""The choice rule: a product is picked with chance its weight / (outside_weight + the shown weights)."""

from cmlapp_gym.kernels.arrays import Floats, Indices
from cmlapp_gym.kernels.compiler import inline
from cmlapp_gym.kernels.model import Model


@inline
def weight_of(visibility: float, attraction: float) -> float:
    return visibility * attraction


@inline
def denominator(outside_weight: float, weights: float) -> float:
    """Never 0: where every weight is 0, any positive number gives every pick the chance 0."""
    return max(outside_weight + weights, 1e-300)


@inline
def weigh(model: Model, attraction: Floats, reward: Floats, ranking: Indices, shown: int) -> tuple[float, float, float]:
    """The expected reward of ``ranking[:shown]``, the expected |reward|, and the sum of its weights."""
    weights = earned = size = 0.0
    for slot in range(shown):
        weight = weight_of(model.visibility[slot], attraction[ranking[slot]])
        weights += weight
        earned += weight * reward[ranking[slot]]
        size += weight * abs(reward[ranking[slot]])
    total = denominator(model.outside_weight, weights)
    return earned / total, size / total, weights
