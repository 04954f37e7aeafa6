"""A differentiable stand-in for one product's recursion, on a coarse grid. The search for prices minimises it."""

import math
from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.solvers.bound.recursion import (
    Grid,
    Products,
    Shelf,
    Tolls,
    gain_of,
    hazard_off_the_shelf,
    of_segment,
    z_limits,
)

_NEGLIGIBLE = 16.0  # temperatures below the best offer


class Choices(NamedTuple):
    """What ``soften`` leaves for ``add_gradient``: each state's offers that are worth counting."""

    ends: Ints  # (S, blocks, bins, 2) the state's first entry, and the one after its last, in the three below
    kind: Ints  # band·K + slot
    z: Floats
    share: Floats  # the chance of taking it, times the steps that it lasts
    hazard: Floats  # (S, blocks, bins) the chance of staying off the shelf and seeing the market end


class Place(NamedTuple):
    segment: int
    share: float
    product: int
    block: int


@kernel
def soften(
    shelf: Shelf,
    shares: Floats,
    products: Products,
    tolls: Tolls,
    grid: Grid,
    temperature: float,
    index: int,
    value: Floats,
    choices: Choices,
) -> float:
    """The recursion with a soft maximum, into ``value`` (blocks + 1, bins + 1).

    A sale leaves a bin with chance 1/width. Where a block outlasts a bin, the step is partly implicit,
    which keeps it stable.
    """
    end = 0
    for block in range(len(grid.lengths) - 1, -1, -1):
        for bin_ in range(min(grid.reach[block], products.bins[index])):
            value[block, bin_] = value[block + 1, bin_]
        for segment, share in enumerate(shares):
            alone, place = of_segment(shelf, products, tolls, segment), Place(segment, share, index, block)
            end = _soften_block(*alone, grid, temperature, place, value, choices, end)
    return value[0, 0]


@inline
def _soften_block(
    shelf: Shelf,
    products: Products,
    tolls: Tolls,
    grid: Grid,
    temperature: float,
    place: Place,
    value: Floats,
    choices: Choices,
    end: int,
) -> int:
    """Add one segment's share of the rise. Its choices go in from ``end`` on; return where they end."""
    (segment, share, index, block), (_, bands, slots) = place, tolls.base.shape
    margin, window, ends = products.margin[index], _NEGLIGIBLE * temperature, choices.ends[segment, block]
    length, later, rise = grid.lengths[block], value[block + 1], 0.0
    for bin_ in range(min(grid.reach[block], products.bins[index]) - 1, -1, -1):
        attraction, sold_by_others = products.most[index, bin_], block - grid.counts[bin_]
        rate, implicit = _crossing(shelf, products, index, bin_, length)
        reward = margin + rate * (later[bin_ + 1] - later[bin_] + implicit * rise)
        stiffness = length * rate * implicit
        product_slope = tolls.product[index, block] + shelf.exit_weight * later[bin_]
        hazard = hazard_off_the_shelf(shelf, sold_by_others)
        start, best = end, -hazard * later[bin_]
        for slot in range(slots):
            weight = shelf.visibility[slot] * attraction
            lowest, highest = z_limits(shelf, slot, attraction, attraction, sold_by_others)
            for band in range(bands):
                low = max(tolls.bands[block, band], lowest)
                high = min(tolls.bands[block, band + 1], highest)
                if low > high:
                    continue
                base, slope = tolls.base[block, band, slot], tolls.slope[block, band, slot] + product_slope
                for z in (low, high):
                    gain = gain_of(weight, reward - tolls.pick[block, band], base, slope, z)
                    damping = 1.0 + stiffness * weight * z
                    if gain > (best - window) * damping:
                        last, gain = np.uint64(end), gain / damping
                        choices.kind[last], choices.z[last], choices.share[last] = (band * slots + slot, z, gain)
                        best, end = max(best, gain), end + 1
        off = _odds(-hazard * later[bin_] - best, temperature)
        end, total = _keep_likely(choices, start, end, best, temperature)
        for entry in range(np.uint64(start), np.uint64(end)):
            choices.share[entry] *= length / (off + total)
        ends[bin_, 0], ends[bin_, 1] = start, end
        choices.hazard[segment, block, bin_] = hazard * off / (off + total)
        rise = length * (best + temperature * math.log(off + total) if off + total > 1 else best)
        value[block, bin_] += share * rise
    return end


