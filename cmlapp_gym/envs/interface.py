"""What an agent sees and does: the spaces, and the meaning of each form of observation and action."""

import math
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cmlapp_gym import checks
from cmlapp_gym.envs.actions import ACTIONS
from cmlapp_gym.envs.product_rows import COLUMNS, product_rows, rows_space
from cmlapp_gym.errors import InputError, InputWarning
from cmlapp_gym.kernels.arrays import Flags, Ints
from cmlapp_gym.kernels.compiler import step_kernel
from cmlapp_gym.kernels.model import Model, share_sold
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States

OBSERVATIONS = ("downloads", "features", "products", "last-visit")
REWARDS = ("sampled", "expected")
FORMS_OF_A_SPACE, SCALE_OF_A_SPACE = "cmlapp_forms", "cmlapp_reward_scale"  # saved models have these attributes


class Interface:
    """Works on batches. The environments and the agents that trained in them share it, so they cannot drift apart."""

    def __init__(self, market: Market, action: str, observation: str) -> None:
        self.market = market
        self.action = checks.option("action", action, ACTIONS)
        self.observation = checks.option("observation", observation, OBSERVATIONS)
        self.form = ACTIONS[action](market)
        by_product = 3 if observation == "last-visit" else 1
        self._features = by_product * market.n_products + 1 + len(market.segments) * market.personalised

    def action_space(self) -> spaces.Space[Any]:
        """`scores` and `prices` have equal spaces. So it carries the forms, and a model that is saved with it tells."""
        space = self.form.space()
        setattr(space, FORMS_OF_A_SPACE, (self.action, self.observation))
        return space

    def observation_space(self) -> spaces.Box:
        market = self.market
        if self.observation == "downloads":
            return spaces.Box(0, market.downloads + market.horizon, dtype=np.int64)
        if self.observation == "products":
            return rows_space(market.n_products)
        return spaces.Box(0, 1, (self._features,), np.float32)

    def observe(self, states: States) -> NDArray[Any]:
        if self.observation == "downloads":
            return states.downloads.copy()
        if self.observation == "products":
            return product_rows(self.market, states)
        if self.observation == "last-visit":
            return _last_visit(self.market, states)
        features = np.empty((len(states.steps), self._features), np.float32)
        _fill_features(self.market.model, states.downloads, states.steps, states.segments, features)
        return features

    def could_observe(self, observations: NDArray[Any]) -> bool:
        """Whether these rows could be states of this market, in this form."""
        if self.observation == "downloads":
            return bool(((observations >= 0) & (observations % 1 == 0)).all())
        if self.observation == "products":
            rows = observations.reshape(len(observations), -1, COLUMNS)
            space = rows_space(self.market.n_products)
            return bool(((rows >= space.low[0]) & (rows <= space.high[0])).all())
        if self.observation == "last-visit":
            happened = observations[:, self.market.n_products : 3 * self.market.n_products]
            return bool(((observations >= 0) & (observations <= 1)).all() and np.isin(happened, (0, 1)).all())
        observations = observations[:, : self.market.n_products + 1]
        sales = observations[:, :-1].astype(float) ** 2
        elapsed = 1 - observations[:, -1:].astype(float)
        horizon = self.market.horizon
        counts = np.hstack([sales * np.minimum(self.market.stock, horizon), elapsed * horizon])
        whole = np.abs(counts - counts.round()) <= 1e-6 * horizon
        in_time = counts[:, :-1].sum(axis=1) <= counts[:, -1] + 1e-5 * horizon
        return bool((whole & (observations >= 0) & (observations <= 1)).all() and in_time.all())

    def masks(self, downloads: Ints) -> Flags:
        """For each row, the flat mask of the actions that keep the rules, and show nothing sold out."""
        return self.form.masks(downloads)

    def actions_for(self, rankings: Ints, states: States) -> NDArray[Any]:
        """The actions that lead to these tidy rankings, or as near as this form can come."""
        actions = self.form.actions(rankings, states)
        if (self.form.rankings(actions, states) != rankings).any():
            advice = "Only ranking and index reach every display, such as one with a gap."
            warnings.warn(f"this {self.action} action only comes near the display. {advice}", InputWarning, 3)
        return actions


def _last_visit(market: Market, states: States) -> NDArray[np.float32]:
    """By product: its slot's visibility against the best one's, whether it was picked, and whether it was bought.

    Then the share of time left, and under `personalised` the next customer's segment, one-hot.
    """
    rows, products, visibility = len(states.steps), market.n_products, market.model.visibility
    visit = np.zeros((rows, 3, products + 1), np.float32)  # the last column takes gaps, and no pick
    if states.last:
        each, (shown, picked, sold) = np.arange(rows), states.last
        visit[each[:, None], 0, shown] = visibility / (visibility[0] or 1)
        visit[each, 1, picked], visit[each, 2, picked] = 1, sold
    elif states.steps.any():
        raise InputError("a policy on last-visit needs the last visit, which only an episode has. Use act_in.")
    seen = [] if states.segments is None else [np.eye(len(market.segments))[states.segments]]
    time_left = 1 - states.steps / market.horizon
    return np.column_stack([visit[..., :-1].reshape(rows, -1), time_left, *seen]).astype(np.float32)


@step_kernel
def _fill_features(
    model: Model, downloads: Ints, steps: Ints, segments: Ints | None, features: NDArray[np.float32]
) -> None:
    """Each product's √(added sales / the most that it can sell), the share of the horizon left, a one-hot segment."""
    products = len(model.downloads)
    for row in range(len(downloads)):
        for product in range(products):
            features[row, product] = math.sqrt(share_sold(model, product, downloads[row, product]))
        features[row, products] = 1.0 - steps[row] / model.horizon
        if segments is not None:
            for segment in range(features.shape[1] - products - 1):
                features[row, products + 1 + segment] = segment == segments[row]
