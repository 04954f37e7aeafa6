"""Turn each form of action into a display, and counts into features."""

import math

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Floats, Indices, Ints, Model, Scratch, fill_attraction
from cmlapp_gym.kernels.one_step import best_ranking, worth_showing, write_ranking
from cmlapp_gym.kernels.selection import promote

# Comparing every pair of slots vectorises across the worlds, but is quadratic in the slots.
_MOST_SLOTS_TO_PAIR = 16


@inline
def tidy_columns(actions: Ints, exactly: bool, seen: Ints, shown: Indices) -> None:
    """Copy each row of `ranking` actions into a column of ``shown``. ``seen`` is scratch, of N + 1 entries.

    A repeat leaves its slot empty. Under `exactly`, empty slots take the first unused products.
    """
    empty = np.uint32(len(seen) - 1)
    slots, count = shown.shape
    for slot in range(slots):
        for world in range(count):
            shown[slot, world] = actions[world, slot]
    if slots <= _MOST_SLOTS_TO_PAIR and not exactly:
        for slot in range(1, slots):
            for earlier in range(slot):
                these, those = shown[slot], shown[earlier]
                for world in range(count):
                    these[world] = max(these[world], np.uint32(empty * (these[world] == those[world])))
        return
    for product in range(len(seen)):
        seen[product] = -1
    for world in range(count):
        for slot in range(slots):
            product = shown[slot, world]
            shown[slot, world] = empty if seen[product] == world else product
            seen[product] = world
        spare = 0
        for slot in range(slots if exactly else 0):
            if shown[slot, world] == empty:
                while seen[spare] == world:
                    spare += 1
                shown[slot, world] = spare
                spare += 1


@kernel
def tidy_rankings(actions: Ints, exactly: bool, seen: Ints, shown: Indices) -> None:
    tidy_columns(actions, exactly, seen, shown)


@inline
def _forget(order: Indices) -> None:
    """Start each row afresh, so that its display cannot depend on the rest of the batch."""
    for product in range(len(order)):
        order[product] = product


@kernel
def rank_scores(model: Model, scores: Floats, scratch: Scratch, rankings: Ints) -> None:
    for row in range(len(scores)):
        promote(scores[row], scratch.order, len(model.visibility))
        write_ranking(scratch.order, worth_showing(model, scores[row], scratch.order), rankings[row])


@kernel
def rank_prices(
    model: Model, downloads: Ints, bonus: Floats, attraction: Floats, scratch: Scratch, rankings: Ints
) -> None:
    for row in range(len(bonus)):
        fill_attraction(model, downloads[row], attraction)
        for product in range(len(model.profit)):
            scratch.reward[product] = model.conversion[product] * (model.profit[product] + bonus[row, product])
        _forget(scratch.order)
        shown, _, _ = best_ranking(model, attraction, scratch.reward, scratch, 0)
        write_ranking(scratch.order, shown, rankings[row])


@kernel
def fill_features(model: Model, downloads: Ints, steps: Ints, features: NDArray[np.float32]) -> None:
    """Each product's √(added sales / T), then the share of the horizon that is left."""
    products = len(model.downloads)
    for row in range(len(downloads)):
        for product in range(products):
            share = (downloads[row, product] - model.downloads[product]) / model.horizon
            features[row, product] = math.sqrt(min(max(share, 0.0), 1.0))
        features[row, products] = 1.0 - steps[row] / model.horizon
