"""What an agent is, and the two kinds that run on it: compiled rules and users' own."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmlapp_agents.kernels.rules import RANDOM, Rule, decide_rows
from cmlapp_gym import InputError, Market
from cmlapp_gym.errors import brief
from cmlapp_gym.kernels.model import Ints, new_scratch, private
from cmlapp_gym.market.arguments import display_rows, numeric_array, state_rows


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


class RuleAgent(Agent):
    """A built-in agent. Its episodes run in compiled code."""

    def __init__(self, name: str, market: Market, rule: Rule, seed: int = 0) -> None:
        super().__init__(name, market)
        self.rule = rule
        self.deterministic = rule.kind != RANDOM
        self._generator = np.random.default_rng(seed)

    def rankings(self, counts: Ints, steps: Ints) -> Ints:
        market, model = self.market, self.market.model
        stream = np.uint64(0) if self.deterministic else self._generator.integers(2**64, dtype=np.uint64)
        ranking = private(market.capacity, np.uint32)
        ranking[:] = market.n_products
        out = np.empty((len(counts), market.capacity), np.int64)
        decide_rows(
            model, self.rule, counts, steps, stream, private(market.n_products), new_scratch(model), ranking, out
        )
        return out


class OwnAgent(Agent):
    """A user's function of (downloads, step), or an object with such an ``act`` method.

    It gets one state at a time unless it has ``batched = True``: a function written for one state often
    takes a batch without complaint, and answers wrongly.
    """

    def __init__(self, policy: Any, market: Market) -> None:
        super().__init__(getattr(policy, "name", None) or getattr(policy, "__name__", type(policy).__name__), market)
        self._act: Callable[[Ints, int], Any] = getattr(policy, "act", policy)
        if not callable(self._act) or isinstance(policy, type):
            raise InputError(f"an agent is a name, a folder, a function or an object with act(); not {brief(policy)}")
        self.batched = bool(getattr(policy, "batched", False))
        self.deterministic = bool(getattr(policy, "deterministic", True))

    def rankings(self, counts: Ints, steps: Ints) -> Ints:
        market = self.market
        if self.batched:
            rankings = np.empty((len(counts), market.capacity), np.int64)
            for step in np.unique(steps).tolist():
                rows = np.flatnonzero(steps == step)
                rankings[rows] = display_rows(market, self._act(counts[rows], step), len(rows))
            return rankings
        actions = np.full((len(counts), market.capacity), float(market.n_products))
        for action, row, step in zip(actions, counts.copy(), steps.tolist(), strict=True):
            ranking = numeric_array("the agent's ranking", self._act(row, step))
            if ranking.ndim != 1 or len(ranking) > market.capacity:
                raise InputError(
                    f"the agent's ranking has shape {ranking.shape}, but there are {market.capacity} slots"
                )
            action[: len(ranking)] = ranking
        return display_rows(market, actions, len(counts))


def require_same_shape(name: str, own: Market, other: Market) -> None:
    if (own.n_products, own.capacity) != (other.n_products, other.capacity):
        raise InputError(
            f"{name} was made for {own.n_products:,} products and {own.capacity:,} slots, "
            f"but this market has {other.n_products:,} products and {other.capacity:,} slots"
        )


def matching_products(own: Market, other: Market) -> Ints:
    """The index in ``other`` of each of our products: by name if both have the same names, else in order."""
    if set(own.name) != set(other.name):
        return np.arange(own.n_products)
    index = {name: number for number, name in enumerate(other.name)}
    return np.array([index[name] for name in own.name])
