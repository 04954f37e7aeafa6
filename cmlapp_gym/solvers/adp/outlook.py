"""One backup against learned values, for rows of states."""

from typing import NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.outcomes import picks_and_sales
from cmlapp_gym.market.states import States
from cmlapp_gym.solvers.adp.network import Network
from cmlapp_gym.solvers.trying import best_by_trying
from cmlapp_gym.solvers.with_bonus import (
    best_by_other_attractions,
    best_by_the_logit,
    future_as_a_bonus,
    has_only_other_attractions,
)

_MOST_DISPLAYS_TO_LIST = 500  # past that, a local search is much quicker, and as good as always finds the best


class Backup(NamedTuple):
    value: Floats  # (rows,) the next customer's expected profit, and the learned value of what follows
    chances: Floats  # (rows, N + 1) that each product sells, or none. With what is left, the market stops


class Outlook:
    """What the network expects after the next customer.

    In a personalised market, a state whose segment is not yet seen has a display for each, and its backup is the mean.
    """

    def __init__(self, network: Network, states: States) -> None:
        self.market = market = network.market
        self.ahead = network.values_ahead(states)
        self._is_unseen = market.personalised and states.segments is None
        self.state_of = np.arange(len(states.steps)).repeat(market.audience.displays if self._is_unseen else 1)
        self.states = market.audience.each(states) if self._is_unseen else states  # a row for each display
        self.bonus = future_as_a_bonus(market, self.ahead[:, -1], self.ahead[:, :-1])[1].among(self.state_of)

    def best_rankings(self) -> Ints:
        """The learned policy."""
        question = self.market, self.states, self.bonus
        if not self.market.has_other_customers:
            return best_by_the_logit(*question)[0]
        if has_only_other_attractions(self.market):
            return best_by_other_attractions(*question)
        return best_by_trying(*question, most_to_list=_MOST_DISPLAYS_TO_LIST)[0]

    def back_up(self, rankings: Ints) -> Backup:
        picks, sales, profit = map(self._mean, picks_and_sales(self.market, self.states, rankings))
        goes_on = picks.sum(axis=1) if self.market.no_purchase == "stop" else 1
        chances = np.column_stack([sales, goes_on - sales.sum(axis=1)])
        return Backup(profit + (chances * self.ahead).sum(axis=1), chances)

    def sample(self, chances: Floats, uniforms: Floats) -> Ints:
        """A product that sells; N for none; or N + 1 where the market stops."""
        outcomes = (chances.cumsum(axis=1) <= uniforms[:, None]).sum(axis=1)
        return outcomes if self.market.no_purchase == "stop" else np.minimum(outcomes, self.market.n_products)

    def value_after(self, outcomes: Ints) -> Floats:
        last = self.market.n_products
        return self.ahead[np.arange(len(outcomes)), np.minimum(outcomes, last)] * (outcomes <= last)

    def _mean(self, by_display: Floats) -> Floats:
        if not self._is_unseen:
            return by_display
        shares = self.market.audience.shares
        return np.sum([share * by_display[index :: len(shares)] for index, share in enumerate(shares)], axis=0)


def goes_on(market: Market, states: States, outcomes: Ints) -> Flags:
    return (outcomes <= market.n_products) & (states.steps + 1 < market.horizon)


def after(states: States, outcomes: Ints) -> States:
    return States(states.downloads + (outcomes[:, None] == np.arange(states.downloads.shape[1])), states.steps + 1)
