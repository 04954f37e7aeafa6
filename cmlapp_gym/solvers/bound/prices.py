"""The multipliers of the relaxation, and how they carry over to a finer grid."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.solvers.blocks import centres


class Prices(NamedTuple):
    """Prices by segment, by block of steps, and by band of z, the reciprocal of the choice denominator."""

    edges: Ints  # (blocks + 1,) steps
    members: Ints  # (P,) the products that have a price; the others' is 0
    bands: Floats  # (S, blocks, L + 1) rising from 0 to the highest z
    pick: Floats  # (S, blocks, L) λ
    slot: Floats  # (S, blocks, L, 2, K) μ at each end of the band
    product: Floats  # (S, blocks, P) ν

    @property
    def ends(self) -> Floats:
        """(S, blocks, L, 2) the value of z at each end of each band."""
        return np.stack([self.bands[..., :-1], self.bands[..., 1:]], axis=-1)

    @property
    def offers(self) -> int:
        """In one state, to all segments together."""
        return self.slot[:, 0].size

    def on_blocks(self, edges: Ints) -> "Prices":
        """Interpolated between the middles of the blocks."""
        last = len(self.edges) - 2
        place = np.interp(centres(edges), centres(self.edges), np.arange(last + 1))
        before = place.astype(np.int64)
        after = np.minimum(before + 1, last)

        def moved(array: Floats) -> Floats:
            along = (place - before).reshape(-1, *[1] * (array.ndim - 2))
            return array.take(before, 1) + (array.take(after, 1) - array.take(before, 1)) * along

        return Prices(edges, self.members, *map(moved, (self.bands, self.pick, self.slot, self.product)))

    def within(self, edges: Ints) -> "Prices":
        """The same prices, on blocks that each lie within one of the present."""
        block = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        kept = (array.take(block, 1) for array in (self.bands, self.pick, self.slot, self.product))
        return Prices(edges, self.members, *kept)

    def on_bands(self, bands: Floats) -> "Prices":
        """Each new band takes the prices at its middle, and continues their line to its ends."""
        new = self._replace(bands=bands)
        segment, block = np.indices(bands.shape[:2])[..., None]
        source = segment, block, (new.ends.mean(axis=-1)[..., None] > self.bands[:, :, None, 1:-1]).sum(axis=-1)
        ends, slot = self.ends[source], self.slot[source]
        along = np.clip((new.ends - ends[..., :1]) / np.diff(ends), 0, 1)[..., None]
        return new._replace(pick=self.pick[source], slot=(1 - along) * slot[..., :1, :] + along * slot[..., 1:, :])

    def with_members(self, newcomers: Ints) -> "Prices":
        product = np.pad(self.product, ((0, 0), (0, 0), (0, len(newcomers))))
        return self._replace(members=np.append(self.members, newcomers), product=product)

    def among(self, kept: Flags) -> "Prices":
        return self._replace(members=self.members[kept], product=self.product[..., kept])
