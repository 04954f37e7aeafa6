"""What an agent is."""

import numpy as np
from numpy.typing import ArrayLike

from cmlapp_gym import Market
from cmlapp_gym.kernels.model import Ints
from cmlapp_gym.market.arguments import state_rows


class Agent:
    """A policy for one market. ``make_agent`` returns these."""

    deterministic = True

    def __init__(self, name: str, market: Market) -> None:
        self.name, self.market = name, market

    def act(self, downloads: ArrayLike, step: ArrayLike) -> Ints:
        """The `ranking` action at these counts after ``step`` customers; or a row of them for a batch."""
        counts, steps, single = state_rows(self.market, downloads, step)
        rankings = self.rankings(counts, steps)
        return rankings[0] if single else rankings

    def rankings(self, counts: Ints, steps: Ints) -> Ints:
        """Tidy rankings for rows of checked states."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<Agent {self.name!r} for {self.market!r}>"


def matching_products(own: Market, other: Market) -> Ints:
    """The index in ``other`` of each of our products: by name if both have the same names, else in order."""
    if set(own.name) != set(other.name):
        return np.arange(own.n_products)
    index = {name: number for number, name in enumerate(other.name)}
    return np.array([index[name] for name in own.name])
