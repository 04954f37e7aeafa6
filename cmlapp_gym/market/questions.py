"""Check what users ask the model about: one state or a batch. An error names the row at fault."""

from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.errors import InputError, brief
from cmlapp_gym.kernels.arrays import Flags, Ints
from cmlapp_gym.kernels.compiler import kernel
from cmlapp_gym.market.arguments import numeric_array
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States

Array = NDArray[Any]
_LARGEST_BONUS = 1e100


def checked_question(
    market: Market, downloads: Any, step: Any, segment: Any, name: str, values: Any
) -> tuple[States, Array, bool]:
    """The states, their rows of ``values``, and whether it is one state. ``name`` is "ranking" or "bonus"."""
    given = {"downloads": _rows("downloads", downloads, market.n_products), "step": _rows("step", step, None)}
    given[name] = _rows(name, values, market.n_products) if name == "bonus" else _padded(market, values)
    if segment is not None:
        several = np.ndim(segment) > 0
        indices = market.audience.indices(segment, len(segment)) if several else market.audience.index(segment)
        given["segment"] = _rows("segment", indices, None)

    lengths = {key: len(array) for key, array in given.items() if array.ndim == 2}
    if len(set(lengths.values())) > 1:
        sizes = " and ".join(f"{key} has {rows:,}" for key, rows in lengths.items())
        raise InputError(f"each argument must have one value for all states or a row for each, but {sizes} rows")
    count = next(iter(lengths.values()), 1)
    rows = {
        key: np.broadcast_to(array, (count, array.shape[-1])) if array.ndim == 1 else array
        for key, array in given.items()
    }

    steps = _whole_within("step", rows["step"], np.array([0]), np.array([market.horizon - 1]))
    highest = np.minimum(market.model.sold_out_at if market.has_stock else 2**62, market.model.count_limit)
    counts = _whole_within("downloads", rows["downloads"], market.model.downloads, highest, market.name)
    if name == "bonus":
        checked = _finite(rows[name])
    else:
        checked = _whole_within(name, rows[name], np.array([0]), np.array([market.n_products]))
    segments = None if segment is None else rows["segment"][:, 0].copy()
    return States(counts, steps[:, 0], segments=segments), checked, not lengths


def _rows(name: str, values: Any, width: int | None) -> Array:
    """(width,) for all states, or (B, width). Without a ``width``, a state has one number."""
    array = _numeric(name, values)
    if width is None and array.ndim <= 1:
        return array[..., None]
    if name == "bonus" and array.ndim == 0:
        return np.full(width or 1, array)
    if array.ndim not in (1, 2) or array.shape[-1] != width or width is None:
        wanted = "be one number, or one for each row" if width is None else f"have {width:,} entries in each row"
        raise InputError(f"{name} has shape {array.shape}, but must {wanted}")
    return array


def _numeric(name: str, values: Any) -> Array:
    if isinstance(values, list | tuple) and all(isinstance(row, list | tuple | np.ndarray) for row in values):
        for index, row in enumerate(values):
            if np.size(row) != np.size(values[0]):
                raise InputError(
                    f"row {index:,} of {name} has {np.size(row):,} entries, but row 0 has {np.size(values[0]):,}"
                )
    return numeric_array(name, values)


def _padded(market: Market, rankings: Any) -> Array:
    """A short ranking leaves slots empty."""
    array = _numeric("ranking", rankings)
    if array.ndim in (1, 2) and (missing := market.capacity - array.shape[-1]) > 0:
        array = np.concatenate([array, np.full((*array.shape[:-1], missing), market.n_products)], axis=-1)
    return _rows("ranking", array, market.capacity)


def _whole_within(name: str, rows: Array, lowest: Ints, highest: Ints, products: Any = None) -> Ints:
    """The limits are for each column, or one for all."""
    if rows.dtype.kind != "i" and (is_bad := ~((rows == np.rint(rows)) & (np.abs(rows) < 2.0**62))).any():
        _refuse(name, rows, is_bad, "a whole number within our limits")
    whole = np.require(rows, np.int64, ["C", "W"])
    low, high = (np.full(rows.shape[1], limit) for limit in (lowest, highest))
    if not _are_within(whole, low, high):
        column = int(np.argwhere(is_bad := (whole < low) | (whole > high))[0, 1])
        why = f", which the start and the stock of {brief(products[column])} allow" if products else ""
        _refuse(name, rows, is_bad, f"from {low[column]:,} to {high[column]:,}{why}")
    return whole


def _finite(bonus: Array) -> Array:
    bonus = np.require(bonus, np.float64, ["C", "W"])
    if not (bonus.min(initial=0) >= -_LARGEST_BONUS and bonus.max(initial=0) <= _LARGEST_BONUS):
        _refuse("bonus", bonus, ~(np.abs(bonus) <= _LARGEST_BONUS), f"a number of at most {_LARGEST_BONUS:g} in size")
    return bonus


def _refuse(name: str, rows: Array, is_bad: Flags, allowed: str) -> NoReturn:
    row, column = np.argwhere(is_bad)[0]
    raise InputError(f"row {row:,} of {name} holds {brief(rows[row, column])}, but that must be {allowed}")


@kernel
def _are_within(rows: Ints, lowest: Ints, highest: Ints) -> bool:
    outside = 0  # negative once any difference is, and with no branch it vectorises
    for row in range(len(rows)):
        for column in range(len(lowest)):
            outside |= rows[row, column] | (rows[row, column] - lowest[column]) | (highest[column] - rows[row, column])
    return outside >= 0
