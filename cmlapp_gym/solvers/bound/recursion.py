"""One product's recursion over steps and its own sales, under prices. docs/solvers.md derives it.

At each step the product stays off the shelf, or takes a slot and a value of z, the reciprocal of the choice
denominator. Its gain is linear in z within a band, so an *offer* is a slot and one end of a band.

``certify`` is the recursion exactly, and the only part that the bound's proof rests on. ``smoothed`` is
a differentiable approximation on blocks of steps and counts, which the search for prices minimises.
"""

from typing import NamedTuple

from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Floats, Ints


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
def highest_z(products: Products, slot: int, attraction: float) -> float:
    return 1.0 / (products.floor + products.dimmest[slot] * attraction)


@inline
def gain_of(weight: float, reward: float, base: float, slope: float, z: float) -> float:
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
            work[slot, sales] = highest_z(products, slot, attraction[sales])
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
                    gain = max(gain_of(weight, net, base, toll, low), gain_of(weight, net, base, toll, min(high, top)))
                    best[sales] = gain if (gain > rival) & (low <= top) else rival
        for sales in range(step + 1):
            value[sales] += best[sales]
        for sales in range(out.shape[1]):
            out[step, sales] = value[sales]
