"""How good the planner, the bound, training and fitting are: `python benchmarks/quality.py [GROUP…]`."""

import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from cmlapp_agents import evaluate, make_agent, simulate, train
from cmlapp_agents.training.folder import ALGORITHMS
from cmlapp_gym import Market, fit_market, random_market, solve_dp, upper_bound
from measuring import Result, in_new_process, report

MARKETS = Path(__file__).parent.parent / "markets"
EPISODES = 20_000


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


def trained_value(market: Market, options: dict[str, Any]) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        seconds = train(market, folder, **options).seconds
        return evaluate(folder, market, episodes=EPISODES if market.n_products > 5 else None).value, seconds


def trained(runs: list[tuple[Market, dict[str, Any]]]) -> np.ndarray:
    """The value and the seconds of each run."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return np.transpose(list(pool.map(trained_value, *zip(*runs, strict=True))))


def training() -> Iterator[Result]:
    for name in ("sleeper-linear", "sleeper-sqrt", "close-race", "race", "retail"):
        market = Market.load(MARKETS / f"{name}.toml")
        if name == "retail":
            unit, style, target, steps = 1.0, ",.0f", 1650.0, 2_000_000
        else:
            unit, style, target, steps = solve_dp(market).value, ".1%", 0.98 if name == "race" else 0.99, 500_000
        values, seconds = trained([(market, {"steps": steps, "seed": seed}) for seed in range(3)])
        greedy = evaluate("greedy", market, episodes=EPISODES if name == "retail" else None).value / unit
        low, median, high = np.sort(values) / unit
        figure = f"median {median:{style}} (seeds {low:{style}} to {high:{style}}); {seconds.mean():.0f} s"
        work = f"PPO, {steps:,} steps"
        yield Result(f"`{name}`", f"{greedy:{style}}", work, figure, f"{target:{style}}", median >= target)


def fresh_markets() -> Iterator[Result]:
    """The defaults were chosen on the markets of ``training``. These played no part in that."""
    for shape, count, name, solve in (((5, 3, 30), 6, "optimum", solve_dp), ((20, 5, 200), 4, "bound", upper_bound)):
        markets = [random_market(*shape, seed=200 + seed) for seed in range(count)]
        best = np.array([solve(market).value for market in markets])
        greedy = np.mean([evaluate("greedy", market).value for market in markets] / best)
        shares = trained([(market, {}) for market in markets])[0] / best
        work = "{} fresh markets, N={}, c={}, T={}".format(count, *shape)
        figure = f"mean {shares.mean():.1%}, worst {shares.min():.1%} of the {name}"
        yield Result(work, f"{greedy:.1%}", "PPO, 500,000 steps", figure, "over greedy", shares.mean() > greedy)


def algorithms() -> Iterator[Result]:
    market = Market.load("small")
    optimum, greedy = solve_dp(market).value, evaluate("greedy", market).value
    for algo, actions in ALGORITHMS.items():
        values, _ = trained([(market, {"algo": algo, "action": action, "steps": 200_000}) for action in actions])
        figure = ", ".join(f"`{action}` {value / optimum:.1%}" for action, value in zip(actions, values, strict=True))
        work = f"{algo.upper()}, 200,000 steps"
        yield Result("`small`", f"{greedy / optimum:.1%}", work, figure, "over greedy", values.min() > greedy)


def fitting() -> Iterator[Result]:
    scores, shares = [], []
    for seed in range(20):
        truth = random_market(20, 5, 200, seed=seed)
        with tempfile.TemporaryDirectory() as folder:
            simulate("random", truth, log := Path(folder, "log.parquet"), episodes=1000, seed=seed)
            fit = fit_market(log)
        found, errors = fit.market, fit.stderr
        scores += [
            *((found.appeal - truth.appeal) / errors["appeal"]),
            *((found.visibility - truth.visibility)[1:] / errors["visibility"][1:]),
            (found.influence.strength - truth.influence.strength) / errors["strength"],
            (found.influence.exponent - (truth.influence.exponent or 1)) / errors["exponent"],
        ]
        ours, best = (evaluate(make_agent("greedy", own), truth, episodes=2000).value for own in (found, truth))
        shares.append(ours / best)
    one, two = np.mean(np.abs(scores) < 1), np.mean(np.abs(scores) < 1.96)
    work = "20 logs of 200,000 visits, N=20, c=5"
    figure = f"{one:.1%} within 1 standard error, {two:.1%} within 1.96"
    yield Result(
        work, "", "fitted parameters", figure, "about 68%, 95%", abs(one - 0.683) < 0.07 and abs(two - 0.95) < 0.03
    )
    figure = f"mean {np.mean(shares):.1%} of the true market's greedy, worst {min(shares):.1%}"
    figure += f"; {np.sum(np.array(shares) < 0.99)} under 99%"
    yield Result(work, "", "fitted greedy", figure, "99%", np.mean(shares) >= 0.99)


if __name__ == "__main__":
    groups = (planner_small, planner_large, presets, long_horizons, training, fresh_markets, algorithms, fitting)
    report(("Markets", "Greedy", "Of", "Result", "Target"), {group.__name__: group for group in groups})
