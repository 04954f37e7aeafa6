"""A trained network as an agent."""

import warnings
from pathlib import Path
from typing import Any

from cmlapp_agents.agent import Needs, require_fitting
from cmlapp_agents.agent_folder import BEST, Record, older_reward_scale, open_folder
from cmlapp_agents.installation import require_train_extra
from cmlapp_agents.policies.origin import Origin
from cmlapp_agents.policies.policy import PolicyAgent
from cmlapp_gym import InputError, InputWarning, Market
from cmlapp_gym.envs.interface import Interface


class TrainedAgent(PolicyAgent):
    """Plays its network's most likely action, so it can be evaluated exactly."""

    needs = Needs()

    def __init__(
        self, name: str, market: Market, record: Record, policy: Any, trained_on: Market, **options: Any
    ) -> None:
        scale = record.reward_scale or older_reward_scale(trained_on)
        super().__init__(
            name, Origin(Interface(market, record.action, record.observation), None, scale), policy, **options
        )
        self.record = record


def load_agent(folder: Path, market: Market, deterministic: bool, seed: int) -> TrainedAgent:
    record, trained_in = open_folder(folder)
    trained_on = trained_in.believed
    if not record.reads_any_catalogue:
        require_fitting(f"the agent in {folder}", trained_on, market)
    if record.observation != "products" and _segments_seen(trained_on) != _segments_seen(market):
        raise InputError(
            f"the agent in {folder} was trained to see {_segments_seen(trained_on)} segments, "
            f"but this market shows {_segments_seen(market)}"
        )
    require_train_extra()
    from cmlapp_agents.training.networks import load_policy

    policy = load_policy(record, Interface(market, record.action, record.observation), folder / BEST)
    is_for_a_family = record.reads_any_catalogue and trained_on.is_drawn
    for what, difference in trained_in.differences(market).items():
        if what == "customers" or not is_for_a_family:
            warnings.warn(f"the agent in {folder} was trained {difference}", InputWarning, 3)
    if record.steps < record.planned_steps:
        warnings.warn(
            f"the training in {folder} stopped at step {record.steps:,} of {record.planned_steps:,}", InputWarning, 3
        )
    return TrainedAgent(
        f"{record.algo} ({folder})", market, record, policy, trained_on, deterministic=deterministic, seed=seed
    )


def _segments_seen(market: Market) -> int:
    return len(market.segments) * market.personalised
