"""``next_customer`` and ``best_rankings`` on a batch, beside what a user would write."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cmlapp_agents import evaluate
from cmlapp_gym import Market, best_display, best_rankings, next_customer, random_market
from measuring import Result, require_same, side_by_side, with_peer, within

STATES, PRODUCTS, HORIZON = 10_000, 20, 100


def some_states(market: Market, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    steps = rng.integers(market.horizon, size=count)
    return rng.multinomial(steps // 2, rng.dirichlet(np.full(market.n_products, 0.3), count)), steps


def in_numpy(market: Market, rankings: np.ndarray, downloads: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For full displays with no repeat, and with no check."""
    counts = np.take_along_axis(downloads, rankings, axis=1)
    weights = market.visibility * (market.appeal[rankings] + market.influence(counts))
    picks = np.zeros(downloads.shape)
    np.put_along_axis(picks, rankings, weights / (market.outside_weight + weights.sum(axis=1, keepdims=True)), axis=1)
    sales = picks * market.conversion
    return picks, sales, sales @ market.profit


def asking() -> Iterator[Result]:
    rng, chances, displays = np.random.default_rng(0), [], []
    for seed in range(5):
        market = random_market(PRODUCTS, 3 + seed % 3, HORIZON, seed=seed)
        downloads, steps = some_states(market, rng, STATES)
        rankings = rng.random(downloads.shape).argsort()[:, : market.capacity].copy()
        ours, peer = (
            partial(next_customer, market, rankings, downloads, steps),
            partial(in_numpy, market, rankings, downloads),
        )
        require_same(ours().profit.sum(), peer()[2].sum())
        chances.append(side_by_side(ours, peer))
        best = partial(best_rankings, market, downloads, steps, bonus=rng.exponential(1, downloads.shape))
        greedy = partial(evaluate, "greedy", market, episodes=10 * STATES // HORIZON)
        displays.append(np.divide(side_by_side(best, greedy), [STATES, 10 * STATES]))
    yield within("`next_customer` for 10,000 states, N=20", *with_peer("vectorised NumPy", chances), 1)
    yield within("a state in `best_rankings`, N=20", *with_peer("a step of greedy Monte Carlo", displays), 2)


def local_search() -> Iterator[Result]:
    """A fad is the logit with other attractions, so the best display of a market with those is the exact answer."""
    rng, shares = np.random.default_rng(0), []
    for seed in range(10):
        peak = rng.uniform(1.5, 5)
        market = random_market(14 + seed, 4 + seed % 2, 40, seed=seed, customers={"kind": "fad", "peak": peak})
        downloads, steps = some_states(market, rng, 100)
        bonus = rng.normal(0, 1, downloads.shape)
        sales = next_customer(market, best_rankings(market, downloads, steps, bonus=bonus), downloads, steps).sales
        attractions = market.appeal + market.influence(downloads) * np.exp(-((downloads / peak) ** 2) / 2)
        for sold, appeal, profit in zip(sales, attractions, market.profit + bonus, strict=True):
            twin = Market(appeal=appeal, profit=profit, visibility=market.visibility)
            shares.append(sold @ profit / best_display(twin).expected_profit)
    figure = f"{np.mean(shares):.2%} of it on average, and {np.min(shares):.1%} at worst"
    yield Result(
        "the local search under a fad, N=14 to 23", "", "the best display", figure, "99.5%", np.mean(shares) >= 0.995
    )


GROUPS = (asking, local_search)
