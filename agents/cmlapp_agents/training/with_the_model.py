"""What a market's model adds to the training reward. Above all, it takes the luck of each sale out of that.

The first sale of an obscure product can be worth a hundred ordinary steps, and that noise hides the small differences
between displays. So each reward gets Σ_i (chance of selling i − whether i sold) · (the critic's worth of that sale).
Whatever the critic says, this has mean 0 under every action, and the objective stays as it is.
Where conversions are hidden, a pick that does not sell counts too.

Without it PPO stalls on `race`, where one rare sale decides an episode.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvObs, VecEnvStepReturn, VecEnvWrapper

from cmlapp_gym import Market
from cmlapp_gym.definition.market import choose, in_slots
from cmlapp_gym.envs.product_rows import margin_units
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.compiler import uncompiled
from cmlapp_gym.kernels.draws import Truth, updated_conversion
from cmlapp_gym.market.arguments import display_rows
from cmlapp_gym.market.outcomes import outcomes_by_slot
from cmlapp_gym.market.states import States


class _RewardWrapper(VecEnvWrapper):
    def __init__(self, env: VecEnv) -> None:
        super().__init__(env)
        self._simulator = env.get_attr("simulator", 0)[0]

    def reset(self) -> VecEnvObs:
        return self.venv.reset()


class DrawUnits(_RewardWrapper):
    """Gives each drawn market's rewards in units of its largest margin, as the observation gives its profits."""

    def step_wait(self) -> VecEnvStepReturn:
        market, known = self._simulator.market, self._simulator.draws.known
        scale = margin_units(market, None, 1) / margin_units(market, known, self.num_envs)  # before any new draw
        observations, rewards, ended, infos = self.venv.step_wait()
        return observations, (rewards * scale).astype(np.float32), ended, infos


class ControlVariate(_RewardWrapper):
    critic: Callable[[torch.Tensor], torch.Tensor]  # set once the model exists

    def step_async(self, actions: NDArray[Any]) -> None:
        simulator, market = self._simulator, self._simulator.market
        states, truth = simulator.states(), simulator.draws.truth
        self._shown = shown = display_rows(market, simulator.interface.form.rankings(actions, states), states.downloads)
        if truth:
            chances = _in_drawn_markets(market, truth, simulator.worlds.attraction, shown)
        else:
            arrivals = simulator.draws.arrivals  # given who comes, whether or not the agent sees that
            arriving = states._replace(segments=arrivals and arrivals.segment)
            chances = np.concatenate(outcomes_by_slot(market, arriving, shown[:, None].astype(np.uint32)), axis=1)
        self._counts, self._chances = states.downloads, chances[:, : 1 + market.hides_draw].reshape(self.num_envs, -1)

        with torch.no_grad():
            seen = torch.as_tensor(simulator.interface.observe(_outcomes(market, states, shown)))
            values = self.critic(seen).numpy().reshape(self.num_envs, -1)
        self._worth = (values[:, :-1] - values[:, -1:]) * (states.steps[:, None] + 1 < market.horizon)
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        picked = self._shown == np.array([[info["picked"]] for info in infos])
        sold = (self._simulator.worlds.downloads > self._counts).any(axis=1, keepdims=True)
        happened = np.hstack([picked & sold, picked & ~sold])[:, : self._worth.shape[1]]
        luck = ((happened - self._chances) * self._worth).sum(axis=1)
        return observations, (rewards - luck).astype(np.float32), ended, infos


def _outcomes(market: Market, states: States, shown: Ints) -> States:
    """For each world in turn: a sale from each slot; a miss from each, if that teaches anything; and no pick."""
    picks = shown[:, :, None] == np.arange(market.n_products)  # by world, slot and product
    none = 0 * picks[:, :1]
    kinds = [picks, 0 * picks, none] if market.hides_draw else [picks, none]
    sales = np.concatenate(kinds, axis=1).reshape(-1, market.n_products)
    downloads, steps, known, segments, _ = states.among(np.arange(len(shown)).repeat(len(sales) // len(shown)))
    if known and known.hidden:
        misses = np.concatenate([0 * picks, picks, none], axis=1).reshape(sales.shape)
        after = uncompiled(updated_conversion)(known.conversion, known.conversion_trials, sales, misses)
        known = known._replace(conversion=after[0], conversion_trials=after[1])
    return States(downloads + sales, steps + 1, known, segments)


def _in_drawn_markets(market: Market, truth: Truth, attraction: Floats, rankings: Ints) -> Floats:
    """(worlds, 2, c) the chances of a sale, and of a miss."""
    picks = choose(market, rankings, in_slots(attraction, rankings))
    converts = in_slots(truth.conversion, rankings)
    return np.stack([picks * converts, picks * (1 - converts)], axis=1)
