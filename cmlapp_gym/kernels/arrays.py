"""The kinds of array that we pass around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
# Products, with N for an empty slot. Unsigned, so that numba indexes by them without testing the sign.
Indices = NDArray[np.uint32]


def sums_by(keys: NDArray[Any], values: NDArray[Any], length: int = 0) -> Floats:
    return np.bincount(keys, values, length).astype(np.float64, copy=False)


def first_with_key(keys: NDArray[Any]) -> Ints:
    """For each row, the first that has its key."""
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return first[index]
