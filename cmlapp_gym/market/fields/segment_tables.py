"""The list of segments: their names and shares. ``declared.py`` checks their values, as it does the market's own."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError, TooLargeError, brief
from cmlapp_gym.kernels.arrays import Floats

MOST_SEGMENTS = 100
# What a segment may have of its own.
BY_PRODUCT = ("appeal", "conversion", "appeal_spread", "conversion_trials")
VALUES = (*BY_PRODUCT, "outside_weight", "customers")

Tables = tuple[dict[str, Any], ...]


def segment_tables(given: Any) -> Tables:
    """With unique names, and shares that sum to 1."""
    if not isinstance(given, Sequence) or isinstance(given, str | bytes):
        raise InputError(f"segments must be a list of tables, each with a name and a share, not {brief(given)}")
    if len(given) > MOST_SEGMENTS:
        raise TooLargeError(f"there are {len(given):,} segments, and the limit is {MOST_SEGMENTS}")
    for index, table in enumerate(given):
        if not isinstance(table, Mapping) or not {"name", "share"} <= table.keys():
            raise InputError(f"segments[{index}] must be a table with a name and a share, not {brief(table)}")
        for key in table:
            checks.option("field of a segment", key, ("name", "share", *VALUES))
    names = checks.names([table["name"] for table in given], lambda index: f"the name of segments[{index}]")
    shares = checks.numbers(
        "share", [table["share"] for table in given], checks.WEIGHT, lambda index: f"the share of {brief(names[index])}"
    )
    if len(given) and not shares.any():
        raise InputError("every segment's share is 0, but some customers must come")
    if not math.isclose(shares.sum(), 1, rel_tol=1e-13):  # shares that were saved stay as they are
        shares /= shares.sum() or 1
    return tuple(
        {"name": name, "share": share, **{key: table[key] for key in VALUES if table.get(key) is not None}}
        for table, name, share in zip(given, names, shares.tolist(), strict=True)
    )


def mean_by_share(shares: Sequence[float] | Floats, values: Sequence[Any] | Floats) -> Floats:
    """Over the first axis. It lies among the values, so equal ones are not rounded."""
    values = np.asarray(values)
    return np.clip(np.average(values, axis=0, weights=shares), values.min(axis=0), values.max(axis=0))
