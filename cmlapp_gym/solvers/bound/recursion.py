"""One product's recursion over steps and its own sales, under prices. docs/solvers.md derives it.

At each step the product stays off the shelf, or takes a slot and a value of z, the reciprocal of the choice
denominator. Its gain is linear in z within a band, so an *offer* is a slot and one end of a band.

``certify`` is the recursion exactly, and the only part that the bound's proof rests on. ``smoothed`` is
a differentiable approximation on blocks of steps and counts, which the search for prices minimises.
"""

import math
from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Floats, Ints

_NEGLIGIBLE = 16.0  # temperatures below the best offer


class Products(NamedTuple):
    margin: Floats  # (P,)
    conversion: Floats  # (P,)
    attraction: Floats  # (P, bins) by added sales
    visibility: Floats  # (K,) of the slots that carry a price
    dimmest: Floats  # (K,) the least visibility that each of those stands for
    floor: float  # the least that the rest of the choice denominator can be
    exit_weight: float  # the outside weight if picking nothing ends the market, else 0


class Tolls(NamedTuple):
    """What a product pays in each step, or block of steps."""

    bands: Floats  # (steps, L + 1) the rising values of z between the bands
    pick: Floats  # (steps, L) for each pick
    base: Floats  # (steps, L, K) for a slot it pays base + slope·z
    slope: Floats  # (steps, L, K)
    product: Floats  # (P, steps) and this times z, whatever the slot


class Grid(NamedTuple):
    """The coarse grid of ``smoothed``."""

    lengths: Floats  # (blocks,) steps in each block
    widths: Floats  # (bins,) counts in each bin
    reach: Ints  # (blocks,) how many bins can be occupied


@inline
def _highest_z(products: Products, slot: int, attraction: float) -> float:
    return 1.0 / (products.floor + products.dimmest[slot] * attraction)


@inline
def _gain(weight: float, reward: float, base: float, slope: float, z: float) -> float:
    """What an offer adds: the pick's chance weight·z times its reward, less the tolls."""
    return (weight * reward - slope) * z - base


@kernel
def certify(products: Products, tolls: Tolls, index: int, work: Floats, out: Floats) -> None:
    """Fill ``out[t, m]`` with the most that one product can gain from step t on, after m ≤ t sales.

    ``work`` is (K + 3, steps + 1).
    """
    steps, bands, slots = tolls.base.shape
    margin, conversion, attraction = (products.margin[index], products.conversion[index], products.attraction[index])
    value, reward, best = work[slots], work[slots + 1], work[slots + 2]
    for sales in range(steps):
        for slot in range(slots):
            work[slot, sales] = _highest_z(products, slot, attraction[sales])
    for sales in range(steps + 1):
        value[sales] = 0.0

    for step in range(steps - 1, -1, -1):
        for sales in range(step + 1):
            reward[sales] = margin + conversion * (value[sales + 1] - value[sales])
            best[sales] = 0.0
        for band in range(bands):
            low, high, pick = tolls.bands[step, band], tolls.bands[step, band + 1], tolls.pick[step, band]
            for slot in range(slots):
                visibility, highest, base = (products.visibility[slot], work[slot], tolls.base[step, band, slot])
                slope = tolls.slope[step, band, slot] + tolls.product[index, step]
                for sales in range(step + 1):
                    weight, net, top = visibility * attraction[sales], reward[sales] - pick, highest[sales]
                    toll, rival = slope + products.exit_weight * value[sales], best[sales]
                    gain = max(_gain(weight, net, base, toll, low), _gain(weight, net, base, toll, min(high, top)))
                    best[sales] = gain if (gain > rival) & (low <= top) else rival
        for sales in range(step + 1):
            value[sales] += best[sales]
        for sales in range(out.shape[1]):
            out[step, sales] = value[sales]


class Choices(NamedTuple):
    """What ``smoothed`` leaves for ``add_gradient``: each state's offers that are worth counting."""

    ends: Ints  # (blocks, bins, 2) the state's first entry, and the one after its last, in the three below
    kind: Ints  # band·K + slot
    z: Floats
    share: Floats  # the chance of taking it, times the steps that it lasts


