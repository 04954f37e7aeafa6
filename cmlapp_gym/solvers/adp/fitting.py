"""Fit the network to its own policy's backups, in rounds: play on for some steps, and then learn from those alone.

Older examples would only do harm, since their targets rest on older values.
"""

import math

import numpy as np
import torch
from torch.nn.functional import hardswish

from cmlapp_gym.errors import DivergenceError
from cmlapp_gym.runtime.progress import Advance
from cmlapp_gym.runtime.threads import one_torch_thread
from cmlapp_gym.solvers.adp.exploring import Examples, Explorers
from cmlapp_gym.solvers.adp.network import FEATURES, OUTPUTS, Network
from cmlapp_gym.solvers.adp.optimiser import RotatedAdam

_FEWEST_STEPS_IN_A_ROUND, _MOST_ROUNDS_IN_AN_EPISODE = 25, 8
_UPDATES_IN_A_ROUND, _BATCH = 24, 512
_FIRST_RATE = 0.012  # which falls to 0 along a cosine
_WORST_LOSS = 1e6  # where the targets' mean square is 1
_RUNAWAY = 10  # times what every customer would bring by buying the dearest product


def fit(network: Network, rounds: int, rng: np.random.Generator, advance: Advance) -> None:
    """Change its weights in place. ``advance`` is told of each round."""
    horizon = network.market.horizon
    steps = min(horizon, max(_FEWEST_STEPS_IN_A_ROUND, horizon // _MOST_ROUNDS_IN_AN_EPISODE))
    with one_torch_thread(), torch.inference_mode(False), torch.enable_grad():
        explorers, learner = Explorers(network, rng), _Learner(network, rng)
        for number in range(rounds):
            learner.learn(explorers.examples(steps), rate=_FIRST_RATE * (1 + math.cos(math.pi * number / rounds)) / 2)
            advance(1)


def outputs_of(features: torch.Tensor, weights: list[torch.Tensor]) -> torch.Tensor:
    """What the network's kernel computes, from (rows, N + 1, FEATURES)."""
    first, second, second_bias, last, last_bias = weights
    hidden = hardswish(features.flatten(1) @ first.flatten(0, 1))
    outputs = torch.addmm(last_bias, hardswish(torch.addmm(second_bias, hidden, second)), last)
    return (outputs * features[:, -1, :OUTPUTS]).sum(dim=1)


class _Learner:
    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        self._network, self._rng = network, rng
        self._weights = [torch.from_numpy(array).requires_grad_() for array in network.weights]  # the same memory
        self._optimisers = list(map(RotatedAdam, self._weights))

    def learn(self, examples: Examples, rate: float) -> None:
        """By least squares."""
        self._rescale(math.sqrt(np.mean(examples.targets**2)))
        targets = torch.from_numpy(examples.targets / self._network.unit).float()
        sources, counts, _ = self._network.features.shape
        table = torch.from_numpy(self._network.features).view(-1, FEATURES)
        places = torch.from_numpy(examples.inputs + counts * np.arange(sources))

        for rows in torch.from_numpy(self._rng.integers(len(targets), size=(_UPDATES_IN_A_ROUND, _BATCH))):
            features = table.index_select(0, places[rows].view(-1)).view(_BATCH, sources, FEATURES)
            loss = (outputs_of(features, self._weights) - targets[rows]).square().mean()
            if not loss.item() < _WORST_LOSS:
                raise _diverged()
            for optimiser, gradient in zip(self._optimisers, torch.autograd.grad(loss, self._weights), strict=True):
                optimiser.step(gradient, rate)

    def _rescale(self, size: float) -> None:
        """Make the targets' usual size the unit, so that one rate suits every market. No value changes."""
        network, market = self._network, self._network.market
        if not size <= _RUNAWAY * market.horizon * np.abs(market.profit).max():
            raise _diverged()
        if size > 0:
            for array in (network.weights.last, network.weights.last_bias):
                array *= network.unit / size
            network.unit = size


def _diverged() -> DivergenceError:
    return DivergenceError(
        "the fit diverged: its values grew past any that this market allows. Try another seed, or another effort."
    )
