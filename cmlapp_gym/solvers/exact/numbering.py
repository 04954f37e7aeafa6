"""Number the states of the exact solver densely.

A state is a vector of added sales, held as its prefix sums s_0 ≤ … ≤ s_{N−1}. Its rank is
Σ_j C(s_j + j, j + 1). The states with at most t sales have the first C(N + t, N) ranks, so each layer is
a prefix of the next. ``binomial[j, s]`` is C(s + j − 1, j), and 0 at s = 0.
"""

from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Ints


@inline
def rank_of(binomial: Ints, downloads: Ints, start: Ints) -> int:
    """The rank of the state at counts ``downloads``. An empty table has one state for all counts."""
    rank = sales = 0
    for j in range(len(binomial) - 1):
        sales += downloads[j] - start[j]
        rank += binomial[j + 1, sales]
    return rank


@inline
def seek(binomial: Ints, rank: int, sums: Ints) -> None:
    """Set ``sums`` to the state of that rank."""
    for j in range(len(binomial) - 2, -1, -1):
        low, high = 0, binomial.shape[1]
        while high - low > 1:
            middle = (low + high) // 2
            if binomial[j + 1, middle] <= rank:
                low = middle
            else:
                high = middle
        sums[j] = low
        rank -= binomial[j + 1, low]


@inline
def advance(sums: Ints) -> int:
    """Step ``sums`` to the next rank; return the last index that changed."""
    j = 0
    while j < len(sums) - 1 and sums[j] == sums[j + 1]:
        j += 1
    sums[j] += 1
    for earlier in range(j):
        sums[earlier] = 0
    return j


@inline
def added_sales(sums: Ints, product: int) -> int:
    return sums[product] - sums[product - 1] if product else sums[0]


@kernel
def list_states(binomial: Ints, start: Ints, first: int, sums: Ints, downloads: Ints) -> None:
    """Fill the rows of ``downloads`` with the counts of consecutive states from rank ``first``."""
    seek(binomial, first, sums)
    for row in range(len(downloads)):
        for product in range(len(sums)):
            downloads[row, product] = start[product] + added_sales(sums, product)
        advance(sums)


@kernel
def rank_states(binomial: Ints, start: Ints, downloads: Ints, ranks: Ints) -> None:
    for row in range(len(downloads)):
        ranks[row] = rank_of(binomial, downloads[row], start)
