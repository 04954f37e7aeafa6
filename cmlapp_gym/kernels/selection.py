"""Move the highest scores to the front of a permutation. Ties go to the lower index."""

from cmlapp_gym.kernels.arrays import Floats, Indices
from cmlapp_gym.kernels.compiler import helper, inline

# Insertion is fastest on the nearly sorted order that the last search left, but quadratic in the slots.
_MOST_SLOTS_FOR_INSERTION = 128


@inline
def promote(score: Floats, order: Indices, slots: int, least: float) -> int:
    """Sort the best ``slots`` products that score above ``least`` to the front of ``order``; return how many."""
    slots = min(slots, len(order))
    if slots > _MOST_SLOTS_FOR_INSERTION:
        return _promote_by_heap(score, order, slots, least)
    kept, bar = 0, least
    for place in range(len(order)):
        product = order[place]
        if score[product] > bar or (kept == slots and score[product] == bar and product < order[slots - 1]):
            kept = min(kept + 1, slots)
            _insert(score, order, place, kept - 1)
            bar = score[order[slots - 1]] if kept == slots else least
    return kept


@inline
def _beats(score: Floats, product: int, rival: int) -> bool:
    return score[product] > score[rival] or (score[product] == score[rival] and product < rival)


@inline
def _insert(score: Floats, order: Indices, source: int, place: int) -> None:
    """Swap ``source`` with ``place``, then let the product rise to where it belongs."""
    product = order[source]
    order[source] = order[place]
    while place > 0 and _beats(score, product, order[place - 1]):
        order[place] = order[place - 1]
        place -= 1
    order[place] = product


@inline
def _promote_by_heap(score: Floats, order: Indices, slots: int, least: float) -> int:
    for root in range(slots // 2 - 1, -1, -1):
        _sift(score, order, root, slots)
    for place in range(slots, len(order)):
        if _beats(score, order[place], order[0]):
            order[0], order[place] = order[place], order[0]
            _sift(score, order, 0, slots)
    for end in range(slots - 1, 0, -1):
        order[0], order[end] = order[end], order[0]
        _sift(score, order, 0, end)
    while slots > 0 and score[order[slots - 1]] <= least:
        slots -= 1
    return slots


@helper
def _sift(score: Floats, order: Indices, root: int, end: int) -> None:
    """Restore a heap that keeps its worst product on top."""
    product = order[root]
    while 2 * root + 1 < end:
        child = 2 * root + 1
        if child + 1 < end and _beats(score, order[child], order[child + 1]):
            child += 1
        if not _beats(score, product, order[child]):
            break
        order[root] = order[child]
        root = child
    order[root] = product
