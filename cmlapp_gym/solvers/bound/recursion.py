"""One product's recursion over steps and its own sales, under prices: all that the proof rests on.

At each step the product stays off the shelf, or takes a slot and a value of z, the reciprocal of the choice
denominator. Its gain is linear in z within a band, so an *offer* is a slot and one end of a band.
docs/solvers.md derives it.

Each segment has its own tolls, and a product's gain is the mean over them. The fields marked * have a first axis for
the segments, which ``of_segment`` takes away.
"""

from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.compiler import helper, inline, kernel

_HOPELESS = 1e200
_ROUNDING = 1 + 1e-12  # limits on z that meet must not seem to cross
_MOST_SECANTS = 60
_OVERSHOOT = 1.001  # secants near the root from one side, and this takes them past it


class Shelf(NamedTuple):
    """The slots that carry a price, and the limits on z in each."""

    visibility: Floats  # (K,)
    dimmest: Floats  # (K,) the least visibility that each of those stands for
    brightest: Floats  # (K,) and the most
    floor: Any  # * the least that the rest of the choice denominator can be
    rest: Floats  # * (K + 1, steps) under `stop`, the most, by the others' sales; the last row is off the shelf
    exit_weight: Any  # * the outside weight if picking nothing ends the market, else 0


class Products(NamedTuple):
    """A product's bins end at its stock. One more then follows, in which it is sold out."""

    margin: Floats  # * (P,)
    conversion: Floats  # * (P,)
    least: Floats  # * (P, bins) attraction
    most: Floats  # * (P, bins)
    widths: Floats  # (P, bins)
    bins: Ints  # (P,) how many of them it has


class Tolls(NamedTuple):
    """What a product pays in each step of a block."""

    bands: Floats  # * (blocks, L + 1) the rising values of z between the bands
    pick: Floats  # * (blocks, L) for each pick
    base: Floats  # * (blocks, L, K) for a slot it pays base + slope·z
    slope: Floats  # * (blocks, L, K)
    product: Floats  # * (P, blocks) and this times z, whatever the slot


class Grid(NamedTuple):
    """Blocks of steps and bins of added sales. Under `stop`, each block is one step."""

    lengths: Floats  # (blocks,)
    counts: Ints  # (bins,) the first in each bin
    reach: Ints  # (blocks,) how many bins can be occupied
    lifts: bool = True  # how ``certify`` covers a bin that gains more than the next


class State(NamedTuple):
    product: int
    block: int
    bin: int
    sold_by_others: int  # at most


class Step(NamedTuple):
    """One state as its block ends, in a market with segments."""

    shelf: Shelf
    shares: Floats
    products: Products
    tolls: Tolls
    state: State
    value: float
    shadow_price: float


@inline
def of_segment(shelf: Shelf, products: Products, tolls: Tolls, segment: int) -> tuple[Shelf, Products, Tolls]:
    screen = shelf.visibility, shelf.dimmest, shelf.brightest
    return (
        Shelf(*screen, shelf.floor[segment], shelf.rest[segment], shelf.exit_weight[segment]),
        Products(
            products.margin[segment],
            products.conversion[segment],
            products.least[segment],
            products.most[segment],
            products.widths,
            products.bins,
        ),
        Tolls(
            tolls.bands[segment], tolls.pick[segment], tolls.base[segment], tolls.slope[segment], tolls.product[segment]
        ),
    )


@inline
def bins_in_reach(products: Products, grid: Grid, index: int, block: int) -> int:
    """A product sells out within a bin of the grid, so its last bin comes into reach with the one before."""
    return products.bins[index] if products.bins[index] <= grid.reach[block] + 1 else grid.reach[block]


