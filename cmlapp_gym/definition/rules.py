"""A shop's own rules. A pinned product keeps its position, and a cap limits how many of one category are on show.

A product that is sold out is free of both. No action can break a rule: each builds its display from the pins, and adds
only what may join.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cmlapp_gym.definition.market import Array, in_slots, sold_out


def pins(market: Any, downloads: Array) -> Array:
    """The ranking that has nothing else."""
    xp = downloads.__array_namespace__()
    holds = (market.positions[:, None] == market.pin) & ~sold_out(market, downloads)[:, None, :]  # (B, c, N)
    return xp.where(holds.any(axis=2), holds.argmax(axis=2), market.n_products)


def may_join(market: Any, ranking: Array, downloads: Array) -> Array:
    """(B, N) whether each product may be added to a ranking that has its pins."""
    xp, is_free = ranking.__array_namespace__(), sold_out(market, downloads)
    is_shown = (ranking[:, :, None] == xp.arange(market.n_products)).any(axis=1)
    alike = np.equal.outer(market.category, market.category).astype(int)
    has_room = (is_shown & ~is_free) @ alike < np.array([_cap_on(market, name) for name in market.category])
    return ~is_shown & (is_free | has_room)


def from_ranking(market: Any, action: Array, downloads: Array) -> Array:
    """A product that may not join leaves a gap. If every slot must be filled, each gap takes the first one that may."""
    ranking = pins(market, downloads)
    for slot in range(market.capacity):
        fits = in_slots(may_join(market, ranking, downloads), action)[:, slot]
        ranking = _filled(market, ranking, slot, action[:, slot], fits)
    for slot in range(market.capacity) if market.display == "exactly" else ():
        allowed = may_join(market, ranking, downloads)
        ranking = _filled(market, ranking, slot, allowed.argmax(axis=1), allowed.any(axis=1))
    return ranking


def from_scores(market: Any, scores: Array, downloads: Array) -> Array:
    """Each free slot takes the highest score that may join, if that is positive or every slot must be filled."""
    xp, ranking = scores.__array_namespace__(), pins(market, downloads)
    scores, least = xp.where(sold_out(market, downloads), 0, scores), -xp.inf if market.display == "exactly" else 0
    for slot in range(market.capacity):
        left = xp.where(may_join(market, ranking, downloads), scores, -xp.inf)
        ranking = _filled(market, ranking, slot, left.argmax(axis=1), left.max(axis=1) > least)
    return ranking


def _filled(market: Any, ranking: Array, slot: int, product: Array, where: Array) -> Array:
    xp = ranking.__array_namespace__()
    is_free = (xp.arange(market.capacity) == slot) & (ranking == market.n_products)
    return xp.where(is_free & where[:, None], product[:, None], ranking)


def _cap_on(market: Any, category: str) -> float:
    cap = market.category_cap.get(category) if isinstance(market.category_cap, Mapping) else market.category_cap
    return cap if category and cap is not None else np.inf
