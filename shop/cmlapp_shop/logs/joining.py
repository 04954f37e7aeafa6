"""Tell displays apart within a session, and join each later event to the row that it follows."""

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Ints
from cmlapp_gym.kernels.compiler import kernel


def combined(*keys: np.ndarray) -> Ints:
    """One key for each combination; −1 where any is."""
    result, blank = np.zeros(len(keys[0]), np.int64), np.zeros(len(keys[0]), bool)
    for key in keys:
        if (int(result.max()) + 1) * (int(key.max()) + 2) > 2**62:
            result = np.unique(result, return_inverse=True)[1]
        result, blank = result * (int(key.max()) + 1) + key, blank | (key < 0)
    return np.where(blank, -1, result)


def latest_before(keys: Ints, targets: Flags, sources: Flags, or_next: bool = False) -> Ints:
    """For each of the ``sources``, the last of the ``targets`` above it that has its key; or −1.

    With ``or_next``, the first below it will do where there is none.
    """
    rows = np.flatnonzero((targets | sources) & (keys >= 0))
    rows = rows[np.argsort(keys[rows], kind="stable")]
    found = np.full(len(keys), -1)
    for ordered in (rows[::-1], rows) if or_next else (rows,):
        last = ordered[np.maximum.accumulate(np.arange(len(ordered)) * targets[ordered])]
        joins = targets[last] & (keys[last] == keys[ordered])
        found[ordered[joins]] = last[joins]
    return found[sources]


def display_starts(group: Ints, *slots: np.ndarray) -> Flags:
    """For rows in order, group by group: whether each opens a display, as one of its ``slots`` is taken in the last."""
    taken_by = np.full(len(group), -1)
    for slot in slots:
        keys = combined(group, slot)
        order = np.argsort(keys, kind="stable")
        again = (np.diff(keys[order]) == 0) & (keys[order[1:]] >= 0)
        taken_by[order[1:][again]] = np.maximum(taken_by[order[1:][again]], order[:-1][again])
    starts = np.diff(group, prepend=-2) != 0
    if (taken_by >= 0).any():
        _mark_starts(taken_by, starts)
    return starts


@kernel
def _mark_starts(taken_by: Ints, starts: Flags) -> None:
    start = 0
    for row in range(len(starts)):
        if starts[row] or taken_by[row] >= start:
            starts[row], start = True, row