@inline
def z_limits(shelf: Shelf, slot: int, least: float, most: float, sold_by_others: int) -> tuple[float, float]:
    """For a product in this slot, whose attraction is from ``least`` to ``most``."""
    highest = 1.0 / (shelf.floor + shelf.dimmest[slot] * least)
    if not shelf.exit_weight:
        return 0.0, highest
    return 1.0 / (shelf.rest[slot, max(sold_by_others, 0)] + shelf.brightest[slot] * most), highest


@inline
def hazard_off_the_shelf(shelf: Shelf, sold_by_others: int) -> float:
    """The least chance that the market ends while a product is not shown."""
    return shelf.exit_weight / shelf.rest[-1, max(sold_by_others, 0)] if shelf.exit_weight else 0.0


@inline
def gain_of(weight: float, reward: float, base: float, slope: float, z: float) -> float:
    """What an offer adds: the pick's chance weight·z times its reward, less the tolls."""
    return (weight * reward - slope) * z - base


@kernel
def certify(
    shelf: Shelf,
    shares: Floats | None,
    products: Products,
    tolls: Tolls,
    grid: Grid,
    index: int,
    value: Floats,
    out: Floats,
) -> None:
    """Fill ``out[block, edge]`` with at least what one product can gain from that block on, at that edge of the bins.

    The value is bilinear between the edges. A step back, it must rise by the best gain anywhere in the bin, at both
    its edges and both ends of the block. With one step a block and one count a bin, this is the exact recursion.
    ``shares`` is None where there is only one kind of customer.
    """
    for edge in range(len(value)):
        value[edge] = 0.0
    surplus, conversion, can_sell = 0.0, 0.0, False
    for segment in range(len(shelf.floor)):
        conversion = max(conversion, products.conversion[segment, index])
        can_sell |= products.conversion[segment, index] * products.most[segment, index, 0] > 0
    alone = of_segment(shelf, products, tolls, 0)
    for block in range(len(grid.lengths) - 1, -1, -1):
        length = grid.lengths[block]
        top = bins_in_reach(products, grid, index, block) if can_sell else 1
        above, rise_above = value[top], 0.0  # at the bin's upper edge: the value as the block ends, and its rise
        shortfall = 0.0
        for bin_ in range(top - 1, -1, -1):
            width = products.widths[index, bin_]
            rate = conversion / width
            stiffness = (length - 1) * rate * (bin_ < top - 1)
            state = State(index, block, bin_, block - grid.counts[bin_])
            if shares is None:
                reward = products.margin[0, index] + rate * (above - value[bin_])
                gain, rise, lift = _best_offers(*alone, state, value[bin_], reward, stiffness, rise_above)
            else:
                step = Step(shelf, shares, products, tolls, state, value[bin_], (above - value[bin_]) / width)
                gain, rise = _mean_gain_and_rise(step, (length - 1) / width * (bin_ < top - 1), rise_above)
                may_need_lift = gain > rise_above and bin_ < top - 1 and (stiffness > 1 or (width > 1 and grid.lifts))
                lift = conversion * _fall_in_price(step, gain, rise_above) if may_need_lift else 0.0
            # Both edges must rise by the bin's gain. The upper one's rise is settled, so the lower may need a repair.
            excess = gain - rise_above
            if bin_ == top - 1:  # the upper edge is out of reach, and may rise as this one does
                value[top] += length * gain
            elif excess > 0:
                one_count = width == 1  # then no state of this bin stands on its upper edge
                # If the lower edge rises by the full gain, a sale loses worth back through the block, and the gain
                # is highest as the block ends. That must not overshoot, or the bin below could not follow.
                gentle = stiffness <= 1 or length * excess * rate <= lift
                if one_count and gentle:
                    rise = gain
                elif grid.lifts:  # raise the lower edge at once, until a sale is worth so little that the rise suffices
                    value[bin_] += lift / rate
                    rise = rise_above
                else:  # all states will get what the worst one lacks
                    shortfall = max(shortfall, gain - rise if one_count else excess)
            above, rise_above = value[bin_], rise
            value[bin_] += length * rise
            if not value[bin_] < _HOPELESS:  # a NaN would pass for no gain
                out[0, 0] = np.inf
                return
        surplus += length * shortfall
        for edge in range(out.shape[1]):
            out[block, edge] = value[edge] + surplus


