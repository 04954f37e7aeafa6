"""The native vector environment as Stable-Baselines3 wants it. Needs the `train` extra."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from cmlapp_agents.installation import require_train_extra
from cmlapp_gym.envs.vector import MarketVectorEnv

require_train_extra()

from stable_baselines3.common.vec_env import VecEnv  # noqa: E402
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn  # noqa: E402

__all__ = ["MarketVecEnv"]


class MarketVecEnv(VecEnv):
    """``num_envs`` copies of ``CMLAPP-v0``, with its keywords. Rewards are multiplied by ``reward_scale``.

    The copies are not separate objects, so ``get_attr``, ``set_attr`` and ``env_method`` reach one
    object that stands for them all.
    """

    def __init__(self, num_envs: int, market: Any = "small", *, reward_scale: float = 1.0, **options: Any) -> None:
        self._env = MarketVectorEnv(num_envs, market, autoreset_mode=AutoresetMode.SAME_STEP, **options)
        self._reward_scale = reward_scale
        self._next_seed: int | None = None
        super().__init__(num_envs, self._env.single_observation_space, self._env.single_action_space)

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Seed all copies at the next reset. SB3's own s, s + 1, … would share episodes between runs."""
        self._next_seed = seed
        return [seed] * self.num_envs

    def reset(self) -> NDArray[Any]:
        observations, info = self._env.reset(seed=self._next_seed)
        self._next_seed = None
        self.reset_infos = _one_each(info)
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, _, info = self._env.step(self._actions)
        infos = _one_each(info)
        if ended.any():
            finals = _one_each(info["final_info"])
            for index in np.flatnonzero(ended):
                self.reset_infos[index] = infos[index]
                infos[index] = finals[index]
                infos[index].update({"terminal_observation": info["final_obs"][index], "TimeLimit.truncated": False})
        return observations, (rewards * self._reward_scale).astype(np.float32), ended, infos

    def close(self) -> None:
        self._env.close()

    def get_images(self) -> list[NDArray[Any] | None]:
        return list(self._env.render() or [None] * self.num_envs)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self._env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        result = getattr(self._env, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _one_each(info: dict[str, Any]) -> list[dict[str, Any]]:
    infos = [
        {"step": step, "picked": picked}
        for step, picked in zip(info["step"].tolist(), info["picked"].tolist(), strict=True)
    ]
    for own, ranking in zip(infos, info.get("ranking", ()), strict=False):
        own["ranking"] = ranking
    return infos
