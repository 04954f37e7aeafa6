"""Where Stable-Baselines3's ``predict`` shares its random numbers among the rows of a batch.

Episodes that are played side by side must be independent, or their mean is wrong and its standard error far too small.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cmlapp_agents.policies.chances import Array, has_sb3s_predict
from cmlapp_gym.kernels.arrays import Ints

_SHARED_NOISE = ("weights_dist", "exploration_mat", "exploration_matrices")


def epsilon_greedy_chances(model: Any) -> Callable[[Array], Array] | None:
    """Like ``action_chances``, for DQN and QRDQN, which would toss one coin for the whole batch. None for any other."""
    if getattr(model, "exploration_rate", None) is None or not has_sb3s_predict(model):
        return None

    def chances(observations: Array) -> Array:
        epsilon, actions = model.exploration_rate, model.action_space.n
        greedy = model.predict(observations, deterministic=True)[0]
        return epsilon / actions + (1 - epsilon) * (greedy[:, None] == np.arange(actions))

    return chances


class NoiseByEpisode:
    """Under gSDE: a matrix of noise for each episode, drawn at its start, and again after ``sde_sample_freq`` steps."""

    def __init__(self, model: Any) -> None:
        self._network, self._every = _sampling_network(model), getattr(model, "sde_sample_freq", None) or -1
        self._matrices: Any = None

    @staticmethod
    def is_needed_by(model: Any) -> bool:
        return bool(getattr(_sampling_network(model), "use_sde", False))

    @contextmanager
    def at(self, steps: Ints) -> Iterator[None]:
        """The model gets its own noise back afterwards, since it may be in training."""
        import torch

        distribution = self._network.action_dist
        own = {name: getattr(distribution, name) for name in _SHARED_NOISE}
        is_due = steps % self._every == 0 if self._every > 0 else steps == 0
        is_new_batch = self._matrices is None or len(self._matrices) != len(steps)
        try:
            if is_new_batch or is_due.any():
                with torch.no_grad():
                    self._network.reset_noise(len(steps))
                drawn = distribution.exploration_matrices
                due = torch.as_tensor(is_due, device=drawn.device)[:, None, None]
                self._matrices = drawn if is_new_batch else torch.where(due, drawn, self._matrices)
            distribution.exploration_matrices, distribution.exploration_mat = self._matrices, self._matrices[0]
            yield
        finally:
            vars(distribution).update(own)


def _sampling_network(model: Any) -> Any:
    policy = getattr(model, "policy", model)
    return getattr(policy, "actor", policy)
