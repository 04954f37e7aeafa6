"""The planner: the one-step optimum, with each sale also worth the shadow price that the bound gives it."""

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cmlapp_agents.agent import Agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.built_in.greedy import Greedy
from cmlapp_agents.rollouts import Purpose, episode_returns, episode_work
from cmlapp_agents.rules.rule import Rule, RuleAgent, View, show_best
from cmlapp_gym import Market, TooLargeError, solve_dp
from cmlapp_gym.kernels.compiler import inline
from cmlapp_gym.kernels.model import Floats, Indices, Ints, Model, Scratch
from cmlapp_gym.kernels.one_step import pick_reward
from cmlapp_gym.market.arguments import one_state
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.solvers.bound.upper_bound import MOST_PRODUCTS_TO_PRICE, find_plan

if TYPE_CHECKING:
    from cmlapp_gym.solvers.bound.search import Plan

_WORK_IN_A_TRIAL = 5e7
_COMMON_SCALES = (0.0, 0.5, 0.7, 1.4, 2.0)
_OWN_SCALES = (0.6, 1.5)
_PRODUCTS_TO_TUNE = 6


class Priced(NamedTuple):
    starts: Ints  # (blocks,) each block's first step
    members: Ints  # (P,) the products that have shadow prices
    bin_of: Ints  # by added sales, the last one holding
    shadow: Floats  # (blocks, P, bins)
    future: Floats  # likewise; sums over members to what `stop` would forfeit

    def decide(self, model: Model, view: View, scratch: Scratch, ranking: Indices) -> int:
        block, future = _block_of(self.starts, view.step), 0.0
        for row in range(len(self.members) if model.stops else 0):
            future += self.future[block, row, _bin(self, model, view, self.members[row])]
        for product in range(len(view.downloads)):
            scratch.reward[product] = pick_reward(model, product, 0.0, future)
        for row, product in enumerate(self.members):
            shadow_price = self.shadow[block, row, _bin(self, model, view, product)]
            scratch.reward[product] = pick_reward(model, product, shadow_price, future)
        show_best(model, view.attraction, scratch.reward, scratch, ranking)
        return self.starts[block + 1] if block + 1 < len(self.starts) else model.horizon


@inline
def _block_of(starts: Ints, step: int) -> int:
    low, high = 0, len(starts)
    while high - low > 1:
        middle = (low + high) // 2
        if starts[middle] <= step:
            low = middle
        else:
            high = middle
    return low


@inline
def _bin(rule: Priced, model: Model, view: View, product: int) -> int:
    return rule.bin_of[max(0, min(view.downloads[product] - model.downloads[product], len(rule.bin_of) - 1))]


def make(market: Market, options: Options) -> Agent:
    return Planner(market, options.effort, options.progress)


class Planner(RuleAgent):
    """Deterministic, and needs no training. docs/solvers.md gives the method."""

    def __init__(self, market: Market, effort: float = 1.0, progress: bool = False) -> None:
        looks_ahead = market.horizon > 1 and market.counts_matter
        if looks_ahead and market.n_products > MOST_PRODUCTS_TO_PRICE:
            raise TooLargeError(
                f"the planner takes at most {MOST_PRODUCTS_TO_PRICE:,} products, not {market.n_products:,}"
            )
        plan = find_plan(market, effort, progress)
        rule = _tuned(_priced_rule(plan), plan, effort, progress) if plan else _rule_without_prices(market)
        super().__init__("planner", market, rule)

    def shadow_prices(self, downloads: ArrayLike, step: int) -> Floats:
        """For each product, the later profit that the planner expects from one more sale now."""
        counts, step = one_state(self.market, downloads, step)
        rule, prices = self.rule, np.zeros(self.market.n_products)
        if isinstance(rule, Priced):
            bins = rule.bin_of.take((counts - self.market.downloads)[rule.members], mode="clip")
            block = np.searchsorted(rule.starts, step, side="right") - 1
            prices[rule.members] = rule.shadow[block, np.arange(len(bins)), bins]
        return prices


def _priced_rule(plan: "Plan") -> Priced:
    """Each block plays the mean of the values that follow its steps. The last block holds to the horizon."""
    relaxation, prices = plan.relaxation, plan.prices
    values = plan.values.transpose(1, 0, 2)
    early = ((1 - 1 / np.diff(prices.edges)) / 2)[:, None, None]
    later = early * values[:-1] + (1 - early) * values[1:]
    widths = np.diff(plan.count_edges)
    shadow = np.diff(later, append=later[:, :, -1:]) / widths
    income = np.append(relaxation.income(prices).max(axis=(1, 2))[1:], relaxation.tail)
    future = later + income[:, None, None] / len(prices.members)
    return Priced(
        starts=prices.edges[:-1].copy(),
        members=prices.members,
        bin_of=np.repeat(np.arange(len(widths)), widths),
        shadow=np.ascontiguousarray(shadow),
        future=np.ascontiguousarray(future),
    )


def _rule_without_prices(market: Market) -> Rule:
    """Greedy, unless picking nothing ends the market: then each pick is also worth the customers to come."""
    if market.no_purchase == "continue" or market.horizon == 1:
        return Greedy()
    steps = min(market.horizon, 10_000)
    table = solve_dp(market.replace(influence="none", horizon=steps), keep=True).table
    assert table is not None
    future = np.append(table.values[1:], 0.0).reshape(steps, 1, 1)
    starts = np.append(0, np.arange(market.horizon - steps + 1, market.horizon))
    one = np.zeros(1, np.int64)
    return Priced(starts=starts, members=one, bin_of=one, shadow=np.zeros_like(future), future=future)


def _tuned(rule: Priced, plan: "Plan", effort: float, progress: bool) -> Rule:
    """Scale the shadow prices, all together and then one product at a time, by trials on common random numbers.

    The relaxation ignores that products crowd each other out by chance, so its prices are a little off.
    """
    market = plan.relaxation.market
    market = market.replace(horizon=min(market.horizon, 2 * plan.relaxation.steps))
    episodes = max(32, int(effort * _WORK_IN_A_TRIAL / episode_work(market)))
    leaders = np.argsort(-rule.shadow[0, :, 0], kind="stable")[:_PRODUCTS_TO_TUNE]

    trials: list[tuple[Any, float]] = [(slice(None), scale) for scale in _COMMON_SCALES]
    trials += itertools.product(leaders, _OWN_SCALES)

    def returns_of(candidate: Rule) -> Floats:
        advance(1)
        return episode_returns(RuleAgent("planner", market, candidate), episodes, 0, Purpose.PLANNING)

    with progress_bar("planner", len(trials) + 2, progress) as advance:
        best, best_returns = rule, returns_of(rule)
        for members, scale in trials:
            shadow = (rule if isinstance(members, slice) else best).shadow.copy()
            shadow[:, members] *= scale
            returns = returns_of(candidate := rule._replace(shadow=shadow))
            gain = returns - best_returns
            if gain.mean() > gain.std() / np.sqrt(episodes):
                best, best_returns = candidate, returns
        greedy = Greedy()
        return greedy if returns_of(greedy).mean() > best_returns.mean() else best
