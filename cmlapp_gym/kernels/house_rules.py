"""A shop's own rules: pinned products, and caps on categories. A product that is sold out is free of both.

A display is built by ``open_display``, and then by offering products to ``admit``. Without rules they are None,
and kernels compile apart for that.
"""

from typing import NamedTuple

from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.compiler import inline
from cmlapp_gym.kernels.selection import promote

# The first two categories. Nothing limits the one, and the other has no room: pins do not wait for a slot.
FREE, PINNED = 0, 1


class HouseRules(NamedTuple):
    pinned: Indices  # (c,) the product that each slot is kept for, or N
    pinned_category: Indices  # (c,) whose cap it counts against
    category: Indices  # (N + 1,)
    caps: Ints  # by category
    sold_out_at: Ints  # as the model's
    counts: Ints  # (N,) now
    room: Ints  # scratch: what the display so far leaves of each cap
    queue: Indices  # scratch: the products that may take a slot, each once


@inline
def rules_at(rules: HouseRules | None, counts: Ints) -> HouseRules | None:
    if rules is None:
        return rules
    stated = rules.pinned, rules.pinned_category, rules.category, rules.caps, rules.sold_out_at
    return HouseRules(*stated, counts, rules.room, rules.queue)


@inline
def binds(rules: HouseRules, product: int) -> bool:
    """Whether it is a product, and in stock."""
    if product >= len(rules.counts):
        return False
    return len(rules.sold_out_at) == 0 or rules.counts[product] < rules.sold_out_at[product]


@inline
def is_pinned(rules: HouseRules | None, slot: int) -> bool:
    return rules is not None and binds(rules, rules.pinned[slot])


@inline
def has_room(rules: HouseRules | None, product: int) -> bool:
    return rules is None or rules.room[rules.category[product]] > 0 or not binds(rules, product)


@inline
def admit(rules: HouseRules | None, product: int) -> bool:
    """Whether it may join the display. If so, it is counted."""
    if rules is None or not binds(rules, product):
        return True
    category = rules.category[product]
    if rules.room[category] <= 0:
        return False
    rules.room[category] -= 1
    return True


@inline
def free_slot(rules: HouseRules | None, slot: int) -> int:
    """The first from this one on, or c."""
    if rules is not None:
        while slot < len(rules.pinned) and is_pinned(rules, slot):
            slot += 1
    return slot


@inline
def open_display(rules: HouseRules | None, gap: int, ranking: Indices) -> int:
    """Leave only the pins in ``ranking``, and return the first free slot."""
    for slot in range(len(ranking)):
        ranking[slot] = gap
    if rules is not None:
        count_pins(rules)
        for slot, product in enumerate(rules.pinned):
            ranking[slot] = product if is_pinned(rules, slot) else gap
    return free_slot(rules, 0)


@inline
def count_pins(rules: HouseRules) -> None:
    for category, cap in enumerate(rules.caps):
        rules.room[category] = cap
    for slot, category in enumerate(rules.pinned_category):
        rules.room[category] -= is_pinned(rules, slot)


@inline
def keeps_rules(rules: HouseRules | None, ranking: Indices) -> bool:
    """If so, ``room`` is what this display leaves."""
    if rules is not None:
        count_pins(rules)
        for slot, product in enumerate(ranking):
            if not (product == rules.pinned[slot] if is_pinned(rules, slot) else admit(rules, product)):
                return False
    return True


@inline
def select_by_rules(rules: HouseRules, score: Floats, least: float, ranking: Indices) -> None:
    """Go down the scores above ``least``, and pass over a product whose category is full.

    That is the greedy basis of a matroid. Its k-th score is the highest of any allowed display's, for every k at once,
    so it is best for every falling visibility.
    """
    slot, waiting = open_display(rules, len(rules.counts), ranking), rules.queue
    while slot < len(ranking):
        found = promote(score, waiting, len(ranking), least)
        for product in waiting[:found]:
            if slot < len(ranking) and admit(rules, product):
                ranking[slot], slot = product, free_slot(rules, slot + 1)
        if found < len(ranking) or slot == len(ranking):
            return
        passed = found
        for place in range(found, len(waiting)):  # so that each round fills a category, or the display
            if not has_room(rules, waiting[place]):
                waiting[passed], waiting[place] = waiting[place], waiting[passed]
                passed += 1
        waiting = waiting[passed:]


@inline
def repair_by_rules(rules: HouseRules, exactly: bool, action: Ints, mark: int, seen: Ints, ranking: Indices) -> None:
    """Pins take their slots, and a product over its cap is left out like a repeat. ``seen`` has no ``mark`` yet."""
    gap = len(rules.counts)
    open_display(rules, gap, ranking)
    for slot, product in enumerate(action):
        if not is_pinned(rules, slot) and seen[product] != mark and admit(rules, product):
            ranking[slot], seen[product] = product, mark
    spare = 0
    for slot in range(len(ranking)):
        if exactly and ranking[slot] == gap:
            while spare < gap and (seen[spare] == mark or not admit(rules, spare)):
                spare += 1
            ranking[slot], spare = spare, min(spare + 1, gap)
