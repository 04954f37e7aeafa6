"""How near training, and the agents that learn as they sell, come to the optimum."""

import tempfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from multiprocessing import get_context
from typing import Any

import numpy as np

from cmlapp_agents import evaluate, train
from cmlapp_agents.agent_folder import ALGORITHMS
from cmlapp_agents.built_in.learner import Optimistic
from cmlapp_agents.built_in.mnl_ucb import SCALE, MnlUcb
from cmlapp_agents.strategies.compiled_agent import LearningAgent
from cmlapp_agents.strategies.priced import pricing_only_the_future
from cmlapp_gym import Market, random_market, solve_dp, upper_bound
from cmlapp_gym.market.drawn import without_draws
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
            unit = solve_dp(market).value
            style = ".1%"
            target = 0.98 if name == "race" else 0.99
            steps = 500_000
        values, seconds = trained([(market, {"steps": steps, "seed": seed}) for seed in range(3)])
        greedy = evaluate("greedy", market, episodes=EPISODES if name == "retail" else None).value / unit
        low, median, high = np.sort(values) / unit
        figure = f"median {median:{style}} (seeds {low:{style}} to {high:{style}}); {seconds.mean():.0f} s"
        work = f"PPO, {steps:,} steps"
        yield Result(f"`{name}`", f"{greedy:{style}}", work, figure, f"{target:{style}}", median >= target)


def personalising() -> Iterator[Result]:
    market = Market.load("audiences")
    optimum, greedy = solve_dp(market).value, evaluate("greedy", market).value
    low, median, high = np.sort(trained([(market, {"seed": seed}) for seed in range(3)])[0]) / optimum
    figure = f"median {median:.1%} (seeds {low:.1%} to {high:.1%})"
    yield Result("`audiences`", f"{greedy / optimum:.1%}", "PPO, 500,000 steps", figure, "98%", median >= 0.98)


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


def learner_small() -> Iterator[Result]:
    shares = []
    for seed in range(600, 620):
        rng, products = np.random.default_rng(seed), 3 + seed % 2
        unknown = {"conversion": rng.uniform(0.3, 0.8, products), "conversion_trials": rng.uniform(0.5, 4, products)}
        stock = rng.integers(2, 6, products) if seed % 4 == 0 else None
        market = random_market(
            products, 2, 31 - 5 * products, seed=seed, sleepers=seed % 3 > 0, stock=stock, draw="hidden", **unknown
        )
        shares.append(
            [evaluate(agent, market, exact=True).value / solve_dp(market).value for agent in ("greedy", "learner")]
        )
    greedy, ours = np.transpose(shares)
    figure = f"mean {ours.mean():.1%}, worst {ours.min():.1%} of the optimum"
    yield Result(
        "20 markets with hidden conversions, N=3 or 4",
        f"{greedy.mean():.1%}",
        "learner",
        figure,
        "98%",
        ours.mean() >= 0.98,
    )


def ucb_scale() -> Iterator[Result]:
    """On hidden markets that are no task's, with and without influence."""
    markets = []
    for seed, (products, slots, horizon) in enumerate(
        [(5, 2, 100), (8, 3, 500), (12, 4, 2000), (20, 4, 5000), (40, 6, 5000), (6, 2, 30)]
    ):
        rng, unknown = np.random.default_rng(seed), {"appeal_spread": 1, "conversion": 0.6, "conversion_trials": 4}
        shelf = {"appeal": [0.3] * products, "visibility": 1 / np.arange(1, slots + 1), "horizon": horizon}
        for influence in ("none", "power:0.1,0.5"):
            profit = rng.uniform(3, 10, products)
            markets.append(Market(**shelf, **unknown, profit=profit, influence=influence, draw="hidden"))

    def values(agents: Iterable[Any]) -> np.ndarray:
        return np.array([evaluate(*pair, episodes=100).value for pair in zip(agents, markets, strict=False)])

    thompson = values(repeat("thompson"))
    shares = {
        scale: np.mean(values(MnlUcb(market, scale) for market in markets) / thompson)
        for scale in (0.03, 0.1, 0.3, 1, 48)
    }
    figure = ", ".join(f"{share:.1%} at {scale}" for scale, share in shares.items()) + " of `thompson`"
    is_best = shares[SCALE] == max(shares.values())
    yield Result("12 hidden markets, N=5 to 40", "", "mnl-ucb", figure, f"best at {SCALE}", is_best)


def learner_launch() -> Iterator[Result]:
    market = Market.load("launch")
    on_the_means = LearningAgent(
        "greedy on posterior means", market, Optimistic(0.0, 0.0, pricing_only_the_future(without_draws(market)))
    )
    informed = evaluate("planner", market.replace(draw="shown"), episodes=300, seed=1).value
    greedy, ours, thompson, means = (
        evaluate(agent, market, episodes=300, seed=1).value / informed
        for agent in ("greedy", "learner", "thompson", on_the_means)
    )
    figure = f"{ours:.1%} of the informed planner; `thompson` {thompson:.1%}, greedy on posterior means {means:.1%}"
    yield Result(
        "`launch`, 300 draws",
        f"{greedy:.1%}",
        "learner",
        figure,
        "93%, and over both",
        ours >= max(0.93, thompson, means),
    )


def training_with_draws() -> Iterator[Result]:
    family = Market.load("catalogues")
    with tempfile.TemporaryDirectory() as folder:
        seconds, rows = train(family, folder).seconds, []
        for market in map(family.sample, range(100)):
            optimum = solve_dp(market).value
            rows.append([evaluate(agent, market, episodes=4000).value / optimum for agent in ("greedy", folder)])
        greedy, ours = np.mean(rows, axis=0)
        figure = f"mean {ours:.1%} of the optimum; {seconds:.0f} s"
        yield Result("`catalogues`, 100 new draws", f"{greedy:.1%}", "PPO, 500,000 steps", figure, "97%", ours >= 0.97)
        greedy, ours = (
            evaluate(agent, family.among(np.zeros(50, int)), episodes=2000).value for agent in ("greedy", folder)
        )
        yield Result(
            "2,000 draws of 50 such products",
            f"{greedy:.1f}",
            "the same policy",
            f"{ours:.1f}",
            "over greedy",
            ours > greedy,
        )

    market = Market.load("unknown-quality")
    optimum = solve_dp(market).value
    value, seconds = trained_value(market, {})
    figure = f"{value / optimum:.1%} of the optimum; {seconds:.0f} s"
    greedy = evaluate("greedy", market).value / optimum
    yield Result("`unknown-quality`", f"{greedy:.1%}", "PPO, 500,000 steps", figure, "97%", value >= 0.97 * optimum)


GROUPS = (
    training,
    personalising,
    fresh_markets,
    algorithms,
    learner_small,
    ucb_scale,
    learner_launch,
    training_with_draws,
)
