"""Markets that are drawn anew for each episode: each world's true appeals, profits and conversions."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Model, with_values
from cmlapp_gym.kernels.streams import STRIDE, Streams, beta, branch, log_normal, scramble


class Spreads(NamedTuple):
    """By product; 0, or inf for the trials, where a draw could change nothing."""

    appeal: Floats
    trials: Floats
    profit: Floats

    @property
    def on_customers(self) -> bool:
        """Whether an appeal or a conversion has one, which only customers could tell."""
        return bool(self.appeal.any() or np.isfinite(self.trials).any())


class Truth(NamedTuple):
    appeal: Floats  # (worlds, N)
    profit: Floats
    conversion: Floats
    margin: Floats  # (worlds, N + 1)


def new_truth(worlds: int, products: int) -> Truth:
    appeal, profit, conversion = np.zeros((3, worlds, products))
    return Truth(appeal=appeal, profit=profit, conversion=conversion, margin=np.zeros((worlds, products + 1)))


@inline
def true_model(model: Model, truth: Truth | None, world: int | np.uint64) -> Model:
    """Kernels compile apart for None, so a market that is not drawn pays nothing for those that are."""
    if truth is None:
        return model
    return with_values(
        model,
        truth.appeal[world],
        truth.profit[world],
        truth.conversion[world],
        truth.margin[world],
        model.outside_weight,
    )


@inline
def updated_conversion(mean: float, trials: float, sales: float, misses: float) -> tuple[float, float]:
    """A beta distribution's mean and trials after more picks. Uncompiled, it also takes arrays."""
    return mean + (sales - mean * (sales + misses)) / (trials + sales + misses), trials + sales + misses


def first_draws(model: Model, spreads: Spreads, streams: Streams) -> Truth:
    """The first market of each stream."""
    worlds, products = len(streams), len(model.appeal)
    truth, none = new_truth(worlds, products), np.zeros((worlds, products), np.int64)
    draw_markets(model, spreads, streams.copy(), none, none, np.arange(worlds), truth)
    return truth


@kernel
def draw_markets(
    model: Model, spreads: Spreads, streams: Streams, sales: Ints, misses: Ints, worlds: Ints, truth: Truth
) -> None:
    """Draw the next market of these worlds, given their rows of ``sales`` and ``misses``.

    Each value has random numbers of its own, so it stays the same whichever others are drawn.
    """
    for row, world in enumerate(worlds):
        streams[world] += STRIDE
        key = scramble(scramble(streams[world]) + STRIDE)  # apart from the customers, whose counter starts alike
        for product in range(len(model.appeal)):
            appeal = log_normal(branch(key, 3 * product), model.appeal[product], spreads.appeal[product])
            profit = log_normal(branch(key, 3 * product + 1), model.profit[product], spreads.profit[product])
            mean, trials = updated_conversion(
                model.conversion[product], spreads.trials[product], sales[row, product], misses[row, product]
            )
            conversion = beta(branch(key, 3 * product + 2), mean, trials)
            truth.appeal[world, product] = _within(appeal, 1e100)
            truth.profit[world, product] = _within(profit, 1e50)
            truth.conversion[world, product] = _within(conversion, 1e50)
            truth.margin[world, product] = truth.conversion[world, product] * truth.profit[world, product]


@inline
def _within(value: float, largest: float) -> float:
    """A market's limits hold for its draws too."""
    return 0.0 if abs(value) < 1 / largest else max(-largest, min(value, largest))
