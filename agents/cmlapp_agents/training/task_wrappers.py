"""What stands between a task and our trainer. Each goes by the observations, rewards and ends alone."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

Array = NDArray[Any]
_REWARDS_FOR_THE_SCALE = 2000


class Staggered(VecEnvWrapper):
    """Cuts each copy's first episode short at another step, so that every rollout sees the whole horizon."""

    def __init__(self, env: VecEnv, horizon: int) -> None:
        super().__init__(env)
        self._cuts, self._steps = np.arange(env.num_envs) * horizon // env.num_envs, 0

    def reset(self) -> Any:
        self._steps = 0
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations: Any
        observations, rewards, ended, infos = self.venv.step_wait()
        self._steps += 1
        for copy in np.flatnonzero((self._cuts == self._steps) & ~ended).tolist():
            infos[copy] |= {"terminal_observation": observations[copy].copy(), "TimeLimit.truncated": True}
            ((observations[copy], _),), ended[copy] = self.venv.env_method("reset", indices=[copy]), True
        return observations, rewards, ended, infos


class ScaledByFirstRewards(VecEnvWrapper):
    """Brings the mean size of the first rewards to ``usual``, and keeps that scale. A resumed run brings its own."""

    def __init__(self, env: VecEnv, usual: float, scale: float | None) -> None:
        super().__init__(env)
        self.scale, self._usual, self._is_settled, self._count, self._total = scale, usual, bool(scale), 0, 0.0

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        if not self._is_settled:
            self._count, self._total = self._count + len(rewards), self._total + float(np.abs(rewards).sum())
            self.scale = self._usual * self._count / self._total if self._total else None
            self._is_settled = bool(self.scale) and self._count >= _REWARDS_FOR_THE_SCALE
        return observations, rewards * (self.scale or 1), ended, infos


class SummedVisits(VecEnvWrapper):
    """A memory for `last-visit`: the sum of the episode's observations so far, with the time left as it is."""

    def __init__(self, env: VecEnv, products: int, horizon: int) -> None:
        super().__init__(env, observation_space=space_of_sums(env.observation_space, horizon))
        self._products = products

    def reset(self) -> Array:
        self._sums = np.array(self.venv.reset())
        return self._sums

    def step_wait(self) -> VecEnvStepReturn:
        observations: Any
        observations, rewards, ended, infos = self.venv.step_wait()
        for copy in np.flatnonzero(ended):
            last = infos[copy]["terminal_observation"]
            infos[copy]["terminal_observation"] = _added(last, self._sums[copy], self._products)
        self._sums = _added(observations, self._sums * ~ended[:, None], self._products)
        return self._sums, rewards, ended, infos


class Summing:
    """Plays a policy that was trained behind ``SummedVisits``. The sums are its recurrent state."""

    def __init__(self, policy: Any, products: int) -> None:
        self._policy, self._products = policy, products

    def predict(
        self, observations: Array, state: Any, episode_start: Array, deterministic: bool
    ) -> tuple[Array, Array]:
        sums = observations if state is None else _added(observations, state * ~episode_start[:, None], self._products)
        return self._policy.predict(sums, deterministic=deterministic)[0], sums


def space_of_sums(space: spaces.Space[Any], horizon: int) -> spaces.Box:
    return spaces.Box(0, horizon, space.shape, np.float32)


def _added(observations: Array, sums: Array, products: int) -> Array:
    result = observations.copy()
    result[..., : 3 * products] += sums[..., : 3 * products]
    return result
