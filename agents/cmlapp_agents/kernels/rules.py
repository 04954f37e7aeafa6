"""How each built-in agent chooses its display. ``act`` and the rollouts both call ``decide``."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Floats, Indices, Ints, Model, Scratch, fill_attraction
from cmlapp_gym.kernels.one_step import best_ranking, pick_reward
from cmlapp_gym.kernels.selection import promote
from cmlapp_gym.kernels.streams import STRIDE, scramble, two_uniforms
from cmlapp_gym.solvers.exact.numbering import rank_of

GIVEN, FIXED, GREEDY, PRICED, TABLE, POPULARITY, RANDOM = range(7)


class Rule(NamedTuple):
    """A built-in agent as data. Each kind reads only the fields that name it."""

    kind: int
    rankings: Indices = np.empty((0, 0), np.uint32)  # FIXED: (1, c). TABLE: a row for each state
    starts: Ints = np.empty(0, np.int64)  # TABLE: each layer's first row. PRICED: each block's first step
    binomial: Ints = np.empty((0, 0), np.int64)  # TABLE
    slots: Ints = np.empty(0, np.int64)  # POPULARITY: the slots, down the screen
    members: Ints = np.empty(0, np.int64)  # PRICED: the products that have shadow prices
    bin_of: Ints = np.empty(0, np.int64)  # PRICED: by added sales, the last one holding
    shadow: Floats = np.empty((0, 0, 0))  # PRICED: by block, member and bin
    future: Floats = np.empty((0, 0, 0))  # PRICED: likewise; sums over members to what `stop` would forfeit


@inline
def block_of(rule: Rule, step: int) -> int:
    low, high = 0, len(rule.starts)
    while high - low > 1:
        middle = (low + high) // 2
        if rule.starts[middle] <= step:
            low = middle
        else:
            high = middle
    return low


@inline
def _bin(model: Model, rule: Rule, downloads: Ints, product: int) -> int:
    return rule.bin_of[max(0, min(downloads[product] - model.downloads[product], len(rule.bin_of) - 1))]


@inline
def _priced_rewards(model: Model, rule: Rule, downloads: Ints, block: int, reward: Floats) -> None:
    future = 0.0
    for row in range(len(rule.members) if model.stops else 0):
        future += rule.future[block, row, _bin(model, rule, downloads, rule.members[row])]
    for product in range(len(downloads)):
        reward[product] = pick_reward(model, product, 0.0, future)
    for row, product in enumerate(rule.members):
        reward[product] = pick_reward(
            model, product, rule.shadow[block, row, _bin(model, rule, downloads, product)], future
        )


@inline
def _shuffle_front(order: Indices, slots: int, stream: np.uint64) -> None:
    counter = scramble(~stream)  # apart from the customers' numbers
    for place in range(slots):
        counter += STRIDE
        other = place + int(two_uniforms(counter)[0] * (len(order) - place))
        order[place], order[other] = order[other], order[place]


@inline
def decide(
    model: Model,
    rule: Rule,
    downloads: Ints,
    attraction: Floats,
    step: int,
    block: int,
    stream: np.uint64,
    scratch: Scratch,
    ranking: Indices,
) -> None:
    """Replace the display in ``ranking``, from which a search starts, by the rule's choice."""
    slots, empty = len(ranking), len(downloads)
    if rule.kind in (FIXED, TABLE):
        row = rule.starts[step] + rank_of(rule.binomial, downloads, model.downloads) if rule.kind == TABLE else 0
        for slot in range(slots):
            ranking[slot] = rule.rankings[row, slot]
    elif rule.kind == POPULARITY:
        for product in range(len(downloads)):
            scratch.score[product] = downloads[product]
        promote(scratch.score, scratch.order, slots)
        for place in range(slots):
            ranking[rule.slots[place]] = scratch.order[place]
    else:
        shown = slots
        if rule.kind == RANDOM:
            _shuffle_front(scratch.order, slots, stream)
        else:
            while shown > 0 and ranking[shown - 1] == empty:
                shown -= 1
            if rule.kind == PRICED:
                _priced_rewards(model, rule, downloads, block, scratch.reward)
            shown, _, _ = best_ranking(model, attraction, scratch.reward, scratch, shown)
        for slot in range(slots):
            ranking[slot] = scratch.order[slot] if slot < shown else empty


@inline
def prepare(model: Model, scratch: Scratch) -> None:
    """Call once before ``decide``."""
    for product in range(len(model.margin)):
        scratch.reward[product] = model.margin[product]


@kernel
def decide_rows(
    model: Model,
    rule: Rule,
    downloads: Ints,
    steps: Ints,
    stream: np.uint64,
    attraction: Floats,
    scratch: Scratch,
    ranking: Indices,
    out: Ints,
) -> None:
    prepare(model, scratch)
    for row in range(len(downloads)):
        if rule.kind in (GREEDY, PRICED):
            fill_attraction(model, downloads[row], attraction)
        stream += STRIDE
        block = block_of(rule, steps[row]) if rule.kind == PRICED else 0
        decide(model, rule, downloads[row], attraction, steps[row], block, stream, scratch, ranking)
        for slot in range(len(ranking)):
            out[row, slot] = ranking[slot]
