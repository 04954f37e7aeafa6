"""Where each block of a fit's parameters lies in their vector."""

from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Ints


class Layout(NamedTuple):
    """The blocks, of which the first five hold logarithms:

    appeal: of each product, now; segment after segment.
    past: the earlier appeals of products that changed.
    visibility: of each position.
    demand: of each period. It multiplies all weights but the outside one.
    keenness: likewise, of each segment.
    effects: of each attribute on the logarithm of an appeal.
    influence: a strength s and an exponent, for f(d) = unit·(eˢ − 1)·(d / typical_count)^exponent. So f reaches 0
        exactly, spans many magnitudes, and hardly trades off against the exponent.
    """

    products: int
    positions: Ints  # those on the screen that the log uses, rising
    outside_weight: float
    typical_count: float
    unit: float
    periods: int = 0
    past_eras: int = 0
    attributes: int = 0
    segments: int = 1

    @property
    def appeal(self) -> slice:
        return slice(0, self.segments * self.products)

    @property
    def past(self) -> slice:
        return _after(self.appeal, self.past_eras)

    @property
    def visibility(self) -> slice:
        return _after(self.past, len(self.positions))

    @property
    def demand(self) -> slice:
        return _after(self.visibility, self.periods)

    @property
    def keenness(self) -> slice:
        return _after(self.demand, self.segments if self.segments > 1 else 0)

    @property
    def effects(self) -> slice:
        return _after(self.keenness, self.attributes)

    @property
    def influence(self) -> slice:
        return _after(self.effects, 2)

    @property
    def exponent(self) -> int:
        return self.influence.stop - 1

    def appeals(self, vector: np.ndarray) -> np.ndarray:
        """That block, with a row for each segment."""
        return vector[self.appeal].reshape(self.segments, self.products, *vector.shape[1:])

    def vector(self, rest: Any, **blocks: Any) -> np.ndarray:
        """From the values of some blocks, and one for all the rest."""
        vector = np.full(self.influence.stop, rest)
        for name, values in blocks.items():
            vector[getattr(self, name)] = values
        return vector

    def power(self, parameters: Floats) -> tuple[float, float]:
        """The strength and the exponent, as a market has them."""
        strength, exponent = parameters[self.influence]
        return float(self.unit * np.expm1(strength) / self.typical_count**exponent), exponent

    def strength_slopes(self, parameters: Floats) -> Floats:
        """The derivatives of that strength by the influence's block."""
        strength, exponent = parameters[self.influence]
        by_strength = self.unit * np.exp(strength) / self.typical_count**exponent
        return np.array([by_strength, -self.power(parameters)[0] * np.log(self.typical_count)])


def _after(block: slice, size: int) -> slice:
    return slice(block.stop, block.stop + size)
