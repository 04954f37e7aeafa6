"""Which displays a market allows: the best of them by score, and the nearest to any ranking.

A display is written as a *ranking*: the product in each slot, most visible first, with N for a gap.
"""

from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.compiler import inline
from cmlapp_gym.kernels.house_rules import HouseRules, repair_by_rules, rules_at, select_by_rules
from cmlapp_gym.kernels.selection import promote

# Comparing every pair of slots vectorises across the worlds, but is quadratic in the slots.
_MOST_SLOTS_TO_PAIR = 16


class Allowed(NamedTuple):
    products: int
    slots: int
    exactly: bool  # whether every slot must be filled


@inline
def least_shown(allowed: Allowed) -> float:
    """A product needs a score above this to get a slot."""
    return -np.inf if allowed.exactly else 0.0


@inline
def select(allowed: Allowed, rules: HouseRules | None, score: Floats, order: Indices) -> int:
    """Sort the display with the highest scores to the front of ``order``; return its length.

    Under rules it may have gaps, and so takes the first c places whatever they held.
    """
    if rules is not None:
        select_by_rules(rules, score, least_shown(allowed), order[: allowed.slots])
        return allowed.slots
    return promote(score, order, allowed.slots, least_shown(allowed))


@inline
def write_ranking(order: Indices, shown: int, ranking: Indices | Ints) -> None:
    """Turn ``order[:shown]`` into a ranking."""
    for slot in range(len(ranking)):
        ranking[slot] = order[slot] if slot < shown else len(order)


@inline
def repair(
    allowed: Allowed, rules: HouseRules | None, downloads: Ints, actions: Ints, seen: Ints, shown: Indices
) -> None:
    """Copy each row of `ranking` actions into a column of ``shown``. ``seen`` is scratch, of N + 1 entries.

    A repeat leaves its slot empty. Under `exactly`, empty slots take the first unused products.
    """
    empty = np.uint32(allowed.products)
    slots, count = shown.shape
    if rules is not None:
        for product in range(len(seen)):
            seen[product] = -1
        for world in range(count):
            now: Any = rules_at(rules, downloads[world])
            repair_by_rules(now, allowed.exactly, actions[world], world, seen, shown[:, world])
        return
    for slot in range(slots):
        for world in range(count):
            shown[slot, world] = actions[world, slot]
    if slots <= _MOST_SLOTS_TO_PAIR and not allowed.exactly:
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
        if allowed.exactly:
            spare = 0
            for slot in range(slots):
                if shown[slot, world] == empty:
                    while seen[spare] == world:
                        spare += 1
                    shown[slot, world] = spare
                    spare += 1
