"""Number the states of the exact solver densely.

A state is a vector of counts x_j from 0 to cap_j, held as its prefix sums s_0 ≤ … ≤ s_{D−1}. The last is its *level*.
States go by level, then by s_{D−2}, and so on. With B_j(s) the number of vectors (x_0, …, x_j) that sum to less
than s, a state's rank is Σ_j [B_j(s_j) − B_{j−1}(s_j − cap_j)]. Each term depends on one prefix sum alone.
"""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.knowledge import Counts


class Numbering(NamedTuple):
    products: Ints  # (D,) whose added sales each dimension counts; N + i for the misses of product i
    caps: Ints  # (D,)
    room: Ints  # (D,) the caps summed so far
    below: Ints  # (D, levels + 2) B
    terms: Ints  # (D, levels + 2)


def sums_of_last(counts: np.ndarray, length: int) -> np.ndarray:
    """From the number of vectors with each sum, that with one more dimension of ``length`` values."""
    total = counts.cumsum()
    total[length:] -= total[:-length].copy()
    return total


def new_numbering(products: Ints, caps: Ints, levels: int) -> Numbering:
    below, terms = np.zeros((2, len(caps), levels + 2), np.int64)
    counts = np.eye(1, levels + 1, dtype=np.int64)[0]
    for j, cap in enumerate(caps.tolist()):
        counts = sums_of_last(counts, cap + 1)
        terms[j, 1:] = below[j, 1:] = counts.cumsum()
        if j:
            terms[j, cap:] -= below[j - 1, : levels + 2 - cap]
    return Numbering(products, caps, caps.cumsum(), below, terms)


@inline
def locate(numbering: Numbering, counts: Counts, start: Ints) -> tuple[int, int]:
    """The level of the state at these counts, and its place in that level."""
    rank = level = 0
    for j in range(len(numbering.caps)):
        index = numbering.products[j]
        level += counts.downloads[index] - start[index] if index < len(start) else counts.misses[index - len(start)]
        rank += numbering.terms[j, level]
    return level, rank - numbering.below[-1, level] if level else 0


@inline
def seek(numbering: Numbering, level: int, place: int, sums: Ints) -> None:
    """Set ``sums`` to the state at that place in that level."""
    for j in range(len(sums) - 1, -1, -1):
        sums[j] = level
        if j:
            low, high = max(0, level - numbering.caps[j]), level + 1
            place += numbering.below[j - 1, low]
            while high - low > 1:
                middle = (low + high) // 2
                if numbering.below[j - 1, middle] <= place:
                    low = middle
                else:
                    high = middle
            level, place = low, place - numbering.below[j - 1, low]


@inline
def advance(numbering: Numbering, sums: Ints) -> int:
    """Step ``sums`` to the next state of its level; return the last dimension whose count changed."""
    j = 0
    while j < len(sums) - 1 and sums[j] >= min(sums[j + 1], numbering.room[j]):
        j += 1
    if j >= len(sums) - 1:
        return -1
    sums[j] += 1
    for earlier in range(j - 1, -1, -1):
        sums[earlier] = max(0, sums[earlier + 1] - numbering.caps[earlier + 1])
    return j + 1


@inline
def count_in(sums: Ints, j: int) -> int:
    return sums[j] - sums[j - 1] if j else sums[0]


@kernel
def list_states(numbering: Numbering, level: int, place: int, sums: Ints, out: Ints) -> None:
    """Add the counts of consecutive states to the rows of ``out``."""
    seek(numbering, level, place, sums)
    for row in range(len(out)):
        for j in range(len(sums)):
            out[row, numbering.products[j]] += count_in(sums, j)
        advance(numbering, sums)
