"""Markets that are drawn anew for each episode. Each drawn value has the stated one as its mean.

The seller is always told the drawn profits. Under `shown` the same goes for appeals and conversions, and under `hidden`
those must be learned: see ``evidence.py``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from cmlapp_gym.definition.market import Array


class Draw(NamedTuple):
    appeal: Array  # (B, N)
    profit: Array  # (B, N)
    conversion: Array  # (B, N)


def draw(market: Any, normal: Array, beta: Callable[[Array, Array], Array]) -> Draw:
    """Appeals and profits are log-normal, and conversions are beta with α + β = ``conversion_trials``.

    ``normal`` is (2, B, N) and standard normal. ``beta(α, β)`` samples an array of their shape.
    """
    xp = normal.__array_namespace__()

    def log_normal(mean: Array, spread: Array, noise: Array) -> Array:
        return mean * xp.exp(spread * noise - spread**2 / 2)

    mean, trials = xp.broadcast_to(market.conversion, normal.shape[1:]), trials_of(market, xp)
    is_drawn = xp.isfinite(trials)
    sampled = beta(*(xp.where(is_drawn, part * xp.where(is_drawn, trials, 1), 1) for part in (mean, 1 - mean)))
    return Draw(
        appeal=log_normal(market.appeal, market.appeal_spread, normal[0]),
        profit=log_normal(market.profit, market.profit_spread, normal[1]),
        conversion=xp.where(is_drawn, sampled, mean),
    )


def trials_of(market: Any, xp: Any) -> Array:
    """A conversion of 0 or 1 is certain, whatever its stated trials."""
    return xp.where((market.conversion > 0) & (market.conversion < 1), market.conversion_trials, xp.inf)
