"""A strategy is a built-in agent as a NamedTuple of data, with a method that ``act`` and rollouts both compile."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from cmlapp_gym.kernels.allowed import write_ranking
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.arrivals import segment_model
from cmlapp_gym.kernels.compiler import by_record, inline
from cmlapp_gym.kernels.house_rules import free_slot
from cmlapp_gym.kernels.model import Model, Scratch, in_stock
from cmlapp_gym.kernels.one_for_all import best_for_all, set_counts
from cmlapp_gym.kernels.one_step import best_ranking


class View(NamedTuple):
    """What the seller knows of one world."""

    downloads: Ints  # (N,)
    attraction: Floats  # (N + 1,) as told. With draws it is the strategy's own copy
    step: int
    stream: np.uint64  # for a strategy that draws random numbers
    known: Any  # with draws, the Knowledge of all worlds; else None
    world: int
    segment: int  # the arriving customer's, whose values the model then has; 0 where it is not seen
    rules: Any  # the shop's HouseRules at these counts, or None
    mixture: Any  # where segments share a display, a Mixture; else None


class Strategy(Protocol):
    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        """Replace the world's last display in ``ranking``. Return the step up to which it holds if nothing sells.

        ``model`` has the values that the seller is told.
        """


@by_record
def decide(strategy: Strategy, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
    return strategy.decide(model, view, scratch, ranking)


class Rewarding(Protocol):
    """A strategy that plays the one-step optimum under rewards of its own."""

    def fill_rewards(self, model: Model, view: View, reward: Floats) -> int:
        """Of a pick of each product, for one kind of customer. Return what ``decide`` does."""


@by_record
def fill_rewards(strategy: Rewarding, model: Model, view: View, reward: Floats) -> int:
    return strategy.fill_rewards(model, view, reward)


class ForAll(NamedTuple):
    """Such a strategy, where one display must serve every segment."""

    strategy: Rewarding

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        mixture, due = view.mixture, 0
        set_counts(model, mixture, view.downloads)
        for segment, reward in enumerate(mixture.reward):
            due = fill_rewards(self.strategy, segment_model(model, mixture.segments, segment), view, reward)
        best_for_all(model, view.rules, mixture, scratch, ranking)
        return due


@inline
def show_best(model: Model, view: View, reward: Floats, scratch: Scratch, ranking: Indices) -> None:
    """The one-step optimum under these rewards, searched from the display in ``ranking``."""
    shown = len(ranking)
    while shown > 0 and ranking[shown - 1] == len(model.appeal):
        shown -= 1
    shown, _, _ = best_ranking(model, view.rules, view.attraction, reward, scratch, shown)
    write_ranking(scratch.order, shown, ranking)


@inline
def fill_up(model: Model, view: View, ranking: Indices, slot: int) -> None:
    """Where the free slots from this one on must be filled, only sold-out products are left to do it."""
    if model.allowed.exactly and slot < len(ranking):
        for product, count in enumerate(view.downloads):
            if slot < len(ranking) and not in_stock(model, product, count):
                ranking[slot], slot = product, free_slot(view.rules, slot + 1)


@inline
def block_at(edges: Ints, step: int) -> int:
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if edges[middle] <= step:
            low = middle
        else:
            high = middle
    return low
