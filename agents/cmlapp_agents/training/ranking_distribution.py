"""Sample a display one slot after another, as a Plackett-Luce model does, and hand it over as `scores`.

Gaussian noise on the scores has a dimension for each product, though only the order of the top few changes what is
shown. The rest is noise in the policy's gradient. Here the likelihood is that of the display alone: each slot takes one
of the remaining products, or ends the display, by a softmax of their logits. Ending has the logit 0.
"""

from typing import Any, Self

import torch
from stable_baselines3.common.distributions import Distribution
from torch import nn

NEVER = -1e4  # the logit of what cannot be shown
_LOGITS_IN_A_SCORE = 10.0


class RankingDistribution(Distribution):
    def __init__(self, slots: int) -> None:
        super().__init__()
        self._slots = slots

    def proba_distribution_net(self, *_: Any, **__: Any) -> nn.Module:
        return nn.Identity()

    def proba_distribution(self, logits: torch.Tensor) -> Self:
        self._logits = logits
        return self

    def mode(self) -> torch.Tensor:
        return _as_scores(self._logits)

    def sample(self) -> torch.Tensor:
        """Sorting logits plus Gumbel noise draws all the slots at once."""
        uniform = torch.rand(len(self._logits), self._logits.shape[1] + 1).clamp(min=1e-20)
        noise = -torch.log(-torch.log(uniform))
        return _as_scores(self._logits + noise[:, 1:] - noise[:, :1])

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        # Choice 0 ends the display. Its score is 0, and no slot after it counts.
        scores, logits = (nn.functional.pad(each, (1, 0)) for each in (actions, self._logits))
        chosen = scores.topk(self._slots, dim=1).indices
        is_chosen = nn.functional.one_hot(chosen, scores.shape[1]).float()  # by state, slot and choice
        is_taken = is_chosen.cumsum(dim=1) - is_chosen
        self._counts = 1 - is_taken[:, :, 0]
        self._log_chances = torch.log_softmax(logits[:, None] + NEVER * is_taken, dim=2)
        return (self._log_chances.gather(2, chosen[:, :, None])[:, :, 0] * self._counts).sum(dim=1)

    def entropy(self) -> torch.Tensor:
        """Of each slot's choice, given the slots before it in the last ``log_prob``: an unbiased estimate."""
        return -((self._log_chances.exp() * self._log_chances).sum(dim=2) * self._counts).sum(dim=1)

    def actions_from_params(self, logits: torch.Tensor, deterministic: bool = False) -> torch.Tensor:
        return self.proba_distribution(logits).get_actions(deterministic)

    def log_prob_from_params(self, logits: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        actions = self.actions_from_params(logits)
        return actions, self.log_prob(actions)


def _as_scores(logits: torch.Tensor) -> torch.Tensor:
    """Into (−1, 1), with their order and their signs, so that SB3 clips none into a tie."""
    return nn.functional.softsign(logits / _LOGITS_IN_A_SCORE)
