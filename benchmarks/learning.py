"""How near training comes to the optimum."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np

from cmlapp_agents import evaluate, train
from cmlapp_agents.training.folder import ALGORITHMS
from cmlapp_gym import Market, random_market, solve_dp, upper_bound
from measuring import EPISODES, MARKETS, Result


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


GROUPS = (training, fresh_markets, algorithms)
