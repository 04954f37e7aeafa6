"""How near the planner and the bound come to the optimum, and to each other."""

import time
from collections.abc import Iterator

import numpy as np

from cmlapp_agents import evaluate, make_agent
from cmlapp_gym import Market, random_market, solve_dp, upper_bound
from measuring import EPISODES, Result, in_new_process


def planner_small() -> Iterator[Result]:
    markets = [random_market(5, 2 + seed % 2, 30, seed=seed) for seed in range(100, 130)]
    greedy, planner, bound = np.transpose(
        [
            np.array([evaluate("greedy", own).value, evaluate("planner", own).value, upper_bound(own).value])
            / solve_dp(own).value
            for own in markets
        ]
    )
    work = "30 markets, N=5, T=30"
    figure = f"mean {planner.mean():.2%}, worst {planner.min():.2%} of the optimum"
    yield Result(
        work, f"{greedy.mean():.1%}", "planner", figure, "99.5%, 98%", planner.mean() >= 0.995 and planner.min() >= 0.98
    )
    figure = f"median {np.median(bound) - 1:.2%}, worst {bound.max() - 1:.2%} above the optimum"
    yield Result(work, "", "bound", figure, "median 4%", np.median(bound) <= 1.04 and bound.min() >= 1)


def planner_large() -> Iterator[Result]:
    rows = []
    for seed in range(100, 106):
        market, start = random_market(20, 5, 200, seed=seed), time.perf_counter()
        planner, bound = make_agent("planner", market), upper_bound(market).value
        seconds = time.perf_counter() - start
        rows.append(
            [*(evaluate(agent, market, episodes=EPISODES).value / bound for agent in ("greedy", planner)), seconds]
        )
    greedy, shares, times = np.transpose(rows)
    figure = f"mean {shares.mean():.1%}, worst {shares.min():.1%} of the bound; at most {times.max():.0f} s"
    met = shares.mean() >= 0.95 and shares.min() >= 0.9 and times.max() <= 30
    yield Result("6 markets, N=20, c=5, T=200", f"{greedy.mean():.1%}", "planner", figure, "95%, 90%; 30 s", met)


def presets() -> Iterator[Result]:
    for name in ("small", "retail", "musiclab", "large"):
        market = Market.load(name)
        greedy, planner = (
            evaluate(agent, market, episodes=5000 if name != "small" else None) for agent in ("greedy", "planner")
        )
        bound = upper_bound(market).value
        figure = f"{planner.value:,.1f}, which is {planner.value / bound:.1%} of the bound {bound:,.1f}"
        met = planner.value >= greedy.value - 2 * greedy.stderr
        yield Result(f"`{name}`", f"{greedy.value:,.1f}", "planner", figure, "not under greedy", met)


def long_horizons() -> Iterator[Result]:
    for name, horizon in (
        ("musiclab", 1000),
        ("large", 1000),
        ("retail", 10_000),
        ("musiclab", 10_000),
        ("large", 10_000),
    ):
        seconds, memory = in_new_process(
            "from cmlapp_gym import *", f"upper_bound(Market.load({name!r}, horizon={horizon}))"
        )
        figure = f"{seconds:.0f} s, {memory / 1e9:.2f} GB"
        yield Result(f"`{name}`, T={horizon:,}", "", "bound", figure, "about 60 s, 2 GB", seconds < 75 and memory < 2e9)


GROUPS = (planner_small, planner_large, presets, long_horizons)
