"""Users' functions that run in JAX.

JAX compiles a function anew for each size of batch, and its near ties may fall differently in each. An exact value asks
about batches of a hundred sizes, so such a function gets them all in pieces of one size.
"""

import inspect
import itertools
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.runtime.threads import spans

_ROWS, _MOST_ENTRIES = 1024, 2**20
_KEYS = ("key", "rng", "rng_key", "prng_key", "random_key")
_unusual_sizes = itertools.cycle(range(37, 1000, 2))


def runs_in_jax(ask: Callable[[int], Any]) -> bool:
    """``ask`` calls the function on so many rows. It may answer in NumPy, so see if JAX compiles for a new size."""
    if "jax" not in sys.modules:
        return False
    before = len(compilations := _compilations())
    with suppress(Exception):  # it takes only one size
        ask(next(_unusual_sizes))
        return len(compilations) > before
    return False


@cache
def _compilations() -> list[str]:
    """It grows by each."""
    events: list[str] = []
    import_module("jax.monitoring").register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event) if "/compile/" in event else None
    )
    return events


def in_one_size(function: Callable[..., Any], observations: NDArray[Any], **keywords: Any) -> Any:
    """The function's answer, which may be a tuple. Keywords that are arrays have a row for each observation."""
    size, answers = max(1, min(_ROWS, _MOST_ENTRIES // observations[0].size)), []
    for piece in spans(len(observations), size):
        rows = piece.start + np.arange(size) % len(piece)
        cut = {key: value[rows] if isinstance(value, np.ndarray) else value for key, value in keywords.items()}
        answers.append(function(observations[rows], **cut))

    def joined(parts: Any) -> Any:
        has_rows = np.shape(parts[0])[:1] == (size,)
        return np.concatenate(list(map(np.asarray, parts)))[: len(observations)] if has_rows else parts[0]

    return tuple(map(joined, zip(*answers, strict=True))) if isinstance(answers[0], tuple) else joined(answers)


def takes_a_key(function: Any) -> bool:
    with suppress(TypeError, ValueError):
        parameters = list(inspect.signature(function).parameters.values())
        required = [each.name for each in parameters if each.default is each.empty]
        return len(required) == 2 and required[1] in _KEYS and "jax" in sys.modules
    return False


class WithKeys:
    """A function of (observation, key), as rejax makes them, as one of a batch. It may also be written for a batch."""

    deterministic = False

    def __init__(self, function: Callable[[Any, Any], Any], name: str) -> None:
        self._function, self.name = function, name
        self._batched: Callable[[Any, Any], Any] | None = None

    def __call__(self, observations: NDArray[Any]) -> Any:
        import jax

        key = jax.random.PRNGKey(np.random.randint(2**31))  # noqa: NPY002 (which a policy that samples gets seeded)
        if self._batched is None:
            try:
                jax.eval_shape(self._function, observations[0], key)
            except (IndexError, TypeError, ValueError):
                self._batched = self._function
            else:
                each = jax.vmap(self._function)
                self._batched = jax.jit(lambda rows, key: each(rows, jax.random.split(key, len(rows))))
        return self._batched(observations, key)
