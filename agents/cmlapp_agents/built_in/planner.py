"""The planner: deterministic, and needs no training.

It plays the one-step optimum with each profit raised by v_i(t+1, m+1) − v_i(t+1, m), the shadow price of the bound's
relaxation. Under `stop`, each pick also earns the relaxation's value of the customers to come.

It tunes those prices by trials, and then meets the best held display and greedy on other seeds, which no evaluation
uses. The winner is played. Where sales are so many that chance hardly matters, that is mostly the held display: on the
mean path, holding one is optimal. Its shadow prices are then what one more sale adds under that display.
"""

import itertools
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.built_in.fixed import best_to_hold
from cmlapp_agents.episodes.rollouts import episode_work
from cmlapp_agents.episodes.trials import FEWEST_EPISODES, clearly_more, trial, winner
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.held import Held, holding
from cmlapp_agents.strategies.lookup import Solved
from cmlapp_agents.strategies.priced import Priced, priced_for, pricing_only_the_future
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_gym.market.arguments import one_state
from cmlapp_gym.market.drawn import without_draws
from cmlapp_gym.market.states import States
from cmlapp_gym.market.support import Support
from cmlapp_gym.market.variants import without_idle_segments
from cmlapp_gym.runtime.work import SECOND
from cmlapp_gym.solvers.bound.upper_bound import MOST_PRODUCTS_TO_PRICE, can_be_priced
from cmlapp_gym.solvers.exact.state_space import StateSpace
from cmlapp_gym.solvers.held.mean_path import held_shadow_prices
from cmlapp_gym.solvers.held.search import HeldSearch

SUPPORT = Support("the planner", most_products=MOST_PRODUCTS_TO_PRICE, remade=True)  # where counts matter
_WORK_TO_SOLVE = 0.2 * SECOND  # sooner done than a search for prices
_WORK_IN_A_TRIAL = 0.015 * SECOND  # tuning and the final together then take about a second
_TRIALS_IN_THE_FINAL = 12
_WORK_IN_A_LONG_FINAL = 2.5 * SECOND
_EPISODES_IN_A_LONG_FINAL = 300
_LONGEST_TRIAL = 2000  # customers, under `stop`
_COMMON_SCALES = (0.5, 0.7, 1.4, 2.0)
_PRODUCT_SCALES = (0.6, 1.5)
_PRODUCTS_TO_TUNE = 4
_FEWEST_TO_TUNE = 200  # episodes
_TUNING_SEED = 100  # apart from those of the final, which tuning must not have seen


class Planner(CompiledAgent):
    strategy: Held | Priced

    def shadow_prices(self, downloads: ArrayLike, step: int) -> Floats:
        """For each product, the later profit that the planner expects from one more sale now."""
        counts, step = one_state(self.market, downloads, step)
        if isinstance(self.strategy, Held):
            return held_shadow_prices(
                without_idle_segments(self.market), self.strategy.orders.ravel().astype(int), counts, step
            )
        return self.strategy.shadow_prices(self.market, counts, step)


class SolvingPlanner(Solved):
    """For small stocks. There a price for each product misses how much its worth depends on the others' luck.

    Also for small markets with rules, which the prices ignore.
    """

    def __init__(self, market: Market, options: Options) -> None:
        super().__init__("planner", market, options.progress)
        self._options = options

    @cached_property
    def _beyond_the_table(self) -> Planner:
        return pricing_planner(self.market, self._options)

    def rankings(self, states: States) -> Ints:
        in_the_table = self.solution.space.reaches(states)
        return super().rankings(states) if in_the_table else self._beyond_the_table.rankings(states)

    def shadow_prices(self, downloads: ArrayLike, step: int) -> Floats:
        market = self.market
        counts, step = one_state(self.market, downloads, step)
        if not self.solution.space.reaches(States(counts, np.array(step))) or step + 1 == market.horizon:
            return self._beyond_the_table.shadow_prices(counts, step)
        prices, later = np.zeros(market.n_products), self.solution.value_at(counts, step + 1)
        for product in np.flatnonzero(market.stock_left(counts)):
            prices[product] = self.solution.value_at(counts + (np.arange(len(counts)) == product), step + 1) - later
        return prices


def make(market: Market, options: Options) -> Agent:
    if (
        not market.is_drawn
        and (market.can_run_out.any() or market.allowed.has_rules)
        and StateSpace(market, for_optimum=True).work <= min(options.effort, 1) * _WORK_TO_SOLVE
    ):
        return SolvingPlanner(market, options)
    return pricing_planner(market, options)


def pricing_planner(market: Market, options: Options) -> Planner:
    return Planner(
        "planner",
        market,
        _best_strategy(without_idle_segments(without_draws(market)), options.effort, options.progress),
    )


def _best_strategy(market: Market, effort: float, progress: bool) -> Held | Priced:
    if market.horizon == 1 or not market.counts_matter:
        return pricing_only_the_future(market)
    SUPPORT.require(market)
    search = HeldSearch(market, effort)
    held = best_to_hold(market, search, effort / 8)
    products = np.union1d(search.shortlist, held[held < market.n_products])
    strategy = _best_among(market.among(products), np.searchsorted(products, held), effort, progress)
    return (
        holding(market, held) if isinstance(strategy, Held) else strategy._replace(members=products[strategy.members])
    )


def _best_among(market: Market, held: Ints, effort: float, progress: bool) -> Held | Priced:
    """For the market of the shortlisted products."""
    stops = market.no_purchase == "stop"
    tried_in = market.replace(horizon=min(market.horizon, _LONGEST_TRIAL)) if stops else market
    work = episode_work(tried_in)
    in_a_trial = _WORK_IN_A_TRIAL / work
    in_the_final = max(_TRIALS_IN_THE_FINAL * in_a_trial, min(_EPISODES_IN_A_LONG_FINAL, _WORK_IN_A_LONG_FINAL / work))
    chance_matters = stops or in_a_trial >= 4 * FEWEST_EPISODES
    strategies: list[Held | Priced] = [holding(market, held), pricing_only_the_future(market)]
    if (in_the_final if chance_matters else effort * in_the_final) < 3 * FEWEST_EPISODES:
        return strategies[0]
    if effort and can_be_priced(market):
        priced = priced_for(market, effort, progress)
        if effort * in_a_trial >= _FEWEST_TO_TUNE:
            priced = _tuned(priced, tried_in, int(effort * in_a_trial))
        strategies.insert(0 if chance_matters else 1, priced)
    return strategies[winner(tried_in, strategies, int(effort * in_the_final))]


def _tuned(strategy: Priced, market: Market, episodes: int) -> Priced:
    """Scale the shadow prices, all together and then one product at a time, and keep what clearly gains.

    The relaxation ignores that products crowd each other out by chance, so its prices are a little off.
    """
    leaders = np.argsort(-np.abs(strategy.shadow[0, :, 0]), kind="stable")[:_PRODUCTS_TO_TUNE]
    changes: list[tuple[Any, float]] = [(slice(None), scale) for scale in _COMMON_SCALES]
    best, best_returns = strategy, trial(market, strategy, episodes, _TUNING_SEED)
    for members, scale in (*changes, *itertools.product(leaders, _PRODUCT_SCALES)):
        shadow = (strategy if isinstance(members, slice) else best).shadow.copy()
        shadow[:, members] *= scale
        candidate = strategy._replace(shadow=shadow)
        if clearly_more(returns := trial(market, candidate, episodes, _TUNING_SEED), best_returns):
            best, best_returns = candidate, returns
    return best
