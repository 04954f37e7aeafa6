"""What the seller knows of drawn markets, and learns from each visit. Nothing here reads the truth.

A conversion's posterior is beta, exactly. An appeal's is kept as a mean and a spread, by treating it as gamma and its
picks as Poisson, at the rate that the other products' means imply.
"""

from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.choice import denominator, weight_of
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.draws import updated_conversion
from cmlapp_gym.kernels.dynamics import BLOCK, WEIGHTS, Worlds, rows_of_slot
from cmlapp_gym.kernels.model import Model, in_stock, influence_at, with_values


class Knowledge(NamedTuple):
    """By world and product: the market's own fields, as the evidence leaves them. What is shown has no spread."""

    hidden: bool
    profit: Floats
    appeal: Floats  # the mean
    appeal_variance: Floats  # the square of its spread
    conversion: Floats  # the mean
    conversion_trials: Floats
    misses: Ints  # picks without a sale

    @property
    def arrays(self) -> list[Any]:
        _, *arrays = self
        return arrays

    def among(self, rows: Any) -> "Knowledge":
        return Knowledge(self.hidden, *(array[rows] for array in self.arrays))


class Counts(NamedTuple):
    """One world's."""

    downloads: Ints
    misses: Ints  # empty without draws


@inline
def believed_model(model: Model, known: Knowledge | None, world: int, margin: Floats) -> Model:
    """At the posterior means. ``margin`` is scratch, of N + 1 entries."""
    if known is None:
        return model
    return _with_margins(model, known.appeal[world], known.profit[world], known.conversion[world], margin)


@inline
def told_model(model: Model, known: Knowledge | None, world: int, margin: Floats) -> Model:
    """For those who do not learn: what is shown, and otherwise the stated means."""
    if known is None:
        return model
    if known.hidden:
        return _with_margins(model, model.appeal, known.profit[world], model.conversion, margin)
    return believed_model(model, known, world, margin)


@inline
def _with_margins(model: Model, appeal: Floats, profit: Floats, conversion: Floats, margin: Floats) -> Model:
    for product in range(len(profit)):
        margin[product] = conversion[product] * profit[product]
    margin[len(profit)] = 0.0
    return with_values(model, appeal, profit, conversion, margin, model.outside_weight)


@inline
def counts_of(known: Knowledge | None, world: int, downloads: Ints) -> Counts:
    if known is None:
        return Counts(downloads, downloads[:0])
    return Counts(downloads, known.misses[world])


@inline
def learn(model: Model, worlds: Worlds, known: Knowledge | None) -> None:
    """From each world's last visit. Like the dynamics, each stage is a loop over the worlds with no branch on chance.

    An appeal is taken as gamma, and its picks as Poisson at the rate that the believed denominator gives.
    """
    if known is None or not known.hidden:
        return
    for first in range(0, len(worlds.step), BLOCK):
        start = np.uint64(first)
        stop = np.uint64(min(first + BLOCK, len(worlds.step)))
        _from_exposure(model, worlds, known, start, stop)
        _from_picks(model, worlds, known, start, stop)


@kernel
def learn_from_visits(model: Model, worlds: Worlds, known: Knowledge) -> None:
    learn(model, worlds, known)


@inline
def _from_exposure(model: Model, worlds: Worlds, known: Knowledge, start: np.uint64, stop: np.uint64) -> None:
    """Being shown lowers an appeal. A gap is some product at visibility 0."""
    slots = len(model.visibility)
    last, z = np.uint32(len(model.appeal) - 1), worlds.work[WEIGHTS]
    for world in range(start, stop):
        z[world] = 0.0
    for slot, visibility in enumerate(model.visibility):
        seen_row, _ = rows_of_slot(slots, slot)
        shown, seen = worlds.shown[slot], worlds.work[seen_row]
        for world in range(start, stop):
            product = np.uint64(min(shown[world], last))
            count = _count_seen(worlds, world, product)
            seen[world] = visibility * ((shown[world] <= last) & in_stock(model, product, count))
            z[world] += weight_of(seen[world], known.appeal[world, product] + influence_at(model, count))
    for world in range(start, stop):
        z[world] = 1 / denominator(model.outside_weight, z[world])
    for slot in range(slots):
        seen_row, _ = rows_of_slot(slots, slot)
        shown, seen = worlds.shown[slot], worlds.work[seen_row]
        for world in range(start, stop):
            product = np.uint64(min(shown[world], last))
            appeal = known.appeal[world, product]
            known.appeal[world, product] = appeal / (
                1 + appeal * known.appeal_variance[world, product] * seen[world] * z[world]
            )


@inline
def _from_picks(model: Model, worlds: Worlds, known: Knowledge, start: np.uint64, stop: np.uint64) -> None:
    """A pick is owed to the appeal or to the influence. The mixture of those two cases is fitted by a gamma again."""
    for world in range(start, stop):
        product, picked = np.uint64(max(worlds.picked[world], 0)), worlds.picked[world] >= 0
        appeal, variance = known.appeal[world, product], known.appeal_variance[world, product]
        owed = picked * appeal / denominator(appeal, influence_at(model, _count_seen(worlds, world, product)))
        known.appeal[world, product] = appeal * (1 + owed * variance)
        known.appeal_variance[world, product] = (
            variance * (1 + owed * (2 - owed) * variance) / (1 + owed * variance) ** 2
        )
    for world in range(start, stop):
        product, sold = np.uint64(max(worlds.picked[world], 0)), worlds.sold[world]
        missed = (worlds.picked[world] >= 0) & ~sold
        known.misses[world, product] += missed
        known.conversion[world, product], known.conversion_trials[world, product] = updated_conversion(
            known.conversion[world, product], known.conversion_trials[world, product], 1.0 * sold, 1.0 * missed
        )


@inline
def _count_seen(worlds: Worlds, world: int, product: np.uint64) -> int:
    return worlds.downloads[world, product] - (worlds.sold[world] & (np.uint64(worlds.picked[world]) == product))
