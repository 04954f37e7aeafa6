"""Customers who do not follow the logit rule. Each is a function like ``logit``, with some parameters of its own."""

from typing import Any

from cmlapp_gym.definition.market import Array, attraction, choose, in_slots, influence, on_sale, slot_visibility


def cascade(market: Any, ranking: Array, downloads: Array, step: Array) -> Array:
    """They read down the slots, and take the first product that they like.

    Slot k has the chance (θ_k / θ_1)·p_k·Π_{j<k} (1 − p_j), with p = a / (w₀ + a).
    """
    xp, ranking = ranking.__array_namespace__(), on_sale(market, ranking, downloads)
    visibility = slot_visibility(market)
    attractions = xp.where(ranking < market.n_products, attraction(market, ranking, downloads), 0)
    liked = attractions / xp.where(attractions > 0, market.outside_weight + attractions, 1)
    chances, still_looking = [], 1.0
    for slot in range(ranking.shape[1]):
        chances.append(still_looking * liked[:, slot])
        still_looking = still_looking - chances[-1]
    return xp.stack(chances).T * (visibility / xp.where(visibility[0] > 0, visibility[0], 1))


def season(market: Any, ranking: Array, downloads: Array, step: Array, *, peaks: Array, width: float) -> Array:
    """Each product is wanted most at its own step, its peak.

    They follow the logit rule, with each attraction multiplied by 0.1 + 1.9·exp(−((step − peak) / width)²).
    """
    xp, ranking = ranking.__array_namespace__(), on_sale(market, ranking, downloads)
    in_season = 0.1 + 1.9 * xp.exp(-(((step[:, None] - in_slots(peaks, ranking)) / width) ** 2))
    return choose(market, ranking, in_season * attraction(market, ranking, downloads))


def fad(market: Any, ranking: Array, downloads: Array, step: Array, *, peak: float) -> Array:
    """A few sales make a product wanted, and many make it stale.

    They follow the logit rule, with f(d) multiplied by exp(−(d / peak)² / 2).
    """
    xp, ranking = ranking.__array_namespace__(), on_sale(market, ranking, downloads)
    counts = in_slots(downloads, ranking)
    freshness = xp.exp(-((counts / peak) ** 2) / 2)
    return choose(market, ranking, in_slots(market.appeal, ranking) + freshness * influence(market.influence, counts))
