"""The one-step optimum, with each sale also worth a shadow price that a table gives by time and count."""

from typing import NamedTuple

import numpy as np

from cmlapp_agents.strategies.strategy import View, block_at, fill_rewards, show_best
from cmlapp_gym import Market, solve_dp
from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.compiler import inline
from cmlapp_gym.kernels.model import Model, Scratch
from cmlapp_gym.kernels.one_step import pick_reward
from cmlapp_gym.solvers.bound.search import for_planning, search
from cmlapp_gym.solvers.bound.upper_bound import as_bounded

_MOST_STEPS_SOLVED = 10_000


class Priced(NamedTuple):
    edges: Ints  # (blocks + 1,) steps
    members: Ints  # (P,) the products that have shadow prices
    bin_of: Ints  # by added sales, the last one holding
    shadow: Floats  # (blocks, P, bins)
    future: Floats  # likewise; sums over members to what `stop` would forfeit

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        reward, due = model.margin, model.horizon
        if len(self.members):
            reward, due = scratch.reward, fill_rewards(self, model, view, scratch.reward)
        show_best(model, view, reward, scratch, ranking)
        return due

    def fill_rewards(self, model: Model, view: View, reward: Floats) -> int:
        future, due = fill_shadow_prices(self, model, view, reward)
        for product in range(len(view.downloads)):
            reward[product] = pick_reward(model, product, reward[product], future)
        return due

    def shadow_prices(self, market: Market, counts: Ints, step: int) -> Floats:
        prices = np.zeros(market.n_products)
        block = np.searchsorted(self.edges, step, side="right") - 1
        bins = self.bin_of.take((counts - market.downloads)[self.members], mode="clip")
        prices[self.members] = self.shadow[block, np.arange(len(bins)), bins]
        return np.where(market.stock_left(counts) > 0, prices, 0.0)


@inline
def fill_shadow_prices(strategy: Priced, model: Model, view: View, prices: Floats) -> tuple[float, int]:
    """Return what `stop` would forfeit, and the step up to which all this holds."""
    block, future = block_at(strategy.edges, view.step), 0.0
    for product in range(len(view.downloads)):
        prices[product] = 0.0
    for row, product in enumerate(strategy.members):
        bin_ = _bin(strategy, model, view, product)
        prices[product] = strategy.shadow[block, row, bin_]
        future += strategy.future[block, row, bin_] if model.stops else 0.0
    return future, strategy.edges[block + 1]


@inline
def _bin(strategy: Priced, model: Model, view: View, product: int) -> int:
    return strategy.bin_of[max(0, min(view.downloads[product] - model.downloads[product], len(strategy.bin_of) - 1))]


def priced_for(market: Market, effort: float, progress: bool) -> Priced:
    """By the bound's relaxation. Each block plays the mean of the values that follow its steps."""
    plan = search(as_bounded(market), for_planning(market), effort, progress)
    relaxation, prices = plan.relaxation, plan.prices
    values = plan.values.transpose(1, 0, 2)
    early = ((1 - 1 / np.diff(prices.edges)) / 2)[:, None, None]
    later = early * values[:-1] + (1 - early) * values[1:]
    widths = np.diff(plan.count_edges)
    shadow = np.diff(later, append=later[:, :, -1:]) / plan.widths
    future = later + relaxation.income(prices).to_come[1:, None, None] / len(prices.members)
    edges = np.append(prices.edges[:-1], relaxation.market.horizon)
    bin_of = np.repeat(np.arange(len(widths)), widths)
    return Priced(edges, prices.members, bin_of, np.ascontiguousarray(shadow), np.ascontiguousarray(future))


def no_prices(market: Market) -> Priced:
    """Greedy."""
    nothing = np.zeros((1, 0, 1))
    edges, members, bin_of = np.array([0, market.horizon]), np.zeros(0, np.int64), np.zeros(1, np.int64)
    return Priced(edges=edges, members=members, bin_of=bin_of, shadow=nothing, future=nothing)


def pricing_only_the_future(market: Market) -> Priced:
    """Greedy. But under `stop`, each pick is also worth the customers to come, if sales changed nothing."""
    steps, future = 1, np.zeros((1, 1, 1))
    if market.no_purchase == "stop":
        steps = min(market.horizon, _MOST_STEPS_SOLVED)
        solvable = market if market.audience.steps_are_proven else market.replace(personalised=True)
        steady = solvable.replace(influence="none", horizon=steps, stock=np.where(market.stock, np.inf, 0))
        table = solve_dp(steady, keep=True).table
        assert table is not None
        future = table.values[-2::-1].reshape(steps, 1, 1).copy()
    edges = np.append(0, np.arange(market.horizon - steps + 1, market.horizon + 1))
    one = np.zeros(1, np.int64)
    return Priced(edges, one, one, np.zeros_like(future), future)
