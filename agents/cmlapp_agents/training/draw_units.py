"""Give each drawn market's rewards in units of its own largest margin, as the observation gives its profits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from cmlapp_agents.training.wrapper import RewardWrapper
from cmlapp_gym.envs.product_rows import margin_units


class DrawUnits(RewardWrapper):
    def step_async(self, actions: NDArray[Any]) -> None:
        market, known = self._simulator.market, self._simulator.draws.known
        self._scale = margin_units(market, None, 1) / margin_units(market, known, self.num_envs)
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        return observations, (rewards * self._scale).astype(np.float32), ended, infos
