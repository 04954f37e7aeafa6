"""From a batch of actions to the displays that they stand for, in a market without ``rules``."""

from typing import Any

from cmlapp_gym.definition.market import Array, in_slots, sold_out


def from_ranking(market: Any, ranking: Array) -> Array:
    """A repeat leaves its slot empty. If every slot must be filled, the empty ones take the first unused products."""
    xp, empty = ranking.__array_namespace__(), market.n_products
    repeats = xp.tril(ranking[:, :, None] == ranking[:, None, :], -1).any(axis=2)
    ranking = xp.where(repeats, empty, ranking)
    if market.display != "exactly":
        return ranking
    unused = (ranking[:, :, None] != xp.arange(empty)).all(axis=1)
    gaps_so_far = (ranking == empty).cumsum(axis=1)
    spare = (unused.cumsum(axis=1)[:, None, :] < gaps_so_far[:, :, None]).sum(axis=2)
    return xp.where(ranking == empty, spare, ranking)


def from_scores(market: Any, scores: Array, downloads: Array) -> Array:
    """The highest scores take the slots, if they are positive or every slot must be filled.

    Ties go to the lower index, and a product that is sold out scores 0.
    """
    xp, best = scores.__array_namespace__(), []
    left = scores = xp.where(sold_out(market, downloads), 0, scores)
    for _ in range(market.capacity):
        best.append(left.argmax(axis=1))
        left = xp.where(best[-1][:, None] == xp.arange(market.n_products), -xp.inf, left)
    ranking = xp.stack(best, axis=1)
    return xp.where((in_slots(scores, ranking) > 0) | (market.display == "exactly"), ranking, market.n_products)
