"""The base of the wrappers that change a training reward."""

from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs


class RewardWrapper(VecEnvWrapper):
    def __init__(self, env: VecEnv) -> None:
        super().__init__(env)
        self._simulator = env.get_attr("simulator", 0)[0]

    def reset(self) -> VecEnvObs:
        return self.venv.reset()
