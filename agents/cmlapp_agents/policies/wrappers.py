"""The wrappers between a Stable-Baselines3 model and its environments, in this process or in workers."""

from typing import Any

import gymnasium as gym

from cmlapp_gym import MarketEnv

_LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib")
# Those libraries' wrappers that leave the observations and the meaning of the actions as they are.
_HARMLESS = {
    *("Monitor", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "RecordEpisodeStatistics", "ActionMasker"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "TransformReward", "ClipReward", "NormalizeReward"),
    *("FlattenObservation", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
}
_FINDINGS = "cmlapp_interfering_wrappers"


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


class _Inspector:
    """A worker hands its outermost wrapper to nobody, except as ``isinstance(wrapper, what it was sent)``."""

    def __instancecheck__(self, outermost: Any) -> bool:
        setattr(outermost.unwrapped, _FINDINGS, _interfering(outermost))
        return True


def _interfering_in_workers(env: Any) -> list[str]:
    names = []
    for worker, is_wrapped in enumerate(env.env_is_wrapped(_Inspector())):
        if is_wrapped:
            names += env.get_attr(_FINDINGS, worker)[0]
        elif (module := env.get_attr("__module__", worker)[0]) != MarketEnv.__module__:
            names.append(f"a subclass of MarketEnv from {module}")
    return names
