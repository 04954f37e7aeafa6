"""The best display to hold for the whole horizon: the baseline that says whether an agent has learned to react.

With stock it is the best order of products, of which the first c in stock are shown. Personalised, each segment has
its own. The mean path ranks them, and the leading ones are then judged exactly if that is quick, or else by trials.
In a small market that is all of them.
"""

import itertools

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.episodes.trials import winner
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.held import holding
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.arguments import first_states
from cmlapp_gym.market.drawn import without_draws
from cmlapp_gym.market.enumeration import every_order
from cmlapp_gym.market.support import Support
from cmlapp_gym.market.variants import without_idle_segments
from cmlapp_gym.runtime.work import SECOND
from cmlapp_gym.solvers.exact.solution import policy_value
from cmlapp_gym.solvers.exact.state_space import StateSpace
from cmlapp_gym.solvers.held.search import HeldSearch
from cmlapp_gym.solvers.one_step import greedy_actions
from cmlapp_gym.solvers.ties import first_best

SUPPORT = Support("fixed", remade=True)
_MOST_TO_LIST = 5000
_EXACT_WORK = 1.2 * SECOND  # enough for every display of five products over 30 customers
_TRIAL_WORK = 0.4 * SECOND
_WORK_OF_A_LEVEL, _WORK_OF_A_SLOT = 24_000, 4  # the calls that a level takes; and one customer's look at a held slot
_FINALISTS = 16
_ROUNDS = 3
_EPISODES_TO_TELL = 1000  # with fewer, trials judge no better than the mean path


def make(market: Market, options: Options) -> Agent:
    stated = without_idle_segments(without_draws(market))
    if market.horizon == 1 or not (market.counts_matter or market.no_purchase == "stop"):
        order = greedy_actions(stated)
    else:
        order = best_to_hold(stated, HeldSearch(stated, options.effort), options.effort)
    return CompiledAgent("fixed", market, holding(stated, order))


def best_to_hold(market: Market, search: HeldSearch, effort: float) -> Ints:
    on_show = min(market.n_products, market.audience.displays * market.capacity)
    sellers = market if market.has_stock else market.among(np.arange(on_show), visibility=market.model.visibility)
    work = StateSpace(sellers, for_optimum=False).work + _WORK_OF_A_LEVEL * (market.horizon + 10)
    affordable = effort * _EXACT_WORK / work
    if affordable >= _FINALISTS and (orders := _every_order(market)) is not None:
        finalists = search.ranked(orders)[: int(affordable)]
        return finalists[first_best([held_value(market, order) for order in finalists])]

    best = search.best()
    episode = (market.horizon * (market.capacity + 4) + market.n_products) * _WORK_OF_A_SLOT
    episodes = int(effort * _TRIAL_WORK / _ROUNDS / episode)
    if episodes < _EPISODES_TO_TELL:
        return best
    for _ in range(_ROUNDS):
        rivals = search.ranked(search.around(best))
        rivals = np.vstack([best, rivals[(rivals != best).any(axis=1)]])
        if affordable >= _ROUNDS * _FINALISTS:
            index = first_best([held_value(market, order) for order in rivals[: int(affordable / _ROUNDS)]])
        else:
            index = winner(market, [holding(market, order) for order in rivals[:_FINALISTS]], episodes)
        best = rivals[index]
        if index == 0:
            break
    return best


def _every_order(market: Market) -> Ints | None:
    orders = every_order(market.allowed, _MOST_TO_LIST)
    displays = market.audience.displays
    if orders is None or len(orders) ** displays > _MOST_TO_LIST:
        return None
    choices = np.array(list(itertools.product(range(len(orders)), repeat=displays)))
    return orders[choices].reshape(len(choices), displays * orders.shape[1])


def held_value(market: Market, order: Ints) -> float:
    """Exactly. Without stock only the products on show can sell, so the states are theirs alone."""
    agent = CompiledAgent("fixed", market, holding(market, order))
    if market.has_stock:
        return policy_value(market, agent.rankings, parallel=False, progress=False)
    rankings = agent.rankings(first_states(market))
    used = (rankings < market.n_products).any(axis=0)
    if not used.any():
        return 0.0
    products = np.array(list(dict.fromkeys([*rankings[rankings < market.n_products], *range(used.sum())])))
    products = products[: max(used.sum(), len(np.setdiff1d(rankings, market.n_products)))]  # no fewer than the slots
    place = np.full(market.n_products + 1, len(products))
    place[products] = np.arange(len(products))
    shelf, displays = market.among(products, visibility=market.model.visibility[used]), place[rankings[:, used]]
    return policy_value(shelf, displays.ravel().astype(np.uint32), parallel=False, progress=False)
