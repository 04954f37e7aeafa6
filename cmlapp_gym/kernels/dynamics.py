"""Serve one customer in each of many worlds. Both environments and every rollout move by this code.

Each stage is a loop over the worlds with no branch on what chance decides. Most of them vectorise, which
they cannot when one world at a time goes through all stages.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.kernels.arrays import Flags, Floats, Indices, Ints
from cmlapp_gym.kernels.arrivals import Arrivals, Segments, arrive
from cmlapp_gym.kernels.choice import denominator, weight_of
from cmlapp_gym.kernels.compiler import inline
from cmlapp_gym.kernels.draws import Truth, true_model
from cmlapp_gym.kernels.model import Model, attraction_of, in_stock, influence_at
from cmlapp_gym.kernels.streams import STRIDE, two_uniforms

BLOCK = 128  # worlds whose arrays stay in the fastest cache from one stage to the next
# The rows of ``Worlds.work``. One array holds them all, since each array of a record adds to the time of a call.
POINT, CHANCE, EARNED, WEIGHTS, ABOVE = range(5)  # ABOVE + k has the sum of the weights above slot k


class Worlds(NamedTuple):
    """Independent copies of one market or its draws, and the last visit to each."""

    downloads: Ints  # (worlds, N)
    attraction: Floats  # (worlds, N + 1), kept in step with the counts unless there are segments
    stream: NDArray[np.uint64]  # (worlds,) like all that follow, but for the last two
    step: Ints
    ended: Flags
    picked: Ints  # a product, or −1
    sold: Flags
    reward: Floats
    shown: Indices  # (c, worlds)
    work: Floats  # (rows, worlds) scratch


def new_worlds(model: Model, attraction: Floats, streams: NDArray[np.uint64]) -> Worlds:
    """Worlds at their start, one for each stream. ``attraction`` is that of the starting counts."""
    count, slots = len(streams), len(model.visibility)
    return Worlds(
        downloads=np.tile(model.downloads, (count, 1)),
        attraction=np.tile(attraction, (count, 1)),
        stream=streams.copy(),
        step=np.zeros(count, np.int64),
        ended=np.zeros(count, bool),
        picked=np.full(count, -1),
        sold=np.zeros(count, bool),
        reward=np.zeros(count),
        shown=np.full((slots, count), len(model.appeal), np.uint32),
        work=np.zeros((ABOVE + 1 + 3 * slots, count)),
    )


@inline
def rows_of_slot(slots: int, slot: int) -> tuple[int, int]:
    """Those of ``work`` for the visibility that its product is seen at, and for that product's influence."""
    seen = ABOVE + slots + 1 + slot
    return seen, seen + slots


@inline
def serve(model: Model, worlds: Worlds, truth: Truth | None, arrivals: Arrivals | None, expected: bool) -> None:
    """Show ``worlds.shown`` to the next customers. The reward is the ``expected`` or the sampled profit.

    Worlds that have ended stay as they are.
    """
    count = len(worlds.step)
    for first in range(0, count, BLOCK):
        start, stop = np.uint64(first), np.uint64(min(first + BLOCK, count))
        if arrivals is None:
            _weigh(model, worlds, truth, expected, start, stop)
        else:
            _weigh_by_segment(model, worlds, arrivals, expected, start, stop)
        _draw(model, worlds, arrivals, expected, start, stop)
        if arrivals is not None and expected and not arrivals.segments.personalised:
            _expect_of_all(model, worlds, arrivals.segments, start, stop)
        _sell(model, worlds, truth, arrivals, expected, start, stop)
        if arrivals is not None:
            arrive(arrivals, worlds.ended, worlds.work[POINT], start, stop)
    _count_the_customers(model, worlds)


