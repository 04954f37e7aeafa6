"""The trainer's settings, which go by a task's size and never by its market. docs/training.md gives the reasons.

The settings were chosen on other markets and seeds than the tasks', and serve them all.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule

from cmlapp_agents.training.ranking_policy import Size

# A budget holds few long episodes, so their critic is poor, and the actor would learn its errors. The actor then looks
# only a few steps ahead, and explores little, so that it trains on the states that its final policy will meet.
_LONGEST_SHORT_EPISODE, _LOOK_AHEAD_IN_A_LONG_ONE = 600, 5
_USUAL_RETURN = 3.0  # over the look-ahead, at the start of training
_ROLLOUT, _BATCH = 2000, 250
_ACTORS_LAMBDA, _CRITICS_LAMBDA = 0.5, 0.9


def _is_long(size: Size) -> bool:
    return size.horizon > _LONGEST_SHORT_EPISODE


def look_ahead(size: Size) -> int:
    return _LOOK_AHEAD_IN_A_LONG_ONE if _is_long(size) else size.horizon


def discount(size: Size) -> float:
    return 1 - 1 / look_ahead(size) if _is_long(size) else 1.0


def copies(size: Size) -> int:
    """Fewer where episodes are long, so that each copy finishes several."""
    return 10 if _is_long(size) else 40


def usual_reward(size: Size) -> float:
    return _USUAL_RETURN / look_ahead(size)


def on_policy_settings(algo: str, size: Size) -> dict[str, Any]:
    shared = {
        "learning_rate": LinearSchedule(5e-3, 1e-4, 1.0),
        "gae_lambda": _ACTORS_LAMBDA,
        "rollout_buffer_class": TwoLambdas,
        "normalize_advantage": False,
        "max_grad_norm": 2.0,
        "ent_coef": 0.15 if _is_long(size) else 0.3,
    }
    if algo == "ppo":
        return {**shared, "n_steps": _ROLLOUT // copies(size), "batch_size": _BATCH, "n_epochs": 4}
    return {**shared, "n_steps": 200 // copies(size), "use_rms_prop": False}


class TwoLambdas(RolloutBuffer):
    """The critic learns from long returns, which carry a sale's worth back quickly. The actor takes short ones, which
    leave out the luck of later sales. Saved models refer to this class by its module and name.
    """

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        actors, self.gae_lambda = self.gae_lambda, _CRITICS_LAMBDA
        super().compute_returns_and_advantage(last_values, dones)
        returns, self.gae_lambda = self.returns, actors
        super().compute_returns_and_advantage(last_values, dones)
        # Over the whole rollout: in a small batch, one rare sale would shrink its own advantage.
        self.returns = returns
        self.advantages = (self.advantages - self.advantages.mean()) / (self.advantages.std() + 1e-8)


class FadingEntropy(BaseCallback):
    """A large bonus keeps the policy from settling on the popular products before it has seen the others take off."""

    def __init__(self, planned_steps: int) -> None:
        super().__init__()
        self._planned_steps = planned_steps

    def _on_training_start(self) -> None:
        self._first = self.model.ent_coef  # type: ignore[attr-defined]

    def _on_rollout_start(self) -> None:
        left = 1 - self.model.num_timesteps / self._planned_steps
        self.model.ent_coef = self._first * left**2  # type: ignore[attr-defined]

    def _on_step(self) -> bool:
        return True
