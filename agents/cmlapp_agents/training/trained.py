"""A trained network as an agent."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cmlapp_agents.agent import Agent, matching_products
from cmlapp_agents.installation import require_train_extra
from cmlapp_agents.training.folder import BEST, Record, open_folder
from cmlapp_gym import InputError, InputWarning, Market
from cmlapp_gym.envs.interface import Interface
from cmlapp_gym.kernels.model import Ints
from cmlapp_gym.market.arguments import display_rows, require_same_shape

if TYPE_CHECKING:
    from stable_baselines3.common.policies import BasePolicy


class TrainedAgent(Agent):
    """Plays its network's most likely action, so it can be evaluated exactly."""

    def __init__(self, name: str, market: Market, record: Record, policy: "BasePolicy") -> None:
        super().__init__(name, market)
        self.record, self._policy = record, policy
        self._interface = Interface(market, record.action, record.observation)

    def rankings(self, counts: Ints, steps: Ints) -> Ints:
        from cmlapp_agents.training.networks import one_thread

        with one_thread():
            actions, _ = self._policy.predict(self._interface.observe(counts, steps), deterministic=True)
        return display_rows(self.market, self._interface.form.rankings(actions, counts), len(counts))


def load_agent(folder: Path, market: Market) -> TrainedAgent:
    record, own_market = open_folder(folder)
    require_same_shape(f"the agent in {folder}", own_market, market)
    if (np.diff(matching_products(own_market, market)) < 0).any():
        raise InputError(f"the agent in {folder} was trained on these products in another order")
    require_train_extra()
    from cmlapp_agents.training.networks import load_policy

    policy = load_policy(record, Interface(market, record.action, record.observation), folder / BEST)
    if own_market != market:
        warnings.warn(f"the agent in {folder} was trained on another market of this shape", InputWarning, 3)
    if record.steps < record.planned_steps:
        warnings.warn(
            f"the training in {folder} stopped at step {record.steps:,} of {record.planned_steps:,}", InputWarning, 3
        )
    return TrainedAgent(f"{record.algo} ({folder})", market, record, policy)