@inline
def _odds(shortfall: float, temperature: float) -> float:
    if shortfall == 0.0:
        return 1.0
    return math.exp(shortfall / temperature) if shortfall > -_NEGLIGIBLE * temperature else 0.0


@inline
def _keep_likely(choices: Choices, start: int, end: int, best: float, temperature: float) -> tuple[int, float]:
    """Turn a state's gains into odds, and drop the negligible. Return the new end and the sum of the odds."""
    kept, total = np.uint64(start), 0.0
    for entry in range(np.uint64(start), np.uint64(end)):
        odds = _odds(choices.share[entry] - best, temperature)
        if odds > 0:
            choices.kind[kept], choices.z[kept], choices.share[kept] = choices.kind[entry], choices.z[entry], odds
            kept, total = kept + np.uint64(1), total + odds
    return int(np.int64(kept)), total


@kernel
def add_gradient(
    shelf: Shelf,
    shares: Floats,
    products: Products,
    grid: Grid,
    index: int,
    choices: Choices,
    work: Floats,
    gradient: Tolls,
) -> None:
    """Add the derivatives of the last ``soften``: minus the expected use of what each toll is for."""
    mass, moved = work[0], work[1]
    for bin_ in range(len(mass)):
        mass[bin_], moved[bin_] = 1.0 if bin_ == 0 else 0.0, 0.0
    for block in range(len(grid.lengths)):
        for segment, share in enumerate(shares):
            alone, place = of_segment(shelf, products, gradient, segment), Place(segment, share, index, block)
            _follow_block(*alone, grid, place, choices, mass, moved)
        for bin_ in range(grid.reach[block] + 1):
            mass[bin_], moved[bin_] = mass[bin_] + moved[bin_], 0.0


@inline
def _follow_block(
    shelf: Shelf,
    products: Products,
    gradient: Tolls,
    grid: Grid,
    place: Place,
    choices: Choices,
    mass: Floats,
    moved: Floats,
) -> None:
    """``mass`` is the chance of each bin as the block starts. One segment's part in its change goes into ``moved``."""
    (segment, share, index, block), slots = place, len(shelf.visibility)
    arriving = carried = 0.0
    for bin_ in range(min(grid.reach[block], products.bins[index])):
        present, shown, picks = share * mass[bin_] + carried, 0.0, 0.0
        rate, implicit = _crossing(shelf, products, index, bin_, grid.lengths[block])
        stiffness = grid.lengths[block] * rate * implicit
        start, end = choices.ends[segment, block, bin_, 0], choices.ends[segment, block, bin_, 1]
        if abs(present) <= 1e-12:  # too unlikely a state for its offers to count
            end = start
        for entry in range(start, end):
            band, slot = divmod(np.uint32(choices.kind[entry]), np.uint32(slots))
            z = choices.z[entry]
            chance = shelf.visibility[slot] * products.most[index, bin_] * z
            use = present * choices.share[entry] / (1.0 + stiffness * chance)
            gradient.pick[block, band] -= use * chance
            gradient.base[block, band, slot] -= use
            gradient.slope[block, band, slot] -= use * z
            shown += use * z
            picks += use * chance
        gradient.product[index, block] -= shown
        moved[bin_] += (
            arriving - rate * picks - shelf.exit_weight * shown - present * choices.hazard[segment, block, bin_]
        )
        arriving = rate * picks
        carried = arriving * implicit
    moved[grid.reach[block]] += arriving


@inline
def _crossing(shelf: Shelf, products: Products, index: int, bin_: int, length: float) -> tuple[float, float]:
    """The chance that a pick leads into the next bin; and the least implicit step that is stable."""
    rate = products.conversion[index] / products.widths[index, bin_]
    weight = shelf.visibility[0] * products.most[index, bin_]
    crossings = length * rate * weight / (shelf.floor + weight)
    return rate, 1.0 - 1.0 / crossings if crossings > 1 else 0.0
