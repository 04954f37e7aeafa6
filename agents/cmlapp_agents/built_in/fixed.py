"""The best display to hold for the whole horizon: the baseline that says whether an agent has learned to react.

With stock it is the best order of products, of which the first c in stock are shown.
The mean path ranks them, and the leading ones are then judged exactly if that is quick, or else by trials.
In a small market that is all of them.
"""

from functools import partial

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.episodes.trials import winner
from cmlapp_agents.rules.held import holding
from cmlapp_agents.rules.rule import RuleAgent
from cmlapp_gym import Market, best_display
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.support import Support
from cmlapp_gym.runtime.work import SECOND
from cmlapp_gym.solvers.exact.solution import policy_value
from cmlapp_gym.solvers.exact.state_space import StateSpace
from cmlapp_gym.solvers.held.search import HeldSearch
from cmlapp_gym.solvers.one_step import ranking_of

SUPPORT = Support("fixed", remade=True)
_MOST_TO_LIST = 5000
_EXACT_WORK = 1.2 * SECOND  # enough for every display of five products over 30 customers
_TRIAL_WORK = 0.4 * SECOND
_WORK_OF_A_LEVEL, _WORK_OF_A_SLOT = 24_000, 4  # the calls that a level takes; and one customer's look at a held slot
_FINALISTS = 16
_ROUNDS = 3
_EPISODES_TO_TELL = 1000  # with fewer, trials judge no better than the mean path


def make(market: Market, options: Options) -> Agent:
    if market.horizon == 1 or not (market.counts_matter or market.no_purchase == "stop"):
        order = ranking_of(market, best_display(market))
    else:
        stated = market.family.stated
        order = best_to_hold(stated, HeldSearch(stated, options.effort), options.effort)
    return RuleAgent("fixed", market, holding(market, order))


def best_to_hold(market: Market, search: HeldSearch, effort: float) -> Ints:
    sellers = market if market.has_stock else market.among(np.arange(market.capacity))
    work = StateSpace(sellers, for_optimum=False).work + _WORK_OF_A_LEVEL * (market.horizon + 10)
    affordable = effort * _EXACT_WORK / work
    listing = partial(market.allowed.every_order, np.flatnonzero(market.stock), market.can_run_out, _MOST_TO_LIST)
    if affordable >= _FINALISTS and (orders := listing()) is not None:
        return max(search.ranked(orders)[: int(affordable)], key=partial(held_value, market))

    best = search.best()
    episode = (market.horizon * (market.capacity + 4) + market.n_products) * _WORK_OF_A_SLOT
    episodes = int(effort * _TRIAL_WORK / _ROUNDS / episode)
    for _ in range(_ROUNDS if episodes >= _EPISODES_TO_TELL else 0):
        rivals = search.ranked(search.around(best))
        rivals = np.vstack([best, rivals[(rivals != best).any(axis=1)]])
        if affordable >= _ROUNDS * _FINALISTS:
            index = int(np.argmax([held_value(market, order) for order in rivals[: int(affordable / _ROUNDS)]]))
        else:
            index = winner(market, [holding(market, order) for order in rivals[:_FINALISTS]], episodes)
        best = rivals[index]
        if index == 0:
            break
    return best


def held_value(market: Market, order: Ints) -> float:
    """Exactly. Without stock only the products on show can sell, so the states are theirs alone."""
    if market.has_stock:
        policy = RuleAgent("fixed", market, holding(market, order)).rankings
        return policy_value(market, policy, parallel=False, progress=False)
    filled = order < market.n_products
    if not filled.any():
        return 0.0
    shelf = market.among(order[filled], visibility=market.model.visibility[filled])
    in_order = np.arange(shelf.n_products)
    return policy_value(shelf, lambda states: np.tile(in_order, (len(states.steps), 1)), parallel=False, progress=False)
