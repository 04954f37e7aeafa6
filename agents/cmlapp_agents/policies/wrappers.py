"""The wrappers between a Stable-Baselines3 model and its environments, in this process or in workers."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from cmlapp_gym import MarketEnv
from cmlapp_gym.kernels.arrays import Floats

_LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib")
# Those libraries' wrappers that leave the observations and the meaning of the actions as they are.
_HARMLESS = {
    *("Monitor", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "RecordEpisodeStatistics", "ActionMasker"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "TransformReward", "ClipReward", "NormalizeReward"),
    *("FlattenObservation", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
}
_ANSWER = "cmlapp_answer"


def find_wrappers(env: Any) -> tuple[Any, list[str]]:
    """A ``VecEnv``'s ``VecNormalize`` or None, and the names of the others that may change observations or actions."""
    from stable_baselines3.common.vec_env import VecNormalize

    normaliser, names = None, []
    while hasattr(env, "venv"):
        if type(env) is VecNormalize and not normaliser:
            normaliser = env
        elif not _is_harmless(env):
            names.append(type(env).__name__)
        env = env.venv
    if hasattr(env, "envs"):
        names += [name for inner in env.envs for name in _interfering(inner)]
    elif hasattr(env, "remotes") and not env.closed:
        names += _interfering_in_workers(env)
    return normaliser, list(dict.fromkeys(names))


def _is_harmless(wrapper: Any) -> bool:
    if isinstance(wrapper, gym.RewardWrapper):
        return not isinstance(wrapper, gym.ActionWrapper | gym.ObservationWrapper)
    kind = type(wrapper)
    return kind.__module__.partition(".")[0] in _LIBRARIES and kind.__name__ in _HARMLESS


def _interfering(env: Any) -> list[str]:
    """A subclass of our environment may do whatever a wrapper does."""
    if not isinstance(env, gym.Wrapper):
        return [] if type(env) is MarketEnv else [type(env).__name__]
    inner = _interfering(env.env)
    return inner if _is_harmless(env) else [type(env).__name__, *inner]


def reward_scale_of(env: Any, profits: Floats) -> float | None:
    """What a ``VecEnv`` multiplies profits by. None if its copies differ, or a wrapper does more than multiply."""
    scale = 1.0
    while hasattr(env, "venv"):
        if getattr(env, "norm_reward", False):
            scale /= math.sqrt(env.ret_rms.var + env.epsilon)
        env = env.venv
    probes = [0.0, float(np.abs(profits).max()), float(np.abs(profits).max() / 7), float(profits.min())]
    ask = partial(_scale_of_rewards, probes=probes)
    if hasattr(env, "envs"):
        each = list(map(ask, env.envs))
    else:
        by_wrappers = _ask_workers(env, ask) if hasattr(env, "remotes") else {}
        each = [by_wrappers.get(index, own) for index, own in enumerate(env.get_attr("reward_scale"))]
    found = np.array(each, float)
    agree = np.ptp(found) <= 0.01 * np.abs(found).max()  # each copy of NormalizeReward has statistics of its own
    return scale * float(found.mean()) if agree else None


def _scale_of_rewards(env: Any, probes: list[float]) -> float:
    """NaN if there is none."""
    if not isinstance(env, gym.Wrapper):
        return env.reward_scale
    scale = _scale_of_rewards(env.env, probes)
    if isinstance(env, gym.wrappers.NormalizeReward):
        return scale / math.sqrt(env.return_rms.var + env.epsilon)
    if not isinstance(env, gym.RewardWrapper):
        return scale
    changed = np.array([float(env.reward(scale * probe)) for probe in probes])
    scale = changed[1] / (probes[1] or math.nan)
    return scale if np.allclose(changed, scale * np.array(probes), 1e-5, 0) else math.nan


class _Question:
    """A worker hands its outermost wrapper to nobody, except as ``isinstance(wrapper, what it was sent)``."""

    def __init__(self, ask: Callable[[Any], Any]) -> None:
        self._ask = ask

    def __instancecheck__(self, outermost: Any) -> bool:
        setattr(outermost.unwrapped, _ANSWER, self._ask(outermost))
        return True


def _ask_workers(env: Any, ask: Callable[[Any], Any]) -> dict[int, Any]:
    """The answer of each worker that has a wrapper."""
    return {
        index: env.get_attr(_ANSWER, index)[0] for index in np.flatnonzero(env.env_is_wrapped(_Question(ask))).tolist()
    }


def _interfering_in_workers(env: Any) -> list[str]:
    answers = _ask_workers(env, _interfering)
    modules = (env.get_attr("__module__", index)[0] for index in range(env.num_envs) if index not in answers)
    subclasses = [f"a subclass of MarketEnv from {module}" for module in modules if module != MarketEnv.__module__]
    return [*itertools.chain(*answers.values()), *subclasses]
