"""The choice rule: the product in slot k is picked with chance θ_k·attraction / (outside_weight + the shown weights)."""

from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Floats, Indices, Model


@inline
def add_slot(weights: float, earned: float, visibility: float, attraction: float, reward: float) -> tuple[float, float]:
    """Add one product to a display's sum of weights and its weighted sum of rewards."""
    weight = visibility * attraction
    return weights + weight, earned + weight * reward


@inline
def denominator(model: Model, weights: float) -> float:
    """Never 0: where every weight is 0, any positive number gives every pick the chance 0."""
    return max(weights + model.outside_weight, 1e-300)


@inline
def weigh(model: Model, attraction: Floats, reward: Floats, ranking: Indices, shown: int) -> tuple[float, float, float]:
    """The expected reward of ``ranking[:shown]``, the expected |reward|, and the sum of its weights."""
    weights = earned = size = 0.0
    for slot in range(shown):
        visibility, product = model.visibility[slot], ranking[slot]
        _, size = add_slot(weights, size, visibility, attraction[product], abs(reward[product]))
        weights, earned = add_slot(weights, earned, visibility, attraction[product], reward[product])
    total = denominator(model, weights)
    return earned / total, size / total, weights


@kernel
def weigh_ranking(model: Model, attraction: Floats, ranking: Indices) -> tuple[float, float]:
    """The expected profit of a ranking, and the sum of its weights."""
    value, _, weights = weigh(model, attraction, model.margin, ranking, len(ranking))
    return value, weights
