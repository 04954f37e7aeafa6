"""What a Stable-Baselines3 model was trained in. We repeat what stood between it and the environment, or refuse."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from cmlapp_agents.agent import require_fitting
from cmlapp_gym import InputError, InputWarning, Market
from cmlapp_gym.envs.interface import Interface

# These leave the observations and the meaning of the actions as they are.
_HARMLESS = {
    *("Monitor", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "RecordEpisodeStatistics", "ActionMasker"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "TransformReward", "ClipReward", "NormalizeReward"),
    *("FlattenObservation", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
}
_WAY_OUT = "To score it, pass a function from our observations to our actions that does what they did."


class Origin(NamedTuple):
    interface: Interface  # the model's forms, in the market where it is to play
    prepare: Callable[[Any], Any] | None


def origin_of(name: str, model: Any, market: Market, action: str | None, observation: str | None) -> Origin:
    env = model.get_env() if hasattr(model, "get_env") else None
    trained_in = _interface_of(env)
    if trained_in:
        for key, given in (("action", action), ("observation", observation)):
            if given not in (None, getattr(trained_in, key)):
                raise InputError(f"{name} was trained with the {key} {getattr(trained_in, key)}, not {given}")
        require_fitting(name, trained_in.market, market)
        action, observation = trained_in.action, trained_in.observation
    if action is None or observation is None:
        raise InputError(
            f"say which forms {name} was trained with, as in action='scores', observation='features' "
            "(--action, --observation). They cannot be told from its spaces."
        )
    interface = Interface(market, action, observation)
    prepare = _normaliser(name, env) if trained_in else None
    flattened = observation == "products" and len(getattr(getattr(model, "observation_space", None), "shape", ())) == 1
    _require_spaces(name, model, interface, flattened)
    if not trained_in:
        _require_plain_observations(name, getattr(model, "_last_obs", None), interface)
    elif trained_in.market != market:
        warnings.warn(f"{name} was trained on another market of this shape", InputWarning, 4)
    return Origin(interface, partial(_flatten, prepare) if flattened else prepare)


def _flatten(then: Callable[[Any], Any] | None, rows: Any) -> Any:
    flat = rows.reshape(len(rows), -1)
    return then(flat) if then else flat


def _interface_of(env: Any) -> Interface | None:
    return env.get_attr("interface", 0)[0] if env is not None and env.has_attr("interface") else None


def _normaliser(name: str, env: Any) -> Callable[[Any], Any] | None:
    """``VecNormalize`` is the one wrapper that can be repeated from outside."""
    wrappers, normaliser = [], None
    while hasattr(env, "venv"):
        if type(env).__name__ == "VecNormalize" and not normaliser:
            normaliser = env.normalize_obs
        else:
            wrappers.append(type(env).__name__)
        env = env.venv
    if inner := getattr(env, "envs", [None])[0]:
        while isinstance(inner, gym.Wrapper):
            wrappers += [] if isinstance(inner, gym.RewardWrapper) else [type(inner).__name__]
            inner = inner.env
        wrappers.append(type(inner).__name__)
    elif type(env).__name__ != "MarketVecEnv":  # in other processes, which can tell us their names
        wrappers += re.findall(r"<(\w+)[< ]", env.env_method("__str__", indices=0)[0])
    if others := [wrapper for wrapper in wrappers if wrapper not in (*_HARMLESS, "MarketEnv")]:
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
