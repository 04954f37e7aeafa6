"""What a Stable-Baselines3 model was trained in. We repeat what stood between it and the environment, or refuse."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from cmlapp_agents.agent import require_fitting
from cmlapp_agents.policies.normalising import require_same_normalising
from cmlapp_agents.policies.wrappers import find_wrappers
from cmlapp_gym import InputError, InputWarning
from cmlapp_gym.envs.interface import FORMS_OF_A_SPACE, Interface
from cmlapp_gym.market.problem import Problem
from cmlapp_gym.market.remembered import Remembered

TRAINED_BY_US = "cmlapp_trained_by_us"  # an attribute of a policy from our trainer, which hides no wrapper
_WAY_OUT = (
    "To score it, pass a function from our observations to our actions that does what they did. "
    "If they keep a memory, as of stacked frames, pass an object with SB3's predict(state=), as in docs/recipes.md."
)


class Origin(NamedTuple):
    interface: Interface  # the model's forms, in the market where it is to play
    prepare: Callable[[Any], Any] | None = None  # stands for the wrappers between the environment and the model
    reward_scale: float | None = None  # if it is our trainer's


def origin_of(name: str, policy: Any, problem: Problem) -> Origin:
    market, action, observation = problem.market, problem.form("action"), problem.form("observation")
    model = model_behind(policy) if action and observation else policy
    env = model.get_env() if hasattr(model, "get_env") else None
    closed = bool(getattr(getattr(env, "unwrapped", None), "closed", False))  # its processes can tell us nothing more
    trained_in = None if closed else _interface_of(env)
    saved = getattr(getattr(model, "action_space", None), FORMS_OF_A_SPACE, None)
    told = (trained_in.action, trained_in.observation) if trained_in else saved
    if hasattr(model, "action_space") and not told and problem.protocol and not problem.action:
        warnings.warn(
            f"{name} does not say which action it was trained with, so it is taken as the task's, {action}. "
            "A model of prices has the same space, and would get a wrong score.",
            InputWarning,
            4,
        )
    if told and (problem.protocol or trained_in or closed):
        action, observation = problem.action or told[0], problem.observation or told[1]
    if trained_in:
        require_forms(name, (trained_in.action, trained_in.observation), action, observation)
    if action is None or observation is None:
        example = saved or ("scores", "features")
        raise InputError(
            f"say which forms {name} was trained with, as in action={example[0]!r}, observation={example[1]!r} "
            "(--action, --observation). Without its environment, we do not guess them."
        )
    if trained_in:
        require_fitting(name, trained_in.market, market)
    interface = Interface(market, action, observation)
    normaliser = _repeatable_wrapper(name, env) if trained_in or closed else None
    flattened = observation == "products" and len(getattr(getattr(model, "observation_space", None), "shape", ())) == 1
    _require_spaces(name, model, interface, flattened)
    if saved:
        require_forms(name, saved, action, observation)
    if not (trained_in or normaliser):
        _require_plain_observations(name, getattr(model, "_last_obs", None), interface)
    else:
        require_same_normalising(name, model, normaliser, trained_in or interface)
    if hasattr(model, "action_space") and not (trained_in or getattr(model, TRAINED_BY_US, False)):
        warnings.warn(_assumption(name, model, closed), InputWarning, 4)
    if trained_in and trained_in.market != market:
        for difference in Remembered.of(trained_in.market).differences(market).values():
            warnings.warn(f"{name} was trained {difference}", InputWarning, 4)
    prepare = normaliser.normalize_obs if normaliser else None
    return Origin(interface, partial(_flatten, prepare) if flattened else prepare)


def model_behind(policy: Any) -> Any:
    """``model.predict``, with or without some arguments set, was trained behind whatever its model was."""
    method = policy.func if isinstance(policy, partial) else policy
    return method.__self__ if inspect.ismethod(method) and method.__name__ == "predict" else policy


def _assumption(name: str, model: Any, closed: bool) -> str:
    if closed:
        return f"{name}'s workers are closed, so we assume that no wrapper in them changed observations or actions."
    shows_its_observations = isinstance(getattr(model, "_last_obs", None), np.ndarray)
    unknown = "no VecNormalize, and no wrapper that changes observations or actions"
    return (
        f"{name} comes without its environment, so we assume that it was trained behind "
        f"{'no wrapper that changes actions' if shows_its_observations else unknown}. If it was, its value here is "
        "wrong: pass the whole model with its environment, or a function that does what the wrappers did."
    )


def require_forms(name: str, trained_with: tuple[str, str], *given: str | None) -> None:
    for key, used, form in zip(("action", "observation"), trained_with, given, strict=True):
        if form not in (None, used):
            raise InputError(f"{name} was trained with the {key} {used}, not {form}")


def _flatten(then: Callable[[Any], Any] | None, rows: Any) -> Any:
    flat = rows.reshape(len(rows), -1)
    return then(flat) if then else flat


def _interface_of(env: Any) -> Interface | None:
    return env.get_attr("interface", 0)[0] if env is not None and env.has_attr("interface") else None


def _repeatable_wrapper(name: str, env: Any) -> Any:
    """``VecNormalize`` is the one wrapper that can be repeated from outside."""
    normaliser, others = find_wrappers(env)
    if others:
        raise InputError(f"{name} was trained behind wrappers that we cannot repeat: {', '.join(others)}. {_WAY_OUT}")
    return normaliser


def _require_spaces(name: str, model: Any, interface: Interface, flattened: bool) -> None:
    for key, ours in (("action", interface.form.space()), ("observation", interface.observation_space())):
        theirs = getattr(model, f"{key}_space", ours)
        if flattened and key == "observation":
            ours = gym.spaces.flatten_space(ours)
        counts = ours.dtype == np.int64 and key == "observation"  # their bounds follow the horizon
        if (theirs.shape, theirs.dtype) != (ours.shape, ours.dtype) if counts else theirs != ours:
            raise InputError(
                f"{name} has the {key} space {theirs}, but the form {getattr(interface, key)} has {ours} here. "
                f"Is it for another market or form? Or was it trained behind wrappers? {_WAY_OUT}"
            )


def _require_plain_observations(name: str, seen: Any, interface: Interface) -> None:
    """A saved model does not list its wrappers, but it keeps the last observations that they gave it."""
    if isinstance(seen, np.ndarray) and not interface.could_observe(seen):
        raise InputError(
            f"{name} last saw observations that this market cannot give, so it was trained on another horizon, or "
            f"behind wrappers such as VecNormalize. Load it with its environment (env=). {_WAY_OUT}"
        )
