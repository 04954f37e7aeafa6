"""A differentiable stand-in for one product's recursion, on a coarse grid. The search for prices minimises it."""

import math
from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Floats, Ints
from cmlapp_gym.solvers.bound.recursion import Grid, Products, Tolls, gain_of, highest_z

_NEGLIGIBLE = 16.0  # temperatures below the best offer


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
                weight, top = products.visibility[slot] * attraction, highest_z(products, slot, attraction)
                for band in range(bands):
                    if tolls.bands[block, band] > top:
                        break
                    base, slope = tolls.base[block, band, slot], tolls.slope[block, band, slot] + own_slope
                    for z in (tolls.bands[block, band], min(tolls.bands[block, band + 1], top)):
                        gain = gain_of(weight, reward - tolls.pick[block, band], base, slope, z)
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
