"""A policy for the observation `products`, which reads any number of rows in any order.

Each product is scored from its own row and a summary of all rows. The summary takes maxima and weighted means, since
a sum or a plain mean would drift as the catalogue grows.
"""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

from cmlapp_gym.envs.product_rows import COLUMNS

_HEADS = 2


class _Reader(nn.Module):
    """From flat observations to a code for each product, and the summary."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.code = nn.Sequential(nn.Linear(COLUMNS, width), nn.ReLU(), nn.Linear(width, width // 2), nn.ReLU())
        self.attention = nn.Linear(width // 2, _HEADS)
        self.summary = nn.Linear((1 + _HEADS) * (width // 2), width)

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        codes = self.code(4 * observations.unflatten(1, (-1, COLUMNS)) - 2)
        means = torch.softmax(4 * self.attention(codes), dim=1).transpose(1, 2) @ codes
        return codes, self.summary(torch.cat([codes.amax(dim=1), means.flatten(1)], dim=1))


class _Towers(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.latent_dim_pi = self.latent_dim_vf = width
        self.actor, self.critic = _Reader(width), _Reader(width)
        # Saved networks know the layer for a product's code as `own`.
        self.own, self.score = nn.Linear(width // 2, width, bias=False), nn.Linear(width, 1)
        self.score.weight.data *= 0.01  # so that the first actions are all exploration
        self.score.bias.data *= 0
        self.judge = nn.Sequential(nn.ReLU(), nn.Linear(width, width), nn.ReLU())

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(observations), self.forward_critic(observations)

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        codes, summary = self.actor(observations)
        return self.score(torch.relu(self.own(codes) + summary[:, None]))[..., 0]

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        return self.judge(self.critic(observations)[1])


class SetPolicy(ActorCriticPolicy):
    """For PPO and A2C, on a Box action. No parameter depends on the number of products.

    Saved models refer to this class by its module and name, so neither may change.
    """

    def _build(self, lr_schedule: Any) -> None:
        self.mlp_extractor = _Towers(self.net_arch[0])  # type: ignore[assignment, index, arg-type]
        self.action_net, self.value_net = nn.Identity(), nn.Linear(self.mlp_extractor.latent_dim_vf, 1)
        self.log_std = nn.Parameter(torch.tensor([self.log_std_init]))
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)
