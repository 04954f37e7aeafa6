"""Wrappers that change the reward that a network is trained on."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from cmlapp_gym.envs.product_rows import margin_units


class RewardWrapper(VecEnvWrapper):
    def __init__(self, env: VecEnv) -> None:
        super().__init__(env)
        self._simulator = env.get_attr("simulator", 0)[0]

    def reset(self) -> VecEnvObs:
        return self.venv.reset()


class DrawUnits(RewardWrapper):
    """Gives each drawn market's rewards in units of its largest margin, as the observation gives its profits."""

    def step_async(self, actions: NDArray[Any]) -> None:
        market, known = self._simulator.market, self._simulator.draws.known
        self._scale = margin_units(market, None, 1) / margin_units(market, known, self.num_envs)
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        return observations, (rewards * self._scale).astype(np.float32), ended, infos
