"""What the seller knows of a drawn market, and learns from each visit while it is hidden.

A conversion's posterior is beta, exactly. An appeal's has no closed form. We take it for a gamma distribution, and its
picks for Poisson events at the rate that the other products' means imply.
"""

from typing import Any, NamedTuple

from cmlapp_gym.definition.draws import Draw, trials_of
from cmlapp_gym.definition.market import Array, Visit, in_slots, influence, on_sale, slot_visibility, sum_over_slots


class Belief(NamedTuple):
    """Each field is (B, N)."""

    profit: Array
    appeal: Array  # the mean
    appeal_variance: Array  # as a share of the mean's square
    conversion: Array  # the mean
    conversion_trials: Array  # α + β


def first_belief(market: Any, drawn: Draw) -> Belief:
    xp = drawn.profit.__array_namespace__()
    zeros = xp.zeros_like(drawn.profit)
    if not market.hides_draw:
        return Belief(drawn.profit, drawn.appeal, zeros, drawn.conversion, zeros + xp.inf)
    prior = market.appeal, (market.appeal > 0) * market.appeal_spread**2, market.conversion, trials_of(market, xp)
    return Belief(drawn.profit, *(zeros + values for values in prior))


def learn(market: Any, belief: Belief, ranking: Array, downloads: Array, visit: Visit) -> Belief:
    """``downloads`` are the counts that the customer saw."""
    xp, (profit, appeal, variance, conversion, trials) = ranking.__array_namespace__(), belief
    products, social = xp.arange(market.n_products), influence(market.influence, downloads)

    # Being shown lowers an appeal, by the picks that one unit of it would have brought.
    ranking = on_sale(market, ranking, downloads)
    seen = xp.where(ranking < market.n_products, slot_visibility(market), 0)
    total = market.outside_weight + sum_over_slots(seen * in_slots(appeal + social, ranking))
    exposure = (seen[:, :, None] * (ranking[:, :, None] == products)).sum(axis=1) / xp.where(total > 0, total, 1)[
        :, None
    ]
    appeal = appeal / (1 + appeal * variance * exposure)

    # A pick raises it, as far as it is owed to the appeal and not to the influence. A gamma is fitted to that mixture.
    picked = visit.picked[:, None] == products
    owed = picked * appeal / xp.where(appeal > 0, appeal + social, 1)
    appeal = appeal * (1 + owed * variance)
    variance = variance * (1 + owed * (2 - owed) * variance) / (1 + owed * variance) ** 2

    sold, trials = visit.downloads - downloads, trials + picked
    return Belief(profit, appeal, variance, conversion + (sold - conversion * picked) / trials, trials)
