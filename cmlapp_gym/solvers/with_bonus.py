"""The one-step optimum of logit customers for rows of states, where each sale earns a bonus on top of its profit."""

from typing import Any

import numpy as np

from cmlapp_gym.kernels.allowed import select, write_ranking
from cmlapp_gym.kernels.arrays import Flags, Floats, Indices, Ints
from cmlapp_gym.kernels.arrivals import Segments, segment_model
from cmlapp_gym.kernels.choice import denominator, weight_of
from cmlapp_gym.kernels.compiler import inline, kernel, step_kernel
from cmlapp_gym.kernels.house_rules import HouseRules, rules_at
from cmlapp_gym.kernels.knowledge import Knowledge, told_model
from cmlapp_gym.kernels.model import Model, Scratch, fill_attraction, new_scratch
from cmlapp_gym.kernels.one_for_all import Mixture, best_for_all, set_counts, set_prices
from cmlapp_gym.kernels.one_step import COLD, best_ranking
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States


def best_by_the_logit(market: Market, states: States, bonus: Floats) -> tuple[Ints, Flags]:
    """The best ranking found in each row, and whether it is proven. Only one display for all segments may not be."""
    model, rules, rows = market.model, market.allowed.rules(), len(bonus)
    rankings, proven = np.empty((rows, market.capacity), np.int64), np.ones(rows, bool)
    if market.audience.shares_a_display:
        shared, mixture = np.empty(rankings.shape, np.uint32), market.audience.mixture()
        assert mixture
        _best_for_all(model, rules, mixture, states.downloads, bonus, new_scratch(model), shared, proven)
        return shared.astype(np.int64), proven
    state = states.downloads, states.known, market.audience.values, states.segments
    _best_for_each(model, rules, *state, bonus, np.zeros((2, len(model.margin))), new_scratch(model), rankings)
    return rankings, proven


@step_kernel
def _best_for_each(
    stated: Model,
    rules: HouseRules | None,
    downloads: Ints,
    known: Knowledge | None,
    segments: Segments | None,
    arriving: Any,
    bonus: Floats,
    work: Floats,
    scratch: Scratch,
    rankings: Ints,
) -> None:
    """``work`` is scratch, with 0 for a gap."""
    for row in range(len(bonus)):
        model, attraction = told_model(stated, known, row, work[0]), work[1]
        if segments is not None:
            model = segment_model(stated, segments, arriving[row])
        fill_attraction(model, downloads[row], attraction)
        for product in range(len(model.profit)):
            scratch.reward[product] = model.conversion[product] * (model.profit[product] + bonus[row, product])
        _forget(scratch.order)
        shown = _guess(model, attraction, scratch) if rules is None else COLD
        shown, _, _ = best_ranking(model, rules_at(rules, downloads[row]), attraction, scratch.reward, scratch, shown)
        write_ranking(scratch.order, shown, rankings[row])


@inline
def _guess(model: Model, attraction: Floats, scratch: Scratch) -> int:
    """Rank at the λ that the best product would earn alone. From there the search needs about half as many passes."""
    score, level = scratch.score, 0.0
    for product in range(len(score)):
        weight = weight_of(model.visibility[0], attraction[product])
        score[product] = weight * scratch.reward[product] / denominator(model.outside_weight, weight)
    for product in range(len(score)):
        level = max(level, score[product])
    for product in range(len(score)):
        score[product] = attraction[product] * (scratch.reward[product] - level)
    return select(model.allowed, None, score, scratch.order)


@inline
def _forget(order: Indices) -> None:
    """Start each row afresh, so that its display cannot depend on the rest of the batch."""
    for product in range(len(order)):
        order[product] = product


@kernel
def _best_for_all(
    model: Model,
    rules: HouseRules | None,
    mixture: Mixture,
    downloads: Ints,
    bonus: Floats,
    scratch: Scratch,
    rankings: Indices,
    proven: Flags,
) -> None:
    for row in range(len(downloads)):
        set_counts(model, mixture, downloads[row])
        set_prices(model, mixture, bonus[row], 0.0)
        _, proven[row] = best_for_all(model, rules_at(rules, downloads[row]), mixture, scratch, rankings[row])
