"""What an agent may go by, in each of many worlds."""

from typing import Any, NamedTuple

from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.kernels.knowledge import Knowledge


class States(NamedTuple):
    downloads: Ints  # (rows, N)
    steps: Ints  # (rows,)
    known: Knowledge | None = None  # None where the market is not drawn

    def among(self, rows: Any) -> "States":
        return States(self.downloads[rows], self.steps[rows], self.known and self.known.among(rows))