@inline
def serve_by_chances(model: Model, worlds: Worlds, arrivals: Arrivals | None, chances: Floats, expected: bool) -> None:
    """The same, where the chance of a pick in each slot is given, as (c, worlds). It is 0 in a world that has ended."""
    start, stop = np.uint64(0), np.uint64(len(worlds.step))
    for world in range(start, stop):
        worlds.reward[world], worlds.picked[world] = 0.0, 0
    for slot, shown in enumerate(worlds.shown):
        above, through = worlds.work[ABOVE + slot], worlds.work[ABOVE + slot + 1]
        for world in range(start, stop):
            through[world] = above[world] + chances[slot, world]
            worlds.reward[world] += chances[slot, world] * model.margin[shown[world]]
    _throw(worlds, start, stop)
    _find_slots(worlds, start, stop)
    _sell(model, worlds, None, arrivals, expected, start, stop)
    if arrivals is not None:
        arrive(arrivals, worlds.ended, worlds.work[POINT], start, stop)
    _count_the_customers(model, worlds)


@inline
def _count_the_customers(model: Model, worlds: Worlds) -> None:
    for world in range(len(worlds.step)):
        step = worlds.step[world] + (not worlds.ended[world])
        worlds.step[world] = step
        worlds.ended[world] |= (step == model.horizon) | (model.stops & (worlds.picked[world] < 0))


@inline
def _weigh(
    model: Model, worlds: Worlds, truth: Truth | None, expected: bool, start: np.uint64, stop: np.uint64
) -> None:
    """Leave the sum of the weights above slot k in ``work[ABOVE + k]``, and Σ weight·margin in ``reward``."""
    earned = worlds.reward
    if expected:
        for world in range(start, stop):
            earned[world] = 0.0
    for slot in range(len(model.visibility)):
        visibility, shown = model.visibility[slot], worlds.shown[slot]
        above, through = worlds.work[ABOVE + slot], worlds.work[ABOVE + slot + 1]
        for world in range(start, stop):
            weight = weight_of(visibility, worlds.attraction[world, shown[world]])
            through[world] = above[world] + weight
            if expected:
                earned[world] += weight * true_model(model, truth, world).margin[shown[world]]


@inline
def _weigh_by_segment(
    model: Model, worlds: Worlds, arrivals: Arrivals, expected: bool, start: np.uint64, stop: np.uint64
) -> None:
    """The same, by each arriving customer's values."""
    segments, slots, last = arrivals.segments, len(model.visibility), np.uint32(len(model.appeal) - 1)
    earned, sums_it = worlds.reward, expected and segments.personalised
    for world in range(start, stop):
        earned[world] = 0.0
    for slot, visibility in enumerate(model.visibility):
        shown, above, through = worlds.shown[slot], worlds.work[ABOVE + slot], worlds.work[ABOVE + slot + 1]
        seen_row, influence_row = rows_of_slot(slots, slot)
        seen, influence = worlds.work[seen_row], worlds.work[influence_row]
        for world in range(start, stop):  # a gap is some product at visibility 0
            product = np.uint64(min(shown[world], last))
            count = worlds.downloads[world, product]
            seen[world] = visibility * ((shown[world] <= last) & in_stock(model, product, count))
            influence[world] = influence_at(model, count)
        for world in range(start, stop):
            product, segment = np.uint64(min(shown[world], last)), np.uint64(arrivals.segment[world])
            weight = weight_of(seen[world], segments.appeal[segment, product] + influence[world])
            through[world] = above[world] + weight
            if sums_it:
                earned[world] += weight * segments.margin[segment, product]


