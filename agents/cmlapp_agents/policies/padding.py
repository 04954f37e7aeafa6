"""JAX compiles a function anew for each size of batch, and an exact value asks about batches of a hundred sizes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

_FEWEST_ROWS = 1024


class PaddedForJax:
    """Once a function has answered with a JAX array, its batches are padded to one of a few sizes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._is_jax = function, False

    def __call__(self, observations: NDArray[Any], **keywords: NDArray[Any]) -> Any:
        if not self._is_jax:
            answer = self._function(observations, **keywords)
            self._is_jax = type(answer).__module__.startswith("jax")
            if not self._is_jax:  # else it is asked again, as a batch of another size rounds otherwise
                return answer
        size = _FEWEST_ROWS
        while size < len(observations):
            size *= 4
        rows = np.arange(size) % len(observations)
        answer = np.asarray(self._function(observations[rows], **{key: keywords[key][rows] for key in keywords}))
        return answer[: len(observations)] if answer.shape[:1] == (size,) else answer
