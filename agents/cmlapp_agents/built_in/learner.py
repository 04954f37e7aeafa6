"""Our best under `hidden`: it explores, and looks ahead.

It plays the one-step optimum of an optimistic market. There each product is as good as it may well prove, and as
popular as promoting it would make it. Both bonuses shrink as the customers run out. In place of the second, it may take
the planner's shadow prices for the stated market.

Let n be the picks that a product would get in the best slot from now on, and m the picks that the evidence on it is
worth. Its appeal and conversion are raised by optimism·√ln(1 + n/m) standard deviations, and its attraction is that
after the share ``foresight`` of those picks. Where trials take under a second, they choose both amounts.
"""

import math
from typing import NamedTuple

import numpy as np

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options, make_built_in
from cmlapp_agents.episodes.rollouts import episode_work
from cmlapp_agents.episodes.trials import winner
from cmlapp_agents.strategies.compiled_agent import LearningAgent
from cmlapp_agents.strategies.held import holding
from cmlapp_agents.strategies.priced import Priced, fill_shadow_prices, priced_for, pricing_only_the_future
from cmlapp_agents.strategies.strategy import Strategy, View, show_best
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Flags, Floats, Indices
from cmlapp_gym.kernels.choice import denominator
from cmlapp_gym.kernels.compiler import inline, kernel
from cmlapp_gym.kernels.model import Model, Scratch, in_stock, influence_between, stock_of
from cmlapp_gym.market.drawn import without_draws
from cmlapp_gym.market.states import States
from cmlapp_gym.market.support import Support, Trait
from cmlapp_gym.runtime.work import SECOND
from cmlapp_gym.solvers.bound.upper_bound import can_be_priced
from cmlapp_gym.solvers.held.search import HeldSearch

SUPPORT = Support("learner", meant_for=Trait.HIDDEN)
_OPTIMISMS = (0.6, 0.2)  # the first of each is played unless trials show better
_FORESIGHTS = (0.25, 0.1, 0.6)
_WORK_IN_TRIALS = 0.03 * SECOND  # as rollouts count it; a learner takes some thirty times that
_FEWEST_TO_TELL = 600  # episodes
_EFFORT_FOR_PRICES = 0.3
_ON_TRIAL = 1.1  # optimism adds this much to the worth of a product that is shown to be tried


class Optimistic(NamedTuple):
    optimism: float  # about how many standard deviations
    foresight: float  # the share of the customers to come that a product is promoted to
    prices: Priced

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        future, _ = fill_shadow_prices(self.prices, model, view, scratch.reward)
        for product, count in enumerate(view.downloads):
            conversion = 0.0
            if in_stock(model, product, count):
                view.attraction[product], conversion = _optimistic_values(self, model, view, product)
            scratch.reward[product] = conversion * (model.profit[product] + scratch.reward[product]) + future
        show_best(model, view, scratch.reward, scratch, ranking)
        return view.step + 1


@inline
def _optimistic_values(strategy: Optimistic, model: Model, view: View, product: int) -> tuple[float, float]:
    """A product's attraction and conversion. Optimism grows with the evidence that could still be had."""
    known, world, count, to_come = view.known, view.world, view.downloads[product], model.horizon - view.step - 1
    appeal, conversion = known.appeal[world, product], known.conversion[world, product]
    picks = to_come * _chance_at_the_top(model, appeal + influence_between(model, count))
    picks = to_come * _chance_at_the_top(model, appeal + influence_between(model, count + conversion * picks / 2))

    appeal_variance, trials = known.appeal_variance[world, product], known.conversion_trials[world, product]
    appeal *= 1 + strategy.optimism * math.sqrt(appeal_variance * math.log1p(picks * appeal_variance))
    conversion_variance = conversion * (1 - conversion) / (trials + 1)
    conversion = min(
        1.0, conversion + strategy.optimism * math.sqrt(conversion_variance * math.log1p(picks / (trials + 1)))
    )

    last = model.downloads[product] + stock_of(model, product) - 1
    return appeal + influence_between(model, min(count + strategy.foresight * conversion * picks, last)), conversion


@inline
def _chance_at_the_top(model: Model, attraction: float) -> float:
    weight = model.visibility[0] * attraction
    return weight / denominator(model.outside_weight, weight)


class Learner(LearningAgent):
    def on_trial(self, states: States) -> Flags:
        """For each product in one state, whether much of its worth lies in what it may prove to be."""
        if not isinstance(self.strategy, Optimistic):
            return np.zeros(self.market.n_products, bool)
        view = View(
            states.downloads[0], np.empty(0), int(states.steps[0]), np.uint64(0), states.known, 0, 0, None, None
        )
        worth = np.empty((2, self.market.n_products))
        for strategy, out in zip((self.strategy, self.strategy._replace(optimism=0.0)), worth, strict=True):
            _fill_worth(strategy._replace(foresight=0.0), self.market.model, view, out)
        return worth[0] > _ON_TRIAL * worth[1]


@kernel
def _fill_worth(strategy: Optimistic, model: Model, view: View, worth: Floats) -> None:
    for product in range(len(worth)):
        attraction, conversion = _optimistic_values(strategy, model, view, product)
        worth[product] = attraction * conversion


def make(market: Market, options: Options) -> Agent:
    if not market.hides_draw:  # with nothing to learn, only looking ahead is left
        planner = make_built_in("planner", market, options)
        planner.name = "learner"
        return planner
    stated, flat_prices = without_draws(market), pricing_only_the_future(without_draws(market))
    strategies: list[Strategy] = [
        Optimistic(optimism, foresight, flat_prices) for foresight in _FORESIGHTS for optimism in _OPTIMISMS
    ]
    episodes = int(options.effort * _WORK_IN_TRIALS / episode_work(market))
    scarce = market.can_run_out.any()
    if options.effort and (scarce or episodes >= _FEWEST_TO_TELL) and can_be_priced(stated):
        prices = priced_for(stated, options.effort * _EFFORT_FOR_PRICES, options.progress)
        by_prices: list[Strategy] = [Optimistic(optimism, 0.0, prices) for optimism in _OPTIMISMS]
        strategies = (
            by_prices + strategies if scarce else strategies + by_prices
        )  # foresight knows nothing of rationing
    if scarce and episodes >= _FEWEST_TO_TELL:  # where all will sell out, there may be nothing worth learning
        strategies.append(holding(stated, HeldSearch(stated, options.effort * _EFFORT_FOR_PRICES).best()))
    return Learner(
        "learner", market, strategies[winner(market, strategies, episodes) if episodes >= _FEWEST_TO_TELL else 0]
    )
