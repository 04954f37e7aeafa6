"""The observations `products` and `last-visit`. The simpler `features` is in ``market.py``."""

from typing import Any

from cmlapp_gym.definition.evidence import Belief
from cmlapp_gym.definition.market import Array, features, influence, slot_visibility, sold_out

LARGEST_MARGIN = 4.0


def product_rows(market: Any, downloads: Array, step: Array, belief: Belief | None = None) -> Array:
    """(B, N, 10) what the seller knows of each product, on a scale for all markets. Only draws need a ``belief``."""
    xp = downloads.__array_namespace__()
    known = belief or Belief(market.profit, market.appeal, 0.0, market.conversion, xp.inf)
    told_conversion = market.conversion if market.hides_draw else known.conversion  # so that the unit stays as it is
    unit = xp.abs(told_conversion * known.profit).max(axis=-1, keepdims=True)
    left = xp.clip(market.stock - (downloads - market.downloads), 0, market.horizon).astype(int)
    social, odds = influence(market.influence, downloads), _odds_of_an_attraction(market, xp)

    def root_of_chance(attraction: Array) -> Array:
        """Of a pick, if it stood alone in the best slot. The root keeps obscure products apart."""
        return xp.sqrt(attraction * odds / (1 + attraction * odds))

    def gain_from(sales: Array) -> Array:
        gain = influence(market.influence, downloads + sales) - social
        return root_of_chance(xp.maximum(gain, 0))  # compiled, the difference of two equal numbers may round below 0

    sold_and_time = features(market, downloads, step)
    columns = (
        xp.clip(known.conversion * known.profit / xp.where(unit > 0, unit, 1), -LARGEST_MARGIN, LARGEST_MARGIN),
        known.conversion,
        xp.where(sold_out(market, downloads), 0, root_of_chance(known.appeal + social)),
        gain_from(1),
        gain_from(xp.minimum(left, market.horizon // 4 + 1)),
        sold_and_time[:, :-1],
        xp.sqrt(left / market.horizon),
        known.appeal_variance / (1 + known.appeal_variance),
        1 / (1 + known.conversion_trials),
        sold_and_time[:, -1:],
    )
    return xp.stack([xp.broadcast_to(column, downloads.shape) for column in columns], axis=2)


def _odds_of_an_attraction(market: Any, xp: Any) -> Array:
    """In the best slot, against picking nothing. Where the choice is forced, against the mean product at the start."""
    at_first = (market.appeal + influence(market.influence, xp.asarray(market.downloads))) * (market.stock > 0)
    is_forced = market.outside_weight == 0
    rival = xp.where(is_forced, at_first.mean(axis=-1, keepdims=True), market.outside_weight)
    return xp.where(is_forced, 1, slot_visibility(market)[0]) / xp.where(rival > 0, rival, 1)


def last_visit(market: Any, ranking: Array, picked: Array, sold: Array, step: Array) -> Array:
    """For each product, its slot's visibility against the best one's; whether it was picked; and whether it was bought.

    Then the share of time left. Before the first visit the ranking is empty, and ``picked`` is −1.
    """
    xp = ranking.__array_namespace__()
    products, visibility = xp.arange(market.n_products), slot_visibility(market)
    seen = (visibility[:, None] * (ranking[:, :, None] == products)).sum(axis=1) / xp.where(
        visibility[0] > 0, visibility[0], 1
    )
    was_picked = picked[:, None] == products
    return xp.concat([seen, was_picked, was_picked & sold[:, None], 1 - step[:, None] / market.horizon], axis=1)


def with_segment(market: Any, observation: Array, segment: Array) -> Array:
    """In a personalised market, `features` and `last-visit` end with the next customer's segment, one-hot."""
    xp = observation.__array_namespace__()
    return xp.concat([observation, segment[:, None] == xp.arange(len(market.segments))], axis=1)
