"""Check the states and displays that users hand in, and shape them for kernels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError, brief
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.drawn import states_at
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States

_INT64 = np.dtype(np.int64)


def numeric_array(what: str, values: Any) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        array = None
    if array is not None and array.dtype.kind == "V" and array.dtype.name == "bfloat16":  # as JAX gives it
        array = array.astype(np.float32)
    if array is None or array.dtype.kind not in "iuf":
        raise InputError(f"{what} must be an array of numbers, not {brief(values)}")
    return array


def whole_array(what: str, values: Any, highest: int) -> Ints:
    """``values`` as an array that kernels can take, of whole numbers from 0 to ``highest``."""
    array = numeric_array(what, values)
    if array.dtype.kind == "f" or (array.size and (array.min() < 0 or array.max() > highest)):
        checks.numbers(what, array.ravel(), checks.Range(0, highest, whole=True), lambda _: f"a value in {what}")
    return np.require(array, np.int64, ["C", "W"])


def state_rows(market: Market, downloads: Any, step: Any) -> tuple[Ints, Ints, bool]:
    """One vector of counts or a batch as rows, the customers so far for each, and whether it was one."""
    counts = whole_array("downloads", downloads, checks.LARGEST_COUNT + checks.LONGEST_HORIZON)
    if counts.ndim not in (1, 2) or counts.shape[-1] != market.n_products:
        raise InputError(f"downloads has shape {counts.shape}, but the market has {market.n_products} products")
    if counts.size and counts.max() > market.model.count_limit:
        raise InputError(f"downloads take the influence past the limit of {checks.LARGEST_WEIGHT:g}")
    rows = counts.reshape(-1, market.n_products)
    steps = whole_array("step", step, market.horizon - 1)
    if steps.shape not in ((), (len(rows),)):
        raise InputError(f"step has shape {steps.shape}, but must be one number or {len(rows)}")
    return rows, np.full(len(rows), steps), counts.ndim == 1


def checked_states(market: Market, downloads: Any, step: Any, misses: Any, segment: Any) -> tuple[States, bool]:
    """The same, with each product's picks that did not sell and the arriving segment, if the user has them."""
    counts, steps, single = state_rows(market, downloads, step)
    states = states_at(market, counts, steps, checked_misses(misses, counts))
    return states._replace(segments=market.audience.seen(segment, len(steps))), single


def checked_misses(misses: Any, counts: Ints) -> Ints:
    missed = whole_array("misses", 0 if misses is None else misses, checks.LARGEST_COUNT)
    if missed.shape not in ((), counts.shape[1:], counts.shape):
        raise InputError(f"misses has shape {missed.shape}, but must have that of downloads")
    return missed


def first_states(market: Market) -> States:
    """The start, once for each of its displays."""
    return market.audience.each(states_at(market, np.array([market.downloads]), np.zeros(1, np.int64)))


def is_plain_state(market: Market, downloads: Any) -> bool:
    """Whether a kernel can take these counts as they are, and check their range itself. That saves microseconds."""
    return (
        type(downloads) is np.ndarray
        and downloads.dtype is _INT64
        and downloads.shape == (market.n_products,)
        and downloads.flags.carray
    )


def one_state(market: Market, downloads: Any, step: Any = 0) -> tuple[Ints, int]:
    counts, steps, single = state_rows(market, downloads, step)
    if not single:
        raise InputError(f"downloads has shape {counts.shape}, but must be one vector of counts")
    return counts[0], int(steps[0])


def require_same_shape(name: str, made_for: Market, other: Market) -> None:
    if (made_for.n_products, made_for.capacity) != (other.n_products, other.capacity):
        raise InputError(
            f"{name} was made for {made_for.n_products:,} products and {made_for.capacity:,} slots, "
            f"but this market has {other.n_products:,} products and {other.capacity:,} slots"
        )


def display_rows(market: Market, actions: Any, downloads: Ints | None) -> Ints:
    """The displays that an agent's `ranking` actions stand for. Short rankings leave slots empty.

    Without the counts, the actions are only checked and padded.
    """
    actions = whole_array("the agent's ranking", actions, market.n_products)
    rows = len(actions if downloads is None else downloads)
    if actions.ndim != 2 or len(actions) != rows or actions.shape[1] > market.capacity:
        raise InputError(f"the agent's rankings have shape {actions.shape}, not {(rows, market.capacity)}")
    rankings = np.full((rows, market.capacity), market.n_products)
    rankings[:, : actions.shape[1]] = actions
    return rankings if downloads is None else market.allowed.repaired(rankings, downloads)


def state_text(states: States, row: int | np.integer) -> str:
    """One state, as a message names it."""
    parts = [f"at step {states.steps[row]:,}, with the downloads {brief(states.downloads[row].tolist())}"]
    if states.known and states.known.misses[row].any():
        parts.append(f"the misses {brief(states.known.misses[row].tolist())}")
    if states.segments is not None:
        parts.append(f"segment {states.segments[row]}")
    return " and ".join(parts)
