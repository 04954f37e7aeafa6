"""The chances of a policy's actions, where it tells them: an SB3 categorical policy, or any with ``action_chances``."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cmlapp_gym import InputError
from cmlapp_gym.envs.interface import Interface
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.market.arguments import display_rows, numeric_array, state_text
from cmlapp_gym.market.outcomes import RandomDisplay, as_shown
from cmlapp_gym.market.states import States

Array = NDArray[Any]
_TOLERANCE = 1e-4  # of a sum of chances, which may come as float32
_TOLERANCE_IN_16_BITS = 0.02


class Listed(NamedTuple):
    """In each state, one of K actions is taken."""

    actions: Array  # (rows, K, …); or (1, K, …) if all states have the same
    chances: Floats  # (rows, K)

    @property
    def options(self) -> int:
        return self.chances.shape[1]

    def listed(self) -> "Listed":
        return self

    def sample(self, generator: np.random.Generator) -> Array:
        rows = np.arange(len(self.chances)) % len(self.actions)
        return self.actions[rows, _sample(self.chances, generator)]

    def chance_of(self, actions: Array) -> Floats:
        same = (self.actions == actions[:, None]).reshape(*self.chances.shape, -1).all(axis=2)
        return (self.chances * same).sum(axis=1)


class BySlot(NamedTuple):
    """A `ranking` action whose slots are drawn independently."""

    chances: Floats  # (rows, c, N + 1)

    @property
    def options(self) -> int:
        return self.chances.shape[2] ** self.chances.shape[1]

    def listed(self) -> Listed:
        rows, slots, entries = self.chances.shape
        joint = self.chances[:, 0]
        for slot in range(1, slots):
            joint = (joint[:, :, None] * self.chances[:, None, slot]).reshape(rows, -1)
        return Listed(every_ranking(entries, slots)[None], joint)

    def sample(self, generator: np.random.Generator) -> Array:
        return _sample(self.chances, generator)

    def chance_of(self, actions: Array) -> Floats:
        return np.take_along_axis(self.chances, actions.astype(np.int64)[..., None], axis=2).prod(axis=(1, 2))


ActionChances = Listed | BySlot


def every_ranking(entries: int, slots: int) -> Ints:
    return np.array(list(itertools.product(range(entries), repeat=slots)))


def _sample(chances: Floats, generator: np.random.Generator) -> Ints:
    """An index on the last axis."""
    sums = chances.cumsum(axis=-1)
    return (sums <= generator.random((*chances.shape[:-1], 1)) * sums[..., -1:]).sum(axis=-1)


def as_displays(interface: Interface, states: States, chances: ActionChances) -> RandomDisplay:
    market, (actions, weights) = interface.market, chances.listed()
    if len(actions) == 1 and interface.action in ("ranking", "index"):  # which mean the same in every state
        rankings = display_rows(market, interface.form.rankings(actions[0], states), None)
        return RandomDisplay(as_shown(market, rankings, states.downloads), weights)
    repeated = states.among(np.arange(len(weights)).repeat(weights.shape[1]))
    each = np.broadcast_to(actions, (*weights.shape, *interface.form.shape)).reshape(-1, *interface.form.shape)
    rankings = display_rows(market, interface.form.rankings(each, repeated), repeated.downloads)
    return RandomDisplay(rankings.reshape(*weights.shape, -1).astype(np.uint32), weights)


def checked_chances(name: str, answer: Any, interface: Interface, states: States) -> ActionChances:
    """From what ``action_chances`` returned."""
    rows, shape, space = len(states.steps), interface.form.shape, interface.form.space()
    is_a_pair = isinstance(answer, tuple) and len(answer) == 2
    given = answer[1] if is_a_pair else answer
    chances = policy_array(f"the chances of {name}", given).astype(np.float64)
    tolerance = _TOLERANCE_IN_16_BITS if _has_16_bits(given) else _TOLERANCE
    if is_a_pair:
        actions = policy_array(f"the actions of {name}", answer[0])
        actions = actions[None] if actions.ndim == len(shape) + 1 else actions
        expected: tuple[int, ...] = (rows, actions.shape[1] if actions.ndim > 1 else 0)
        if actions.shape not in ((1, expected[1], *shape), (*expected, *shape)):
            raise InputError(f"{name} lists actions of shape {actions.shape}, but each must have {shape}")
    elif isinstance(space, spaces.Discrete):
        actions, expected = np.arange(space.n)[None], (rows, int(space.n))
    elif isinstance(space, spaces.MultiDiscrete):
        expected = (rows, *shape, interface.market.n_products + 1)
    else:
        raise InputError(f"{interface.action} actions are continuous, so {name} must give a pair: (actions, chances)")
    if chances.shape != expected:
        raise InputError(f"{name} answered {rows} observations with chances of shape {chances.shape}, not {expected}")
    sums = chances.sum(axis=-1, keepdims=True)
    if not (chances.min(initial=0) >= 0 and (np.abs(sums - 1) <= tolerance).all()):
        _refuse_chances(name, chances, states, tolerance)
    chances /= sums
    return BySlot(chances) if chances.ndim == 3 else Listed(actions, chances)


def _refuse_chances(name: str, chances: Floats, states: States, tolerance: float) -> None:
    sums = chances.sum(axis=-1).reshape(len(chances), -1)
    require_no_nan(f"the chances of {name}", chances, states)
    if (negative := _any_in_row(chances < 0)).any():
        raise InputError(f"{name} gives a negative chance {state_text(states, negative.argmax())}")
    row, slot = np.argwhere(~(np.abs(sums - 1) <= tolerance))[0]
    raise InputError(f"the chances of {name} sum to {sums[row, slot]:.6g}, and not to 1, {state_text(states, row)}")


def _any_in_row(flags: Flags) -> Flags:
    return np.any(flags.reshape(len(flags), -1), axis=1)


def require_no_nan(what: str, rows: Array, states: States) -> None:
    if rows.dtype.kind == "f" and np.isnan(rows).any():
        raise InputError(f"there is a NaN in {what} {state_text(states, _any_in_row(np.isnan(rows)).argmax())}")


def policy_array(what: str, values: Any) -> Array:
    if hasattr(values, "detach"):  # a tensor of torch's, which does not hand bfloat16 to NumPy
        values = values.detach().cpu().float() if _has_16_bits(values) else values.detach().cpu()
    return numeric_array(what, values)


def _has_16_bits(values: Any) -> bool:
    return str(getattr(values, "dtype", "")).endswith("float16")


def has_sb3s_predict(model: Any) -> bool:
    """False for a subclass whose own ``predict`` may do something else."""
    methods = (getattr(each, "predict", None) for each in (model, getattr(model, "policy", model)))
    libraries = {getattr(method, "__module__", "").partition(".")[0] for method in methods}
    return libraries <= {"stable_baselines3", "sb3_contrib"}


def categorical_chances(model: Any) -> Callable[..., Array] | None:
    """Like ``action_chances``, for an SB3 model or policy that samples from categorical distributions. Else None."""
    network = getattr(model, "policy", model)
    if not (has_sb3s_predict(model) and hasattr(network, "get_distribution")):
        return None
    if hasattr(network, "lstm_actor") or isinstance(network.action_space, spaces.Box):
        return None

    def chances(observations: Array, **masks: Flags) -> Array:
        import torch

        network.set_training_mode(False)
        with torch.no_grad():
            found = network.get_distribution(network.obs_to_tensor(observations)[0], **masks)
        parts = getattr(found, "distributions", None) or found.distribution
        return (
            (torch.stack([part.probs for part in parts], dim=1) if isinstance(parts, list) else parts.probs)
            .cpu()
            .numpy()
        )

    return chances