@inline
def _best_offers(
    shelf: Shelf,
    products: Products,
    tolls: Tolls,
    state: State,
    value: float,
    reward: float,
    stiffness: float,
    rise_above: float,
) -> tuple[float, float, float]:
    """Three maxima over the offers, each at least what staying off the shelf gives:

    best: the gain as the block ends.
    rise: the lower edge's. As the block starts, an offer gains gain + pull·(rise_above − rise), and this equals that.
    lift: the fall in a pick's reward that holds every offer's gain to ``rise_above``.
    """
    index, block, bin_, sold_by_others = state
    least, most = products.least[index, bin_], products.most[index, bin_]
    product_slope = tolls.product[index, block] + shelf.exit_weight * value
    best = rise = -hazard_off_the_shelf(shelf, sold_by_others) * value
    lift = 0.0
    for slot in range(len(shelf.visibility)):
        lowest, highest = z_limits(shelf, slot, least, most, sold_by_others)
        light, heavy = shelf.visibility[slot] * least, shelf.visibility[slot] * most
        for band in range(tolls.pick.shape[1]):
            low = max(tolls.bands[block, band], lowest)
            high = min(tolls.bands[block, band + 1], highest)
            if low > high * _ROUNDING:
                continue
            net, base = reward - tolls.pick[block, band], tolls.base[block, band, slot]
            slope = tolls.slope[block, band, slot] + product_slope
            for z in (low, high):
                gain = gain_of(heavy if net > 0 else light, net, base, slope, z)
                pull = stiffness * heavy * z
                best = max(best, gain)
                # Each test spares a division, where the maximum cannot change.
                outgains_the_rise = gain + pull * rise_above > rise * (1 + pull)
                outlasts_the_lift = gain - rise_above > lift * light * z
                if outgains_the_rise:
                    rise = max(rise, (gain + pull * rise_above) / (1 + pull))
                if outlasts_the_lift:
                    covered = rise_above + base + slope * z
                    lift = max(lift, net - covered / ((heavy if covered > 0 else light) * z))
    return best, rise, lift


@helper
def _mean_gain(step: Step, change: float) -> float:
    """Over the segments, with the shadow price changed by so much. It is convex in that, and never falls."""
    gain, index = 0.0, step.state.product
    for segment, share in enumerate(step.shares):
        shelf, products, tolls = of_segment(step.shelf, step.products, step.tolls, segment)
        reward = products.margin[index] + products.conversion[index] * (step.shadow_price + change)
        gain += share * _best_offers(shelf, products, tolls, step.state, step.value, reward, 0.0, np.inf)[0]
    return gain


@inline
def _mean_gain_and_rise(step: Step, drift: float, rise_above: float) -> tuple[float, float]:
    """As ``_best_offers``. Back through the block, the shadow price changes by drift·(rise_above − rise).

    The rise is solved on a chord of the gain, which lies above it.
    """
    gain = _mean_gain(step, 0.0)
    room = rise_above - gain
    if not drift * room:
        return gain, gain
    growth = _mean_gain(step, drift * room) - gain
    return gain, gain + room * growth / (room + growth) if room * growth > 0 else gain


@inline
def _fall_in_price(step: Step, gain: float, target: float) -> float:
    """One that holds the gain to ``target``. It is tested, so the secants need only be near."""
    last, fall = 0.0, gain - target
    for _ in range(_MOST_SECANTS):
        lower = _mean_gain(step, -fall)
        if lower <= target:
            return fall
        further = (fall - last) * (lower - target) / (gain - lower) if lower < gain else 3 * fall
        last, fall, gain = fall, _OVERSHOOT * (fall + further), lower
    return np.inf
