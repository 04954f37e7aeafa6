"""The multipliers of the relaxation, and how they carry over to a finer grid."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.solvers.blocks import centres


class Prices(NamedTuple):
    """Prices by block of steps, and by band of z, the reciprocal of the choice denominator."""

    edges: Ints  # (blocks + 1,) steps
    members: Ints  # (P,) the products that have a price; the others' is 0
    bands: Floats  # (blocks, L + 1) rising from 0 to the highest z
    pick: Floats  # (blocks, L) λ
    slot: Floats  # (blocks, L, 2, K) μ at each end of the band
    product: Floats  # (blocks, P) ν

    @property
    def ends(self) -> Floats:
        """(blocks, L, 2) the value of z at each end of each band."""
        return np.stack([self.bands[:, :-1], self.bands[:, 1:]], axis=2)

    def on_blocks(self, edges: Ints) -> "Prices":
        """Interpolated between the middles of the blocks."""
        place = np.interp(centres(edges), centres(self.edges), np.arange(len(self.pick)))
        before = place.astype(np.int64)
        after = np.minimum(before + 1, len(self.pick) - 1)

        def moved(array: Floats) -> Floats:
            return (array[before].T + (array[after] - array[before]).T * (place - before)).T.copy()

        return Prices(edges, self.members, *map(moved, (self.bands, self.pick, self.slot, self.product)))

    def within(self, edges: Ints) -> "Prices":
        """The same prices, on blocks that each lie within one of the present."""
        block = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        return Prices(edges, self.members, self.bands[block], self.pick[block], self.slot[block], self.product[block])

    def on_bands(self, bands: Floats) -> "Prices":
        """Each new band takes the prices at its middle, and continues their line to its ends."""
        new = self._replace(bands=bands)
        block = np.arange(len(bands))[:, None]
        source = (new.ends.mean(axis=2)[:, :, None] > self.bands[:, None, 1:-1]).sum(axis=2)
        ends, slot = self.ends[block, source], self.slot[block, source]
        along = np.clip((new.ends - ends[..., :1]) / np.diff(ends), 0, 1)[..., None]
        return new._replace(pick=self.pick[block, source], slot=(1 - along) * slot[:, :, :1] + along * slot[:, :, 1:])

    def with_members(self, newcomers: Ints) -> "Prices":
        product = np.pad(self.product, ((0, 0), (0, len(newcomers))))
        return self._replace(members=np.append(self.members, newcomers), product=product)

    def among(self, kept: Flags) -> "Prices":
        return self._replace(members=self.members[kept], product=self.product[:, kept])
