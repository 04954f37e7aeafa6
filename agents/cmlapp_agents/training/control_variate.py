"""Take the luck of each sale out of the training reward.

The first sale of an obscure product can be worth a hundred ordinary steps, and that noise hides the small differences
between displays. So each reward gets Σ_i (chance of selling i − whether i sold) · (the critic's worth of that sale).
Whatever the critic says, this has mean 0 under every action, and the objective stays as it is.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from cmlapp_agents.sb3 import MarketVecEnv
from cmlapp_gym.kernels.choice import denominator, weigh, weight_of
from cmlapp_gym.kernels.compiler import kernel
from cmlapp_gym.kernels.model import Floats, Indices, Model
from cmlapp_gym.market.arguments import display_rows


class ControlVariate(VecEnvWrapper):
    critic: Callable[[torch.Tensor], torch.Tensor]  # set once the model exists

    def __init__(self, env: MarketVecEnv) -> None:
        super().__init__(env)
        self._simulator = env.simulator

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_async(self, actions: NDArray[Any]) -> None:
        simulator, market = self._simulator, self._simulator.market
        counts, steps = simulator.states()
        shown = display_rows(market, simulator.interface.form.rankings(actions, counts), self.num_envs)
        chances = np.empty(shown.shape)
        _fill_sale_chances(market.model, simulator.worlds.attraction, shown.astype(np.uint32), chances)

        self._sales = shown[:, :, None] == np.arange(market.n_products)  # by world, slot and product
        after = np.concatenate([counts[:, None] + self._sales, counts[:, None]], axis=1)
        seen = simulator.interface.observe(
            after.reshape(-1, market.n_products), np.repeat(steps + 1, market.capacity + 1)
        )
        with torch.no_grad():
            values = self.critic(torch.as_tensor(seen)).numpy().reshape(self.num_envs, -1)
        self._worth = (values[:, :-1] - values[:, -1:]) * (steps[:, None] + 1 < market.horizon)
        self._counts, self._chances = counts, chances
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        sold = (self._sales & (self._simulator.worlds.downloads > self._counts)[:, None]).any(axis=2)
        luck = ((sold - self._chances) * self._worth).sum(axis=1)
        return observations, (rewards - luck).astype(np.float32), ended, infos


@kernel
def _fill_sale_chances(model: Model, attraction: Floats, rankings: Indices, chances: Floats) -> None:
    for world, ranking in enumerate(rankings):
        _, _, weights = weigh(model, attraction[world], model.margin, ranking, len(ranking))
        for slot, product in enumerate(ranking):
            pick = weight_of(model.visibility[slot], attraction[world, product]) / denominator(
                model.outside_weight, weights
            )
            chances[world, slot] = pick * model.conversion[min(product, len(model.appeal) - 1)]
