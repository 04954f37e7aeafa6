"""The native vector environment, as Stable-Baselines3 wants it."""

import time
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from cmlapp_gym import InputError
from cmlapp_gym.envs.vector import MarketVectorEnv


def _shared(name: str) -> property:
    return property(lambda self: self.get_attr(name, 0)[0], lambda self, value: self.set_attr(name, value))


class MarketVecEnv(VecEnv):
    """``num_envs`` copies of ``CMLAPP-v0``, with its keywords; or of the task whose id is given as ``market``.

    An episode's last info has ``episode``, as SB3's Monitor writes it, with the profit before ``reward_scale``.
    The copies share their settings, so ``set_attr`` takes them all at once. ``env_method`` can ``reset`` or
    ``render`` some of them, and get their ``action_masks`` or ``drawn_market``.
    """

    def __init__(self, num_envs: int, market: Any = "small", *, reward_scale: float = 1.0, **options: Any) -> None:
        self._env = MarketVectorEnv(
            num_envs, market, reward_scale=reward_scale, autoreset_mode=AutoresetMode.SAME_STEP, **options
        )
        self._next_seed: int | None = None
        self._next_options: dict[str, Any] | None = None
        self._returns, self._lengths = np.zeros(num_envs), np.zeros(num_envs, np.int64)
        self._began = time.monotonic()
        super().__init__(num_envs, self._env.single_observation_space, self._env.single_action_space)

    market = _shared("market")
    reward_scale = _shared("reward_scale")
    simulator = _shared("simulator")

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Seed all copies at the next reset. SB3's own s, s + 1, … would share episodes between runs."""
        self._next_seed = seed
        return [seed] * self.num_envs

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        """For the next reset. Its ``downloads`` and ``step`` may have a row for each copy."""
        if isinstance(options, list):
            raise InputError("give the options as one dict, whose downloads and step may have a row for each copy")
        self._next_options = options

    def reset(self) -> NDArray[Any]:
        observations, info = self._env.reset(seed=self._next_seed, options=self._next_options)
        self._next_seed = self._next_options = None
        self._returns[:] = self._lengths[:] = 0
        self.reset_infos = _one_each(info)
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        scale = self._env.simulator.settings.reward_scale
        observations, rewards, terminated, truncated, info = self._env.step(self._actions)
        infos, ended = _one_each(info), terminated | truncated
        self._returns += rewards / (scale or 1)
        self._lengths += 1
        if ended.any():
            finals, seconds = _one_each(info["final_info"]), time.monotonic() - self._began
            for index in np.flatnonzero(ended):
                self.reset_infos[index] = infos[index]
                infos[index] = finals[index] | {
                    "terminal_observation": info["final_obs"][index],
                    "TimeLimit.truncated": not terminated[index],
                    "episode": {"r": self._returns[index].item(), "l": self._lengths[index].item(), "t": seconds},
                }
            self._returns[ended] = self._lengths[ended] = 0
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self._env.close()

    def get_images(self) -> list[NDArray[Any] | None]:
        return list(self._env.render() or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        owner = self if attr_name in ("action_space", "observation_space") else self._env  # ours are one copy's
        return [getattr(owner, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise InputError(f"the copies share their {attr_name}, so it cannot be set for some of them")
        setattr(self._env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        copies, method = list(self._get_indices(indices)), getattr(self._env, method_name)
        if method_name == "reset":
            return self._reset_copies(copies, *args, **kwargs)
        if method_name == "drawn_market":
            return list(map(method, copies))
        if method_name in ("action_masks", "render"):
            each = method(*args, **kwargs)
            return [None if each is None else each[index] for index in copies]
        if len(set(copies)) != self.num_envs:
            raise InputError(f"the copies share their {method_name}, so it cannot be called for some of them")
        return [method(*args, **kwargs)] * len(copies)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """SB3's ``evaluate_policy`` reads ``info["episode"]`` only where it finds a Monitor, whose work we do."""
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _reset_copies(
        self, copies: list[int], *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> list[tuple[NDArray[Any], dict[str, Any]]]:
        """As if each were a single environment."""
        mask = np.zeros(self.num_envs, bool)
        mask[copies] = True
        seeds = None if seed is None else [seed] * self.num_envs
        observations, info = self._env.reset(seed=seeds, options={**(options or {}), "reset_mask": mask})
        self._returns[mask] = self._lengths[mask] = 0
        infos = _one_each(info)
        return [(observations[index], infos[index]) for index in copies]


def _one_each(info: dict[str, Any]) -> list[dict[str, Any]]:
    infos = [
        {"step": step, "picked": picked}
        for step, picked in zip(info["step"].tolist(), info["picked"].tolist(), strict=True)
    ]
    for key in info.keys() & {"ranking", "regret", "segment"}:
        for single, value in zip(infos, info[key] if key == "ranking" else info[key].tolist(), strict=True):
            single[key] = value
    return infos