@inline
def _expect_of_all(model: Model, worlds: Worlds, segments: Segments, start: np.uint64, stop: np.uint64) -> None:
    """Where the seller does not see who comes, the expected profit is the mean over the segments."""
    slots, last = len(model.visibility), np.uint32(len(model.appeal) - 1)
    earned, weights = worlds.work[EARNED], worlds.work[WEIGHTS]
    for segment, share in enumerate(segments.share):
        appeal = segments.appeal[segment]
        margin = segments.margin[segment]
        outside_weight = segments.outside_weight[segment]
        for world in range(start, stop):
            earned[world] = weights[world] = 0.0
        for slot, shown in enumerate(worlds.shown):
            seen_row, influence_row = rows_of_slot(slots, slot)
            seen, influence = worlds.work[seen_row], worlds.work[influence_row]
            for world in range(start, stop):
                product = min(shown[world], last)
                weight = weight_of(seen[world], appeal[product] + influence[world])
                earned[world], weights[world] = earned[world] + weight * margin[product], weights[world] + weight
        for world in range(start, stop):
            mean = earned[world] / denominator(outside_weight, weights[world])
            worlds.reward[world] += 0.0 if worlds.ended[world] else share * mean


@inline
def _draw(
    model: Model, worlds: Worlds, arrivals: Arrivals | None, expected: bool, start: np.uint64, stop: np.uint64
) -> None:
    """Throw a point on the weights laid end to end, the outside weight last; leave its slot in ``picked``."""
    weights, point = worlds.work[ABOVE + len(worlds.shown)], worlds.work[POINT]
    _throw(worlds, start, stop)
    for world in range(start, stop):
        outside_weight = model.outside_weight
        if arrivals is not None:
            outside_weight = arrivals.segments.outside_weight[np.uint64(arrivals.segment[world])]
        spot = point[world] * denominator(outside_weight, weights[world])
        point[world] = np.inf if worlds.ended[world] else spot
        worlds.picked[world] = 0
    if expected:
        for world in range(start, stop):
            outside_weight = model.outside_weight
            if arrivals is not None:
                outside_weight = arrivals.segments.outside_weight[np.uint64(arrivals.segment[world])]
            mean = worlds.reward[world] / denominator(outside_weight, weights[world])
            worlds.reward[world] = 0.0 if worlds.ended[world] else mean
    _find_slots(worlds, start, stop)


@inline
def _throw(worlds: Worlds, start: np.uint64, stop: np.uint64) -> None:
    point, chance = worlds.work[POINT], worlds.work[CHANCE]
    for world in range(start, stop):
        stream = worlds.stream[world] + (np.uint64(0) if worlds.ended[world] else STRIDE)
        worlds.stream[world] = stream
        point[world], chance[world] = two_uniforms(stream)


@inline
def _find_slots(worlds: Worlds, start: np.uint64, stop: np.uint64) -> None:
    point = worlds.work[POINT]
    for slot in range(len(worlds.shown)):
        through = worlds.work[ABOVE + slot + 1]
        for world in range(start, stop):
            worlds.picked[world] += through[world] <= point[world]


@inline
def _sell(
    model: Model,
    worlds: Worlds,
    truth: Truth | None,
    arrivals: Arrivals | None,
    expected: bool,
    start: np.uint64,
    stop: np.uint64,
) -> None:
    slots = len(worlds.shown)
    chance, picked = worlds.work[CHANCE], worlds.picked
    for world in range(start, stop):
        product = np.int64(worlds.shown[np.uint64(min(picked[world], slots - 1)), world])
        picked[world] = product | -np.int64(picked[world] == slots)  # −1 past the last slot
    for world in range(start, stop):
        item = np.uint64(max(picked[world], 0))
        real = true_model(model, truth, world)
        conversion = real.conversion[item]
        if arrivals is not None:
            conversion = arrivals.segments.conversion[np.uint64(arrivals.segment[world]), item]
        sale = (picked[world] >= 0) & (chance[world] < conversion)
        worlds.sold[world] = sale
        if not expected:
            worlds.reward[world] = real.profit[item] * sale + 0.0  # adding 0 turns -0.0 into 0.0
    for world in range(start, stop):
        item = np.uint64(max(picked[world], 0))
        sales = worlds.downloads[world, item] + worlds.sold[world]
        worlds.downloads[world, item] = sales
        if arrivals is None:
            worlds.attraction[world, item] = attraction_of(true_model(model, truth, world), item, sales)
