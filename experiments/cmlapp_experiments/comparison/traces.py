"""What an agent earns, shows and sells over the horizon, averaged over episodes."""

from typing import NamedTuple

import numpy as np

from cmlapp_agents import Agent
from cmlapp_agents.episodes.rollouts import recorded_runs
from cmlapp_gym.kernels.arrays import Floats, Ints

_MOST_PERIODS = 50


def leaders(amounts: Floats, most: int) -> Ints:
    """The products with the largest positive amounts; the first product if there is none."""
    top = np.argsort(-amounts, kind="stable")[:most]
    return top[: max(1, np.count_nonzero(amounts[top] > 0))]


class Trace(NamedTuple):
    edges: Ints  # (periods + 1,) customers
    profit: Floats  # (periods,) expected, for each customer
    exposure: Floats  # (periods, N) a product's mean visibility while on sale, as a share of the best slot's
    sold: Floats  # (periods, N) in an episode
    runs_out: Floats  # (N,) the chance
    last_customer: Floats  # (N,) who gets the last unit, where it does; else NaN
    by_segment: Floats  # (S, N) the exposure to each, over the whole horizon
    returns: Floats  # (episodes,) the expected profits summed

    @property
    def sales(self) -> Floats:
        return self.sold.sum(axis=0)


def trace(agent: Agent, episodes: int, seed: int, progress: bool, repeats: int, periods: int | None = None) -> Trace:
    market, products = agent.market, agent.market.n_products
    periods = periods or max(1, min(market.horizon, _MOST_PERIODS, 2_000_000 // products))
    edges = np.arange(periods + 1) * market.horizon // periods
    visibility = market.model.visibility / (market.model.visibility[0] or 1)
    profit, returns = np.zeros(periods), np.zeros(episodes)
    exposure = np.zeros((periods, products + 1))
    sales = np.zeros((periods, products))
    by_segment = np.zeros((len(market.audience.shares), products + 1))
    runs_out, last_customer = np.zeros((2, products))
    for run in recorded_runs(agent, episodes, seed, progress, repeats):
        returns[run.episodes.start : run.episodes.stop] = run.returns
        period = np.searchsorted(edges, run.steps, side="right") - 1
        on_sale = run.visits.ranking
        if market.has_stock:
            is_sold_out = run.visits.counts >= market.model.sold_out_at[np.minimum(on_sale, products - 1)]
            on_sale = np.where(is_sold_out, products, on_sale)
        places = period[:, None, None] * (products + 1) + on_sale
        np.add.at(profit, period, run.visits.expected_profit.sum(axis=1))
        np.add.at(exposure.ravel(), places.ravel(), np.broadcast_to(visibility, places.shape).ravel())
        if market.segments:
            np.add.at(by_segment, (run.visits.segment[..., None], on_sale), visibility)
        step, world = np.nonzero(run.visits.sold)
        product = run.visits.picked[step, world]
        np.add.at(sales, (period[step], product), 1.0)
        if market.has_stock:
            count = run.visits.counts[step, world][run.visits.ranking[step, world] == product[:, None]]
            last = count + 1 == market.model.sold_out_at[product]
            np.add.at(runs_out, product[last], 1.0)
            np.add.at(last_customer, product[last], run.steps.start + step[last] + 1.0)
    episodes *= repeats
    customers = episodes * np.diff(edges)
    visits = by_segment.sum(axis=1, keepdims=True) / (visibility.sum() or 1)
    return Trace(
        edges=edges,
        profit=profit / customers,
        exposure=exposure[:, :-1] / customers[:, None],
        sold=sales / episodes,
        runs_out=runs_out / episodes,
        last_customer=last_customer / np.where(runs_out, runs_out, np.nan),
        by_segment=by_segment[:, :-1] / visits.clip(1),
        returns=returns,
    )
