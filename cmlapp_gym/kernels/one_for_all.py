"""The one-step optimum where one display must serve every segment.

That is NP-hard even for two (Rusmevichientong, Shmoys, Tong and Topaloglu). So where displays are few we try them all,
and otherwise climb from several starts. A gap can pay here: a product that suits only some may do best half seen.
"""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.allowed import select, write_ranking
from cmlapp_gym.kernels.arrays import Flags, Floats, Indices, Ints
from cmlapp_gym.kernels.arrivals import Segments, segment_model
from cmlapp_gym.kernels.choice import denominator, weigh, weight_of
from cmlapp_gym.kernels.compiler import helper, inline
from cmlapp_gym.kernels.house_rules import HouseRules, has_room, is_pinned, keeps_rules
from cmlapp_gym.kernels.model import Model, Scratch, fill_attraction, private
from cmlapp_gym.kernels.one_step import COLD, best_ranking, pick_reward

_ROUNDING = 1e-13


class Mixture(NamedTuple):
    """One step's problem for every segment, and scratch to solve it in."""

    segments: Segments
    displays: Indices  # (D, c) all that differ, or none
    interchangeable: Flags  # (c,) whether a slot is just like the one before
    attraction: Floats  # (S, N + 1)
    reward: Floats  # (S, N + 1)
    values: Floats  # (N + 1,) of the display, with each entry in one slot
    others_earn: Floats  # (S,) the other slots' Σ weight·reward
    others_weigh: Floats  # (S,) and their Σ weight
    trial: Indices  # (c,)


def new_mixture(segments: Segments, displays: Indices, interchangeable: Flags) -> Mixture:
    n_segments, entries = segments.margin.shape
    attraction, reward = private(2 * n_segments * entries).reshape(2, n_segments, entries)
    return Mixture(
        segments=segments,
        displays=displays,
        interchangeable=interchangeable,
        attraction=attraction,
        reward=reward,
        values=private(entries),
        others_earn=private(n_segments),
        others_weigh=private(n_segments),
        trial=private(len(interchangeable), np.uint32),
    )


@inline
def set_counts(model: Model, mixture: Mixture, counts: Ints) -> None:
    for segment, attraction in enumerate(mixture.attraction):
        fill_attraction(segment_model(model, mixture.segments, segment), counts, attraction)


@inline
def set_prices(model: Model, mixture: Mixture, shadow_prices: Floats, future: float) -> None:
    for segment, reward in enumerate(mixture.reward):
        alone = segment_model(model, mixture.segments, segment)
        for product in range(len(model.profit)):
            reward[product] = pick_reward(alone, product, shadow_prices[product], future)


@inline
def segment_value(model: Model, mixture: Mixture, segment: int, ranking: Indices) -> float:
    alone = segment_model(model, mixture.segments, segment)
    return weigh(alone, mixture.attraction[segment], mixture.reward[segment], ranking, len(ranking))[0]


@helper
def mean_value(model: Model, mixture: Mixture, ranking: Indices) -> float:
    value = 0.0
    for segment, share in enumerate(mixture.segments.share):
        value += share * segment_value(model, mixture, segment, ranking)
    return value


@helper
def best_for_one(
    model: Model, rules: HouseRules | None, mixture: Mixture, segment: int, scratch: Scratch, ranking: Indices
) -> float:
    """Write that segment's own optimum into ``ranking``, and return its value."""
    alone = segment_model(model, mixture.segments, segment)
    shown, value, _ = best_ranking(alone, rules, mixture.attraction[segment], mixture.reward[segment], scratch, COLD)
    write_ranking(scratch.order, shown, ranking)
    return value


@helper
def best_for_all(
    model: Model, rules: HouseRules | None, mixture: Mixture, scratch: Scratch, ranking: Indices
) -> tuple[float, bool]:
    """Write the best display found into ``ranking``. Return its value, and whether none is better."""
    best = -np.inf
    for display in mixture.displays:
        if keeps_rules(rules, display):
            best = _keep_better(mean_value(model, mixture, display), display, best, ranking)
    if len(mixture.displays):
        return best, True

    trial, shares, personalised = mixture.trial, mixture.segments.share, 0.0
    for start in range(len(shares) + 2):
        if start < len(shares):
            personalised += shares[start] * best_for_one(model, rules, mixture, start, scratch, trial)
        else:
            _most_rewarding(model, rules, mixture, scratch, start == len(shares))
        best = _keep_better(_climb(model, rules, mixture), trial, best, ranking)
    _close_gaps(model, mixture, ranking)
    return best, not _passes(personalised, best)


@inline
def _passes(value: float, rival: float) -> bool:
    return value - _ROUNDING * abs(value) > rival


