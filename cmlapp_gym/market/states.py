"""What an agent may go by, in each of many worlds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Indices, Ints
from cmlapp_gym.kernels.dynamics import Worlds
from cmlapp_gym.kernels.knowledge import Knowledge


class LastVisit(NamedTuple):
    """Before the first, nothing was shown."""

    shown: Indices  # (rows, c) a ranking
    picked: Ints  # (rows,) a product, or −1
    sold: Flags

    @classmethod
    def of(cls, worlds: Worlds) -> "LastVisit":
        """It follows them."""
        return cls(worlds.shown.T, worlds.picked, worlds.sold)


class States(NamedTuple):
    downloads: Ints  # (rows, N)
    steps: Ints  # (rows,)
    known: Knowledge | None = None  # None where the market is not drawn
    segments: Ints | None = None  # (rows,) of the arriving customer; None unless personalised
    last: LastVisit | None = None  # only in an episode

    def among(self, rows: Any) -> "States":
        segments = None if self.segments is None else self.segments[rows]
        last = self.last and LastVisit._make(array[rows] for array in self.last)
        return States(self.downloads[rows], self.steps[rows], self.known and self.known.among(rows), segments, last)

    def of_products(self, products: Ints) -> "States":
        """With the products in this order."""
        known = self.known and self.known.among(np.ix_(np.arange(len(self.steps)), products))
        place = np.append(np.argsort(products), [len(products), -1])  # a gap and no pick stay as they are
        last = self.last and LastVisit(
            place[self.last.shown].astype(np.uint32), place[self.last.picked], self.last.sold
        )
        return States(self.downloads.take(products, 1), self.steps, known, self.segments, last)


def joined(parts: Sequence[States]) -> States:
    downloads, steps, known, segments, _ = zip(*parts, strict=True)
    arrays = zip(*(each.arrays for each in known), strict=True) if known[0] else ()
    knowledge = known[0] and Knowledge(known[0].hidden, *map(np.concatenate, arrays))
    seen = None if segments[0] is None else np.concatenate(segments)
    return States(np.concatenate(downloads), np.concatenate(steps), knowledge, seen)
