"""Adam in the axes along which the gradients vary, which is known as SOAP.

The features of a market go together closely, and Adam alone is slow to tell them apart.
"""

import torch

_DECAY_OF_MEAN, _DECAY_OF_SQUARES, _DECAY_OF_COVARIANCES = 0.9, 0.99, 0.985
_STEPS_BETWEEN_TURNS = 40
_EARLY_TURNS = (1, 4, 10, 20)


class RotatedAdam:
    """For one array of weights. Each of its dimensions has its own axes."""

    def __init__(self, weights: torch.Tensor) -> None:
        self._weights, self._steps = weights, 0
        self._mean, self._squares = torch.zeros_like(weights), torch.zeros_like(weights)  # along the axes
        sizes = dict(enumerate(weights.shape)) if weights.ndim > 1 else {}
        self._covariances = {dim: weights.new_zeros(size, size) for dim, size in sizes.items()}
        self._axes = {dim: torch.eye(size, dtype=weights.dtype, device=weights.device) for dim, size in sizes.items()}

    @torch.no_grad()
    def step(self, gradient: torch.Tensor, rate: float) -> None:
        self._steps += 1
        for dim, covariance in self._covariances.items():
            rows = gradient.movedim(dim, 0).flatten(1)
            covariance.addmm_(rows, rows.T, beta=_DECAY_OF_COVARIANCES)
        if self._steps in _EARLY_TURNS or self._steps % _STEPS_BETWEEN_TURNS == 0:
            self._turn()

        for dim, axes in self._axes.items():
            gradient = _along(dim, gradient, axes)
        self._mean.lerp_(gradient, 1 - _DECAY_OF_MEAN)
        self._squares.lerp_(gradient.square(), 1 - _DECAY_OF_SQUARES)
        move = self._mean / (self._squares.sqrt() + 1e-12)
        for dim, axes in self._axes.items():
            move = _along(dim, move, axes.T)
        from_the_start = (1 - _DECAY_OF_SQUARES**self._steps) ** 0.5 / (1 - _DECAY_OF_MEAN**self._steps)
        self._weights.add_(move, alpha=-rate * from_the_start)

    def _turn(self) -> None:
        for dim, covariance in self._covariances.items():
            axes = torch.linalg.eigh(covariance.double()).eigenvectors.float()
            turn, self._axes[dim] = self._axes[dim].T @ axes, axes
            self._mean, self._squares = _along(dim, self._mean, turn), _along(dim, self._squares, turn.square())


def _along(dim: int, array: torch.Tensor, matrix: torch.Tensor) -> torch.Tensor:
    return (array.movedim(dim, -1) @ matrix).movedim(-1, dim)