@kernel
def smoothed(
    products: Products, tolls: Tolls, grid: Grid, temperature: float, index: int, value: Floats, choices: Choices
) -> float:
    """``certify`` with a soft maximum, on the coarse grid, into ``value`` (blocks + 1, bins + 1).

    A sale leaves a bin with chance 1/width. Where a block outlasts a bin, the step is partly implicit,
    which keeps it stable.
    """
    blocks, bands, slots = tolls.base.shape
    margin, conversion = products.margin[index], products.conversion[index]
    window, end = _NEGLIGIBLE * temperature, 0
    for block in range(blocks - 1, -1, -1):
        length, later, rise = grid.lengths[block], value[block + 1], 0.0
        for bin_ in range(grid.reach[block] - 1, -1, -1):
            attraction, start, best = products.attraction[index, bin_], end, 0.0
            rate, implicit = _crossing(grid, conversion, block, bin_)
            reward = margin + rate * (later[bin_ + 1] - later[bin_] + implicit * rise)
            stiffness = length * rate * implicit
            own_slope = tolls.product[index, block] + products.exit_weight * later[bin_]
            for slot in range(slots):
                weight, top = products.visibility[slot] * attraction, _highest_z(products, slot, attraction)
                for band in range(bands):
                    if tolls.bands[block, band] > top:
                        break
                    base, slope = tolls.base[block, band, slot], tolls.slope[block, band, slot] + own_slope
                    for z in (tolls.bands[block, band], min(tolls.bands[block, band + 1], top)):
                        gain = _gain(weight, reward - tolls.pick[block, band], base, slope, z)
                        if stiffness:
                            gain /= 1.0 + stiffness * weight * z
                        if gain > best - window:
                            last = np.uint64(end)
                            choices.kind[last], choices.z[last], choices.share[last] = (band * slots + slot, z, gain)
                            best, end = max(best, gain), end + 1
            total = math.exp(-best / temperature) if best < window else 0.0
            found, end = end, start
            for entry in range(np.uint64(start), np.uint64(found)):
                if choices.share[entry] > best - window:
                    share, kept = math.exp((choices.share[entry] - best) / temperature), np.uint64(end)
                    choices.kind[kept], choices.z[kept], choices.share[kept] = (
                        choices.kind[entry],
                        choices.z[entry],
                        share,
                    )
                    total, end = total + share, end + 1
            for entry in range(np.uint64(start), np.uint64(end)):
                choices.share[entry] *= length / total
            choices.ends[block, bin_, 0], choices.ends[block, bin_, 1] = start, end
            rise = length * (best + temperature * math.log(total))
            value[block, bin_] = later[bin_] + rise
    return value[0, 0]


@kernel
def add_gradient(products: Products, grid: Grid, index: int, choices: Choices, mass: Floats, gradient: Tolls) -> None:
    """Add the derivatives of the last ``smoothed`` call: minus the expected use of what each toll is for."""
    blocks, _, slots = gradient.base.shape
    for bin_ in range(len(mass)):
        mass[bin_] = 1.0 if bin_ == 0 else 0.0
    for block in range(blocks):
        arriving = carried = 0.0
        for bin_ in range(grid.reach[block]):
            present, shown, picks = mass[bin_] + carried, 0.0, 0.0
            rate, implicit = _crossing(grid, products.conversion[index], block, bin_)
            stiffness = grid.lengths[block] * rate * implicit
            start, end = choices.ends[block, bin_]
            for entry in range(start, end if abs(present) > 1e-14 else start):
                band, slot = divmod(np.uint32(choices.kind[entry]), np.uint32(slots))
                z = choices.z[entry]
                chance = products.visibility[slot] * products.attraction[index, bin_] * z
                use = present * choices.share[entry] / (1.0 + stiffness * chance)
                gradient.pick[block, band] -= use * chance
                gradient.base[block, band, slot] -= use
                gradient.slope[block, band, slot] -= use * z
                shown += use * z
                picks += use * chance
            gradient.product[index, block] -= shown
            mass[bin_] += arriving - rate * picks - products.exit_weight * shown
            arriving = rate * picks
            carried = arriving * implicit
        mass[grid.reach[block]] += arriving


@inline
def _crossing(grid: Grid, conversion: float, block: int, bin_: int) -> tuple[float, float]:
    """The chance that a pick leads into the next bin, and how implicit the step is."""
    width = grid.widths[bin_]
    return conversion / width, max(0.0, 1.0 - width / grid.lengths[block])