@inline
def _keep_better(value: float, display: Indices, best: float, ranking: Indices) -> float:
    if not _passes(value, best):
        return best
    for slot in range(len(ranking)):
        ranking[slot] = display[slot]
    return value


@inline
def _most_rewarding(
    model: Model, rules: HouseRules | None, mixture: Mixture, scratch: Scratch, best_length: bool
) -> None:
    """Start from the products with the highest mean rewards: as many as is best, or else as few as are allowed."""
    trial = mixture.trial
    for product in range(len(scratch.order)):
        scratch.score[product] = 0.0
        for segment, share in enumerate(mixture.segments.share):
            scratch.score[product] += share * mixture.reward[segment, product]
    shown = select(model.allowed, rules, scratch.score, scratch.order)
    write_ranking(scratch.order, shown, trial)
    if model.allowed.exactly:
        return
    length, best = 0, 0.0
    if best_length:
        for tried in range(1, shown + 1):
            value = mean_value(model, mixture, trial[:tried])
            if value > best:
                length, best = tried, value
    for slot in range(length, shown):
        if not is_pinned(rules, slot):
            trial[slot] = len(model.profit)


@inline
def _climb(model: Model, rules: HouseRules | None, mixture: Mixture) -> float:
    """Give one slot after another its best entry, until none changes. That adds, drops, replaces and swaps."""
    trial, gap = mixture.trial, len(model.profit)
    value, slot, unchanged = mean_value(model, mixture, trial), 0, 0
    while unchanged < len(trial):
        unchanged += 1
        as_the_last = mixture.interchangeable[slot] and trial[slot] == gap and trial[slot - 1] == gap
        if not (as_the_last or is_pinned(rules, slot)):
            before, entry = trial[slot], _best_entry(model, rules, mixture, slot)
            other = slot
            for place in range(len(trial)):
                if trial[place] == entry and entry != gap:
                    other = place
            trial[other], trial[slot] = before, entry
            found = mean_value(model, mixture, trial) if entry != before else value
            if _passes(found, value):
                value, unchanged = found, 0
            else:
                trial[other], trial[slot] = entry, before
        slot = (slot + 1) % len(trial)
    return value


@inline
def _best_entry(model: Model, rules: HouseRules | None, mixture: Mixture, slot: int) -> int:
    """One that is on show elsewhere is valued as if it changed places with what is here."""
    trial, values, gap, visibility = mixture.trial, mixture.values, len(model.profit), model.visibility[slot]
    here, trial[slot] = trial[slot], gap
    for entry in range(len(values)):
        values[entry] = 0.0
    for segment, share in enumerate(mixture.segments.share):
        alone = segment_model(model, mixture.segments, segment)
        attraction, reward = mixture.attraction[segment], mixture.reward[segment]
        value, _, weight = weigh(alone, attraction, reward, trial, len(trial))
        earning = value * denominator(alone.outside_weight, weight)
        for entry in range(len(values)):
            added = weight_of(visibility, attraction[entry])
            values[entry] += (
                share * (earning + added * reward[entry]) / denominator(alone.outside_weight, weight + added)
            )
        mixture.others_earn[segment], mixture.others_weigh[segment] = earning, weight
    if rules is not None:
        keeps_rules(rules, trial)
        for entry in range(gap):
            values[entry] = values[entry] if has_room(rules, entry) else -np.inf
    for place, product in enumerate(trial):
        if product != gap:
            swappable = model.visibility[place] != visibility and not is_pinned(rules, place)
            values[product] = _after_a_swap(model, mixture, slot, here, place) if swappable else -np.inf
    trial[slot] = best = here
    for entry in range(gap + (not model.allowed.exactly)):
        if values[entry] > values[best]:
            best = np.uint32(entry)
    return best


@inline
def _after_a_swap(model: Model, mixture: Mixture, slot: int, here: int, place: int) -> float:
    there, value = mixture.trial[place], 0.0
    for segment, share in enumerate(mixture.segments.share):
        attraction, reward = mixture.attraction[segment], mixture.reward[segment]
        coming = weight_of(model.visibility[slot] - model.visibility[place], attraction[there])
        going = weight_of(model.visibility[place], attraction[here])
        earned = mixture.others_earn[segment] + coming * reward[there] + going * reward[here]
        weights = mixture.others_weigh[segment] + coming + going
        value += share * earned / denominator(mixture.segments.outside_weight[segment], weights)
    return value


@inline
def _close_gaps(model: Model, mixture: Mixture, ranking: Indices) -> None:
    """Among slots that are alike, the products come first."""
    free = 0
    for slot, product in enumerate(ranking):
        free = free if mixture.interchangeable[slot] else slot
        if product < len(model.profit):
            ranking[slot], ranking[free] = ranking[free], product
            free += 1
