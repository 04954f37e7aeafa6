"""The one-step optimum from a cold start, found among the few products that could be in it."""

import numpy as np

from cmlapp_gym.kernels.allowed import least_shown
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.compiler import fixed_types, inline, step_kernel
from cmlapp_gym.kernels.model import Model, Scratch, attraction_of, counts_in_range, influence_at
from cmlapp_gym.kernels.one_step import best_ranking

SAMPLE = 4096  # products, from which a large catalogue gets its first display
_CHUNK = 2048
ROUNDING = 1e-12


def solve_one_step(model: Model, counts: Ints, reward: Floats) -> tuple[Ints, tuple[int, float, float]]:
    """The best ranking; and how many it shows (−1 if a count is out of range), its expected reward and its weight."""
    ranking = np.empty(len(model.visibility), np.int64)
    return ranking, _solve(model, counts, reward, np.empty(4 * len(counts)), ranking)


@fixed_types
@step_kernel
def _solve(model: Model, counts: Ints, reward: Floats, floats: Floats, ranking: Ints) -> tuple[int, float, float]:
    """Solve on a list of products, then list those that match its display at its value, until no other can."""
    highest = counts_in_range(model, counts)
    if highest < 0:
        return -1, 0.0, 0.0
    products, slots = len(counts), len(ranking)
    indices = floats[3 * products :].view(np.uint32)
    listed, order = indices[:products], indices[products:]
    attraction = floats[:products]
    listed_reward = floats[products : 2 * products]
    score = floats[2 * products : 3 * products]
    level, bar, whole = -np.inf, np.inf, products <= 2 * max(SAMPLE, slots)
    leader = -1
    if whole:
        length, leader = _worth_listing(model, counts, reward, listed)
    else:
        length = list_sample(products, max(SAMPLE, slots), listed)
    while True:
        for place in range(length):
            product = listed[place]
            attraction[place] = attraction_of(model, product, counts[product])
            listed_reward[place] = reward[product]
            order[place] = place
            if product == leader:  # the search starts from that one alone
                order[0], order[place] = place, 0
        scratch = Scratch(order[:length], score, listed_reward)
        shown, value, weights = best_ranking(model, None, attraction, listed_reward, scratch, int(leader >= 0))
        if whole:
            break
        lowest = np.inf if shown == slots else 0.0
        for product in order[:shown]:
            lowest = min(lowest, attraction[product] * (listed_reward[product] - value - ROUNDING * abs(value)))
        if lowest >= bar or value <= level + ROUNDING * abs(level):  # scores only fall as the level rises
            break
        level, bar = value, lowest
        length = list_rivals(model, counts, reward, influence_at(model, highest), level, bar, None, listed)
    for slot in range(slots):
        ranking[slot] = listed[order[slot]] if slot < shown else products
    return shown, value, weights


@inline
def list_sample(products: int, size: int, listed: Indices) -> int:
    for place in range(size):
        listed[place] = place * (products // size)
    return size


@inline
def _worth_listing(model: Model, counts: Ints, reward: Floats, listed: Indices) -> tuple[int, int]:
    """Unless the slots must be filled, only a product whose reward passes what any one earns alone can be shown.

    Return how many do, and that one, or −1.
    """
    level, length, leader = least_shown(model.allowed), 0, -1
    for product in range(len(counts)):
        if reward[product] > level and not model.allowed.exactly:
            weight = model.visibility[0] * attraction_of(model, product, counts[product])
            if weight * (reward[product] - level) > model.outside_weight * level:
                level, leader = weight * reward[product] / (model.outside_weight + weight), product
    level *= 1 - ROUNDING
    for product in range(len(counts)):
        listed[length] = product
        length += reward[product] > level
    return length, leader


@inline
def list_rivals(
    model: Model,
    counts: Ints,
    reward: Floats,
    most_influence: float,
    level: float,
    bar: float,
    by_category: tuple[Indices, Floats] | None,
    listed: Indices,
) -> int:
    """List the products that score at least ``bar``. Most are ruled out without a look at their counts.

    ``by_category`` has each product's category, and a further bar for each of those.
    """
    length, hopeless = 0, bar - ROUNDING * abs(bar)
    if model.allowed.exactly and bar <= 0 and len(model.sold_out_at):  # what is sold out scores 0, whatever its appeal
        hopeless = -np.inf
    for first in range(0, len(counts), _CHUNK):
        hopeful = length
        for product in range(np.uint64(first), np.uint64(min(first + _CHUNK, len(counts)))):
            gain = reward[product] - level
            highest = model.appeal[product] * gain + most_influence * max(gain, 0.0)
            if by_category is None:  # with no branch to miss
                listed[np.uint64(hopeful)] = product
                hopeful += highest >= hopeless
            elif highest >= max(hopeless, by_category[1][by_category[0][product]]):
                listed[np.uint64(hopeful)] = product
                hopeful += 1
        for product in listed[length:hopeful]:
            listed[np.uint64(length)] = product
            length += attraction_of(model, product, counts[product]) * (reward[product] - level) >= bar
    return length
