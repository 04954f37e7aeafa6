"""A policy that scores every product with one small network.

A plain network learns about each product separately, and with many products it settles on a good one
before it has tried the best. Here, what one product teaches carries over to all that are like it.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

from cmlapp_gym import Market

_HIDDEN = 32


def traits_of(market: Market) -> list[Any]:
    """Each product's margin, starting attraction and conversion, in standard scores; by segment if personalised."""
    if market.personalised:
        return [traits_of(alone) for alone in market.segment_markets]
    attraction = market.attraction[:-1]
    columns = (
        market.model.margin[:-1],
        np.log(attraction + 1e-3 * (attraction.mean() or 1)),
        market.model.conversion,
    )
    scores = [(column - column.mean()) / column.std() if np.ptp(column) else 0 * column for column in columns]
    return np.clip(np.transpose(scores), -4, 4).tolist()


class _Towers(nn.Module):
    """The actor sees a product's traits and sales, the leader's sales and the time left. The critic is SB3's."""

    def __init__(self, critic: nn.Module, traits: torch.Tensor) -> None:
        super().__init__()
        self.critic = critic
        self.register_buffer("traits", traits)
        last = nn.Linear(_HIDDEN, 1)
        last.weight.data *= 0.01  # so that the first actions are all exploration
        last.bias.data *= 0
        self.actor = nn.Sequential(nn.Linear(traits.shape[-1] + 3, _HIDDEN), nn.Tanh(), last)

    def forward(self, features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(features), self.forward_critic(features)

    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        traits = self.get_buffer("traits")
        sales, time_left, segment = features.tensor_split([traits.shape[-2], traits.shape[-2] + 1], dim=1)
        traits = torch.tensordot(segment, traits, dims=1) if traits.ndim == 3 else traits.expand(len(features), -1, -1)
        sales = 2 * sales
        state = torch.stack(torch.broadcast_tensors(sales, sales.amax(dim=1, keepdim=True), time_left), dim=2)
        return self.actor(torch.cat([traits, state], dim=2))[..., 0]

    def forward_critic(self, features: torch.Tensor) -> torch.Tensor:
        return self.critic(features)


class SharedPolicy(ActorCriticPolicy):
    """For PPO and A2C, on the `features` observation and a Box action.

    Saved models refer to this class by its module and name, so neither may change.
    """

    def __init__(self, *arguments: Any, traits: list[Any], **options: Any) -> None:
        self._traits = traits
        super().__init__(*arguments, **options)

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        self.mlp_extractor = _Towers(self.mlp_extractor.value_net, torch.tensor(self._traits))  # type: ignore[assignment]
        self.action_net = nn.Identity()
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)
