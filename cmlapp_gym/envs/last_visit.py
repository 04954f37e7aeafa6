"""The observation `last-visit`: what one customer did, and no count or posterior. An agent must remember the rest."""

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.errors import InputError
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States


def last_visit(market: Market, states: States) -> NDArray[np.float32]:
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
