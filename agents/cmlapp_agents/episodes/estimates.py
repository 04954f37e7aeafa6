"""An expected profit, and how well it is known."""

from dataclasses import dataclass

import numpy as np

from cmlapp_gym.kernels.arrays import Floats

EXACT, MONTE_CARLO = "exact", "monte-carlo"


@dataclass(frozen=True)
class Evaluation:
    """What an agent earns, and how well that is known."""

    value: float  # the expected profit over the horizon
    stderr: float  # 0 when exact
    method: str  # "exact" or "monte-carlo"
    episodes: int = 0


def estimate(returns: Floats) -> Evaluation:
    mean = float(np.clip(returns.mean(), returns.min(), returns.max()))  # a sum of equal returns may round past them
    return Evaluation(mean, float((returns - mean).std(ddof=1) / np.sqrt(len(returns))), MONTE_CARLO, len(returns))
