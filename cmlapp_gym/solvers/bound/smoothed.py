"""The bound with soft maxima on a coarse grid, and its gradient in the prices."""

from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.kernels.compiler import fixed_types
from cmlapp_gym.runtime.threads import Threads, spans
from cmlapp_gym.runtime.work import OFFER, SECOND
from cmlapp_gym.solvers.blocks import centres
from cmlapp_gym.solvers.bound.prices import Prices
from cmlapp_gym.solvers.bound.recursion import Grid, Tolls
from cmlapp_gym.solvers.bound.relaxation import Relaxation
from cmlapp_gym.solvers.bound.soft_recursion import Choices, add_gradient, soften

_WORK_IN_A_PIECE = 0.0005 * SECOND  # enough to repay waking a thread


class Evaluation(NamedTuple):
    value: float
    gradient: Prices
    mean_z: Floats  # (S, blocks) as the top slot sees it
    shown: Floats  # (P,) each member's expected sum of z while on the shelf


class Smoothed:
    """For the members, blocks and bands of ``layout``, with the counts in the bins of ``count_edges``."""

    def __init__(
        self, relaxation: Relaxation, layout: Prices, count_edges: Ints, temperature: float, threads: Threads
    ) -> None:
        self._relaxation, self._temperature, self._threads = relaxation, temperature, threads
        self._soften_one, self._add_gradient = fixed_types(soften), fixed_types(add_gradient)  # for thousands of calls
        self.products = relaxation.middles(layout.members, count_edges)
        lengths, bins = np.diff(layout.edges).astype(float), len(count_edges) - 1
        # A single step crosses at most one bin, but a longer block spreads the counts past those that can be had.
        spread = np.searchsorted(count_edges, 2 * layout.edges[1:] + 8)
        reach = np.minimum(np.where(np.maximum.accumulate(lengths) > 1, spread, layout.edges[1:]), bins)
        self._grid = Grid(lengths, centres(count_edges).round().astype(np.int64), reach)
        self._offers = int(np.minimum(reach, self.products.bins.max(initial=1)).sum()) * layout.offers
        self.work = len(layout.members) * self._offers * OFFER
        self._pieces = list(spans(len(layout.members), max(1, int(_WORK_IN_A_PIECE // (self._offers * OFFER)))))

    def evaluate(self, prices: Prices) -> Evaluation:
        relaxation = self._relaxation
        tolls = relaxation.tolls(prices)
        to_come, by_income = relaxation.income(prices, 2 * self._temperature)
        by_product = np.zeros_like(tolls.product)

        def solve(piece: range) -> tuple[Any, ...]:
            value, choices = self._scratch()
            work = np.empty((2, len(self._grid.counts) + 1))
            pick, base, slope = map(np.zeros_like, (tolls.pick, tolls.base, tolls.slope))
            total, slopes = 0.0, Tolls(tolls.bands, pick, base, slope, by_product)
            for index in piece:
                total += self._soften(tolls, index, value, choices)
                self._add_gradient(
                    relaxation.shelf, relaxation.shares, self.products, self._grid, index, choices, work, slopes
                )
            return total, pick, base, slope

        parts = zip(*self._threads.map(solve, self._pieces), strict=True)
        gains, by_pick, by_base, by_slope = (np.sum(part, axis=0) for part in parts)
        z = prices.ends
        by_high_end = (by_slope - by_base * z[..., :1]) / np.diff(z)
        gradient = prices._replace(
            pick=by_pick + (by_income * relaxation.picking(z)).sum(axis=-1),
            slot=np.stack([by_base - by_high_end, by_high_end], axis=-2) + by_income[..., None] * relaxation.slots,
            product=by_product.swapaxes(1, 2) + (by_income * z).sum(axis=(2, 3))[..., None],
        )
        mean_z = -by_slope[..., 0].sum(axis=-1) / (relaxation.slots[0] * np.maximum(by_income.sum(axis=(2, 3)), 1e-12))
        return Evaluation(to_come[0] + gains, gradient, mean_z, -by_product.sum(axis=(0, 2)))

    def values(self, prices: Prices, blocks: slice = slice(None)) -> Floats:
        """(P, edges of the blocks, bins) what each product can still gain."""
        tolls = self._relaxation.tolls(prices)

        def solve(piece: range) -> list[Floats]:
            value, choices = self._scratch()
            rows = []
            for index in piece:
                value[:] = 0.0  # a product with few bins leaves the rest as they are
                self._soften(tolls, index, value, choices)
                rows.append(value[blocks, :-1].copy())
            return rows

        return np.concatenate(list(self._threads.map(solve, self._pieces)))

    def _soften(self, tolls: Tolls, index: int, value: Floats, choices: Choices) -> float:
        shelf, shares = self._relaxation.shelf, self._relaxation.shares
        return self._soften_one(
            shelf, shares, self.products, tolls, self._grid, self._temperature, index, value, choices
        )

    def _scratch(self) -> tuple[Floats, Choices]:
        blocks, bins, offers = len(self._grid.lengths), len(self._grid.counts), self._offers
        states = len(self._relaxation.shares), blocks, bins
        ends = np.empty((*states, 2), np.int64)
        choices = Choices(ends, np.empty(offers, np.int64), np.empty(offers), np.empty(offers), np.empty(states))
        return np.zeros((blocks + 1, bins + 1)), choices
