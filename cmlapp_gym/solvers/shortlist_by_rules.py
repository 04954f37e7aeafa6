"""As ``shortlist.py``, under a shop's rules. A rival must also beat the weakest of its category, if that is full."""

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.compiler import fixed_types, inline, step_kernel
from cmlapp_gym.kernels.house_rules import HouseRules, is_pinned, keeps_rules
from cmlapp_gym.kernels.model import Model, Scratch, attraction_of, counts_in_range, influence_at
from cmlapp_gym.kernels.one_step import best_ranking
from cmlapp_gym.solvers.shortlist import ROUNDING, SAMPLE, list_rivals, list_sample


def solve_by_rules(model: Model, rules: HouseRules, counts: Ints) -> tuple[Ints, Ints, tuple[int, float, float]]:
    """The products shown and their slots; and how many (−1 if a count is out of range), their profit and weight."""
    found = np.empty((2, len(model.visibility)), np.int64)
    result = _solve(model, rules, counts, np.empty(3 * (len(counts) + 1) + 3 * len(rules.caps)), found)
    return found[0, : result[0]], found[1, : result[0]], result


@fixed_types
@step_kernel
def _solve(model: Model, stated: HouseRules, counts: Ints, floats: Floats, found: Ints) -> tuple[int, float, float]:
    highest = counts_in_range(model, counts)
    if highest < 0:
        return -1, 0.0, 0.0
    gap, slots, categories, size = len(counts), len(model.visibility), len(stated.caps), len(counts) + 1
    attraction, score = floats[:size], floats[size : 2 * size]
    bars, listed_from = floats[-2 * categories : -categories], floats[-categories:]
    indices, room = floats[2 * size : 3 * size].view(np.uint32), floats[3 * size : 3 * size + categories].view(np.int64)
    listed, ranking = indices[:gap], indices[gap : gap + slots]
    for slot, product in enumerate(stated.pinned):
        ranking[slot] = gap
        attraction[product] = attraction_of(model, product, counts[product]) if product < gap else 0.0
    for category in range(categories):
        listed_from[category] = np.inf
    attraction[gap], level = 0.0, -np.inf
    length = list_sample(gap, gap if gap <= 2 * max(SAMPLE, slots) else max(SAMPLE, slots), listed)
    while True:
        for product in listed[:length]:
            attraction[product] = attraction_of(model, product, counts[product])
        fixed = stated.pinned, stated.pinned_category, stated.category, stated.caps, stated.sold_out_at
        rules = HouseRules(*fixed, counts, room, listed[:length])
        _, value, weights = best_ranking(model, rules, attraction, model.margin, Scratch(ranking, score, score), slots)
        if length == gap or value <= level + ROUNDING * abs(level):
            break
        bar = _set_bars(model, rules, attraction, ranking, value + ROUNDING * abs(value), bars)
        if not _any_bar_fell(bar, bars, listed_from):  # scores only fall as the level rises, so every rival was listed
            break
        if bar == -np.inf:  # the sample could not fill the slots
            length = list_sample(gap, gap, listed)
        else:
            level = value
            length = list_rivals(
                model, counts, model.margin, influence_at(model, highest), level, bar, (rules.category, bars), listed
            )
    shown = 0
    for slot, product in enumerate(ranking):
        found[0, shown], found[1, shown] = product, slot
        shown += product < gap
    return shown, value, weights


@inline
def _set_bars(
    model: Model, rules: HouseRules, attraction: Floats, ranking: Indices, level: float, bars: Floats
) -> float:
    """The score that a product of each category needs; and return the one that any needs."""
    keeps_rules(rules, ranking)
    for category, room in enumerate(rules.room):
        bars[category] = -np.inf if room > 0 else np.inf
    bar = np.inf
    for slot, product in enumerate(ranking):
        if product == len(model.profit):
            bar = min(bar, -np.inf if model.allowed.exactly else 0.0)
        elif not is_pinned(rules, slot):
            score, category = attraction[product] * (model.margin[product] - level), rules.category[product]
            bar, bars[category] = min(bar, score), min(bars[category], score - ROUNDING * abs(score))
    if model.allowed.exactly and bar <= 0 and len(model.sold_out_at):  # what is sold out may then fill any slot
        for category in range(len(bars)):
            bars[category] = -np.inf
    return bar


@inline
def _any_bar_fell(bar: float, bars: Floats, listed_from: Floats) -> bool:
    """Whether some category now needs less than the score that it was listed from. Those are set for the next list."""
    fell = False
    for category, own in enumerate(bars):
        fell |= max(bar, own) < listed_from[category]
        listed_from[category] = max(bar, own)
    return fell
