"""Turn rankings and scores into displays."""

import numpy as np

from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Floats, Indices, Ints, Model, Scratch
from cmlapp_gym.kernels.one_step import least_shown, write_ranking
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
def rank_scores(model: Model, scores: Floats, scratch: Scratch, rankings: Ints) -> None:
    for row in range(len(scores)):
        shown = promote(scores[row], scratch.order, len(model.visibility), least_shown(model))
        write_ranking(scratch.order, shown, rankings[row])
