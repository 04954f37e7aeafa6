"""Policies that tell their chances, and the same as brute force takes them."""

import itertools
from functools import cache

import numpy as np

from cmlapp_gym import MarketEnv


class Softmax:
    """On the observation `downloads`, in any form of action but `prices`."""

    def __init__(self, market, action, seed):
        self.market, self.action, rng = market, action, np.random.default_rng(seed)
        self.listed = rng.uniform(-1, 1, (3, market.n_products))
        self.shape = {
            "index": (MarketEnv(market, action="index").action_space.n,),
            "ranking": (market.capacity, market.n_products + 1),
            "scores": (3,),
        }[action]
        self.weights = rng.normal(0, 2, (market.n_products + 1, np.prod(self.shape)))

    def action_chances(self, downloads):
        odds = np.exp(2 * np.sin((downloads - self.market.downloads) @ self.weights[1:] + self.weights[0]))
        odds = odds.reshape(-1, *self.shape)
        chances = odds / odds.sum(axis=-1, keepdims=True)
        return (self.listed, chances) if self.action == "scores" else chances


def shown_by(market, form):
    """A function from an action and the counts to the display that an environment then shows."""
    env = MarketEnv(market, action=form)

    @cache
    def shown(action, downloads):
        env.reset(options={"downloads": downloads, "step": market.horizon - 1})
        env.step(np.array(action))
        return tuple(env.simulator.worlds.shown[:, 0].tolist())

    return shown


def as_brute_force(policy):
    """From a state to its (chance, display) pairs."""
    shown = shown_by(policy.market, policy.action)

    @cache
    def pairs(downloads):
        answer = policy.action_chances(np.array([downloads]))
        if policy.action == "scores":
            options = zip(answer[1][0], map(tuple, answer[0]), strict=True)
        elif policy.action == "index":
            options = ((chance, index) for index, chance in enumerate(answer[0]))
        else:
            rankings = itertools.product(range(policy.shape[1]), repeat=policy.shape[0])
            options = ((np.prod(answer[0][range(len(each)), each]), each) for each in rankings)
        return [(chance, shown(action, downloads)) for chance, action in options]

    return lambda state: pairs(state[0])
