"""The kinds of array that kernels take."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
# Products, with N for an empty slot. Unsigned, so that numba indexes by them without testing the sign.
Indices = NDArray[np.uint32]
