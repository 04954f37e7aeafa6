"""The policy that we train. It knows the layout of the observation, and nothing of the market.

The actor and the critic each treat all products with the same weights, so what one product teaches carries over to the
others. The actor gives each product a logit. The critic adds up a worth for each, and multiplies that by the time left,
so that it is right at the end of an episode from the start of training.
"""

from typing import Any, NamedTuple

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn
from torch.nn.functional import silu

from cmlapp_agents.training.ranking_distribution import NEVER, RankingDistribution
from cmlapp_gym.envs.product_rows import COLUMNS, PICK_CHANCE, TIME_LEFT

_LOGIT_SCALE, _FIRST_LOGIT = 3.0, 1.0
_SPREAD_OF_EMBEDDINGS = 0.5


class Size(NamedTuple):
    """All that the trainer is told of a task, besides its spaces."""

    observation: str
    products: int
    slots: int
    horizon: int


class _Inputs(NamedTuple):
    own: torch.Tensor  # (batch, products, columns), each about −2 to 2
    shared: torch.Tensor  # (batch, columns): the share of time left, then any one-hot segment
    is_sold_out: torch.Tensor  # (batch, products)


def _read(observations: torch.Tensor, size: Size) -> _Inputs:
    if size.observation == "products":
        rows = observations.unflatten(1, (-1, COLUMNS))
        return _Inputs(4 * rows[..., :TIME_LEFT] - 2, rows[:, 0, TIME_LEFT:], rows[..., PICK_CHANCE] == 0)
    if size.observation == "features":
        sold, shared = observations.tensor_split([size.products], dim=1)
        return _Inputs(torch.stack([4 * sold - 1, 4 * sold**2], dim=2), shared, sold >= 1)
    exposure, picks, sales, shared = observations.tensor_split([size.products * n for n in (1, 2, 3)], dim=1)
    totals = torch.stack([exposure, picks, sales, picks - sales], dim=2)  # of `last-visit`, summed over the episode
    return _Inputs(4 * (totals / size.horizon).sqrt() - 1, shared, torch.zeros_like(picks, dtype=torch.bool))


class _Tower(nn.Module):
    """A number for each product, from its own inputs and a summary of all products'."""

    def __init__(self, example: _Inputs, width: int, embedded: int) -> None:
        super().__init__()
        self.own = nn.Linear(example.own.shape[2], width)
        self.shared = nn.Linear(example.shared.shape[1], width, bias=False)
        self.embedding = nn.Parameter(_SPREAD_OF_EMBEDDINGS * torch.randn(embedded, width))
        self.summary, self.hidden = nn.Linear(2 * width, width), nn.Linear(width, width, bias=False)
        self.last = nn.Linear(width, 1)
        self.last.weight.data *= 0.01  # so that the first actions are all exploration
        self.last.bias.data *= 0

    def forward(self, inputs: _Inputs) -> torch.Tensor:
        codes = silu(self.own(inputs.own) + self.shared(2 * inputs.shared - 1)[:, None] + self.embedding)
        summary = self.summary(torch.cat([codes.mean(dim=1), codes.max(dim=1).values], dim=1))
        return self.last(silu(self.hidden(codes) + summary[:, None]))[..., 0]


class _Towers(nn.Module):
    def __init__(self, size: Size, example: torch.Tensor, width: int, look_ahead: int) -> None:
        super().__init__()
        self._size, self._look_ahead = size, look_ahead
        # Where the rows do not describe the products, it learns a vector for each.
        embedded = 1 if size.observation == "products" else size.products
        self.actor, self.critic = (_Tower(_read(example, size), width, embedded) for _ in range(2))

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        inputs = _read(observations, self._size)
        return self._logits(inputs), self._values(inputs)

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        return self._logits(_read(observations, self._size))

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        return self._values(_read(observations, self._size))

    def _logits(self, inputs: _Inputs) -> torch.Tensor:
        return (_LOGIT_SCALE * self.actor(inputs) + _FIRST_LOGIT).masked_fill(inputs.is_sold_out, NEVER)

    def _values(self, inputs: _Inputs) -> torch.Tensor:
        ahead = (inputs.shared[:, :1] * self._size.horizon / self._look_ahead).clamp(max=1)
        return ahead * self.critic(inputs).sum(dim=1, keepdim=True) / self._size.products**0.5


class RankingPolicy(ActorCriticPolicy):
    """For PPO and A2C, on the action `scores`. ``size`` is a ``Size`` as a plain list.

    Saved models refer to this class by its module and name, so neither may change.
    """

    def __init__(self, *arguments: Any, size: list[Any], look_ahead: int, **options: Any) -> None:
        self._size, self._look_ahead = Size(*size), look_ahead
        super().__init__(*arguments, **options)

    def _build(self, lr_schedule: Any) -> None:
        example, width = torch.zeros(1, self.features_dim), self.net_arch[0]  # type: ignore[index]
        self.mlp_extractor = _Towers(self._size, example, width, self._look_ahead)  # type: ignore[assignment, arg-type]
        self.action_net = self.value_net = nn.Identity()  # type: ignore[assignment]
        self.action_dist = RankingDistribution(self._size.slots)
        self.optimizer = torch.optim.Adam(self.parameters(), lr=lr_schedule(1), eps=1e-5, fused=True)

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        return self.action_dist.proba_distribution(latent_pi)


class GaussianPolicy(RankingPolicy):
    """The same towers with Gaussian noise on their outputs: for `prices`, and for too many slots to draw one by one."""

    def _build(self, lr_schedule: Any) -> None:
        self.log_std, gaussian = nn.Parameter(torch.tensor([self.log_std_init])), self.action_dist
        super()._build(lr_schedule)
        self.action_dist = gaussian

    def _get_action_dist_from_latent(self, latent_pi: torch.Tensor) -> Any:
        means = torch.where(latent_pi == NEVER, -1, (latent_pi - _FIRST_LOGIT) / _LOGIT_SCALE)
        return self.action_dist.proba_distribution(means, self.log_std)
