"""The two optimisers of the search for prices: SciPy's for a proof, and for a plan one that repeats on every processor.

A search doubles a difference in the last bit every few steps, and SciPy's L-BFGS-B leaves those bits to BLAS. That
moves a bound's fifth digit, and any prices are a proof. But the planner's displays must not depend on the machine. So
its projected L-BFGS sends no sum through BLAS, and rounds the objective far more coarsely than an exp or a log can
differ. It gets further on the planner's few evaluations, while SciPy's prices prove up to 0.1% more.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats
from cmlapp_gym.runtime.threads import one_blas_thread

Objective = Callable[[Floats], tuple[float, Floats]]  # the value and its gradient, in units in which 1 is much
Minimiser = Callable[[Objective, Floats, Floats, int], Floats]

_MEMORY = 20
_FLOOR = 0.1  # as a share of the mean, under what is known of each variable
_FIRST_STEP = 0.3  # its length, before anything is known of the curvature
_GRAIN = 2.0**-18
_SUFFICIENT_FALL, _SUFFICIENT_FLATTENING = 1e-4, 0.9  # Wolfe's conditions
_MOST_TRIES = 20  # along one direction


class _Point(NamedTuple):
    place: Floats
    value: float
    gradient: Floats


def by_scipy(objective: Objective, start: Floats, lowest: Floats, evaluations: int) -> Floats:
    """A place at or above ``lowest``. The last search along a line may take it past ``evaluations``."""
    from scipy.optimize import Bounds, minimize  # slow to import

    options = {"maxfun": evaluations, "maxiter": evaluations, "ftol": 1e-10, "gtol": 1e-8}
    with one_blas_thread():
        found = minimize(objective, start, method="L-BFGS-B", jac=True, bounds=Bounds(lowest), options=options).x
    return np.maximum(found, lowest) if np.isfinite(found).all() else start


def repeatably(objective: Objective, start: Floats, lowest: Floats, evaluations: int) -> Floats:
    """Likewise."""
    taken = 0

    def look(place: Floats) -> _Point:
        nonlocal taken
        taken, place = taken + 1, np.maximum(place, lowest)
        value, gradient = objective(place)
        return _Point(place, float(_rounded(value)), _rounded(gradient))

    here, moves = look(_rounded(start)), deque[tuple[Floats, Floats]](maxlen=_MEMORY)
    while taken <= evaluations:
        is_free = (here.place > lowest) | (here.gradient < 0)
        if there := _along(look, here, _direction(here.gradient, is_free, moves)):
            moves.append((there.place - here.place, there.gradient - here.gradient))
            here = there
        elif moves:  # they have led astray
            moves.clear()
        else:
            break
    return here.place


def _direction(gradient: Floats, is_free: Flags, moves: Sequence[tuple[Floats, Floats]]) -> Floats:
    """The two-loop recursion, among the variables that their limit does not hold."""
    direction = -gradient * is_free
    steps, changes = np.reshape(moves, (-1, 2, len(gradient))).swapaxes(0, 1) * is_free
    curvatures = (steps * changes).sum(axis=1)
    steps, changes, curvatures = (each[curvatures > 0] for each in (steps, changes, curvatures))
    if not len(curvatures):
        return _FIRST_STEP * direction / (math.sqrt(_dot(direction, direction)) or 1)

    weights = np.empty(len(curvatures))
    for index in reversed(range(len(weights))):
        weights[index] = _dot(steps[index], direction) / curvatures[index]
        direction -= weights[index] * changes[index]
    scales = _scales(steps, changes, curvatures)
    direction *= scales * curvatures[-1] / _dot(changes[-1], scales * changes[-1])
    for index, weight in enumerate(weights):
        direction += (weight - _dot(changes[index], direction) / curvatures[index]) * steps[index]
    return direction


def _scales(steps: Floats, changes: Floats, curvatures: Floats) -> Floats:
    """A guess at each variable's inverse curvature: how far it has moved, over how much its slope has changed."""
    moved, changed = ((each * each / curvatures[:, None]).sum(axis=0) for each in (steps, changes))
    return np.sqrt((moved + _FLOOR * moved.mean()) / (changed + _FLOOR * changed.mean()))


def _along(look: Callable[[Floats], _Point], here: _Point, direction: Floats) -> _Point | None:
    """A lower point, where the slope has also flattened if one is found. None if there is no lower one."""
    found, length, too_short, too_long = None, 1.0, 0.0, math.inf
    for _ in range(_MOST_TRIES):
        there = look(here.place + length * direction)
        move = there.place - here.place
        promised, rise = _dot(here.gradient, move), there.value - here.value
        if abs(promised) < _GRAIN:
            break
        if rise < min(0, _SUFFICIENT_FALL * promised):
            found, too_short = there, length
            if _dot(there.gradient, move) >= _SUFFICIENT_FLATTENING * promised:
                break
            length = min(4 * length, (length + too_long) / 2)
        else:
            to_the_parabolas_low = promised / (2 * (promised - rise)) if rise > promised else 0.5
            too_long = length
            length = too_short + (length - too_short) * min(0.5, max(0.1, to_the_parabolas_low))
    return found


def _dot(one: Floats, other: Floats) -> float:
    return float((one * other).sum())


def _rounded(values: Floats | float) -> Floats:
    return np.round(np.asarray(values) / _GRAIN) * _GRAIN
