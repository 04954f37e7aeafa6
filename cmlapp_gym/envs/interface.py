"""What an agent sees and does: the spaces, and the meaning of each form of observation and action."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cmlapp_gym.errors import InputError
from cmlapp_gym.fields import checks
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.displays import rank_scores
from cmlapp_gym.kernels.model import Floats, Indices, Ints, Model, Scratch, fill_attraction, new_scratch
from cmlapp_gym.kernels.one_step import best_ranking, write_ranking
from cmlapp_gym.market.market import Market

ACTIONS = ("ranking", "scores", "prices")
OBSERVATIONS = ("downloads", "features")
REWARDS = ("sampled", "expected")

_LARGEST_ENTRY = float(np.finfo(np.float32).max)


class Interface:
    """Works on batches. The environments and trained agents share it, so they cannot drift apart."""

    def __init__(self, market: Market, action: str, observation: str) -> None:
        self.market = market
        self.action = checks.option("action", action, ACTIONS)
        self.observation = checks.option("observation", observation, OBSERVATIONS)
        self.action_width = market.capacity if action == "ranking" else market.n_products
        # A bonus of −1 on this scale puts any product at or below nothing.
        self._price_scale = float(np.abs(market.profit).max())

    def action_space(self) -> spaces.Space[Any]:
        if self.action == "ranking":
            return spaces.MultiDiscrete(np.full(self.action_width, self.market.n_products + 1))
        return spaces.Box(-1, 1, (self.action_width,), np.float32)

    def observation_space(self) -> spaces.Box:
        market = self.market
        if self.observation == "downloads":
            return spaces.Box(0, market.downloads + market.horizon, dtype=np.int64)
        return spaces.Box(0, 1, (market.n_products + 1,), np.float32)

    def observe(self, downloads: Ints, steps: Ints) -> NDArray[Any]:
        if self.observation == "downloads":
            return downloads.copy()
        features = np.empty((len(downloads), self.market.n_products + 1), np.float32)
        _fill_features(self.market.model, downloads, steps, features)
        return features

    def rankings(self, actions: NDArray[Any], downloads: Ints) -> Ints:
        """The `ranking` actions that these actions amount to. Their indices are checked by the caller."""
        if self.action == "ranking":
            if actions.dtype.kind == "f" and not ((actions == np.rint(actions)) & (np.abs(actions) < 1e15)).all():
                raise InputError("a ranking action must hold whole numbers, and no NaN")
            return actions.astype(np.int64, order="C", copy=not actions.flags.writeable)
        actions = actions.astype(np.float64, order="C")
        if not np.abs(actions).max(initial=0) <= _LARGEST_ENTRY:
            raise InputError(f"a {self.action} action must be finite, with no NaN")
        model = self.market.model
        rankings = np.empty((len(actions), self.market.capacity), np.int64)
        if self.action == "scores":
            rank_scores(model, actions, new_scratch(model), rankings)
        else:
            attraction = np.empty(self.market.n_products)
            _rank_prices(model, downloads, actions * self._price_scale, attraction, new_scratch(model), rankings)
        return rankings


@inline
def _forget(order: Indices) -> None:
    """Start each row afresh, so that its display cannot depend on the rest of the batch."""
    for product in range(len(order)):
        order[product] = product


@kernel
def _rank_prices(
    model: Model, downloads: Ints, bonus: Floats, attraction: Floats, scratch: Scratch, rankings: Ints
) -> None:
    for row in range(len(bonus)):
        fill_attraction(model, downloads[row], attraction)
        for product in range(len(model.profit)):
            scratch.reward[product] = model.conversion[product] * (model.profit[product] + bonus[row, product])
        _forget(scratch.order)
        shown, _, _ = best_ranking(model, attraction, scratch.reward, scratch, 0)
        write_ranking(scratch.order, shown, rankings[row])


@kernel
def _fill_features(model: Model, downloads: Ints, steps: Ints, features: NDArray[np.float32]) -> None:
    """Each product's √(added sales / T), then the share of the horizon that is left."""
    products = len(model.downloads)
    for row in range(len(downloads)):
        for product in range(products):
            share = (downloads[row, product] - model.downloads[product]) / model.horizon
            features[row, product] = math.sqrt(min(max(share, 0.0), 1.0))
        features[row, products] = 1.0 - steps[row] / model.horizon
