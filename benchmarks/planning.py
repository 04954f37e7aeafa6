"""How near the planner and the bound come to the optimum, and to each other."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cmlapp_agents import evaluate, make_agent
from cmlapp_agents.built_in import Options
from cmlapp_agents.built_in.planner import pricing_planner
from cmlapp_agents.evaluation.reference import baselines
from cmlapp_experiments.tasks.rivals import computed_baselines
from cmlapp_gym import Market, random_market, random_shop, solve_dp, upper_bound
from cmlapp_gym.market.tasks import TASKS
from measuring import EPISODES, MARKETS, Result, in_new_process
from variety import with_rules, with_segments

IMPORTS = "from cmlapp_agents import *\nfrom cmlapp_gym import *\n"
RIVALS = ("fixed", "quality", "greedy")
LEAST_LEAD = 0.998


class Standing(NamedTuple):
    planner: float
    greedy: float
    lead: float  # the planner's share of the best of the rivals


def standing(market: Market, planner: Any = "planner", episodes: int | None = None) -> Standing:
    ours, *rivals = (evaluate(agent, market, episodes=episodes).value for agent in (planner, *RIVALS))
    return Standing(ours, rivals[-1], ours / max(rivals))


def lead_text(leads: ArrayLike) -> str:
    return f"{np.min(leads) - 1:+.2%} on its best rival"


def against_the_optimum(
    work: str, markets: list[Market], planner: tuple[float, float], bound: tuple[float, float]
) -> Iterator[Result]:
    """The targets are the planner's mean and worst share, and the bound's median and worst excess."""
    optimum = np.array([solve_dp(market).value for market in markets])
    ours, greedy, leads = np.transpose([standing(market) for market in markets])
    shares = ours / optimum
    excess = np.array([upper_bound(market).value for market in markets]) / optimum - 1
    figure = f"mean {shares.mean():.2%}, worst {shares.min():.2%} of the optimum; at least {lead_text(leads)}"
    met = shares.mean() >= planner[0] and shares.min() >= planner[1] and leads.min() >= LEAST_LEAD
    yield Result(work, f"{np.mean(greedy / optimum):.1%}", "planner", figure, "{:.1%}, {:.0%}".format(*planner), met)
    figure = f"median {np.median(excess):.2%}, worst {excess.max():.2%} above the optimum"
    met = np.median(excess) <= bound[0] and 0 <= excess.min() <= excess.max() <= bound[1]
    yield Result(work, "", "bound", figure, "{:.0%}, {:.0%}".format(*bound), met)


def against_the_bound(work: str, markets: list[Market]) -> Result:
    rows = []
    for market in markets:
        start = time.perf_counter()
        planner, bound = make_agent("planner", market), upper_bound(market).value
        rows.append([time.perf_counter() - start, bound, *standing(market, planner, EPISODES)])
    seconds, bounds, ours, greedy, leads = np.transpose(rows)
    shares = ours / bounds
    figure = f"mean {shares.mean():.1%}, worst {shares.min():.1%} of the bound; at least {lead_text(leads)}"
    met = shares.min() >= 0.95 and seconds.max() <= 30 and leads.min() >= LEAST_LEAD
    return Result(
        work, f"{np.mean(greedy / bounds):.1%}", "planner", f"{figure}; {seconds.max():.0f} s", "95%; 30 s", met
    )


def small_markets() -> list[Market]:
    return [random_market(5, 2 + seed % 2, 30, seed=seed) for seed in range(100, 130)]


def planner_small() -> Iterator[Result]:
    yield from against_the_optimum("30 markets, N=5, T=30", small_markets(), (0.995, 0.98), (0.04, 0.1))


def low_effort() -> Iterator[Result]:
    shares, seconds = [], []
    for market in small_markets():
        start = time.perf_counter()
        planner = make_agent("planner", market, effort=0.05)
        seconds.append(time.perf_counter() - start)
        shares.append(evaluate(planner, market).value / solve_dp(market).value)
    figure = f"mean {np.mean(shares):.1%}, worst {min(shares):.1%} of the optimum; {np.median(seconds):.2f} s"
    met = np.mean(shares) >= 0.98 and np.median(seconds) < 0.15
    yield Result("30 markets, N=5, T=30", "", "planner, effort 0.05", figure, "98%; about 0.1 s", met)


def stopping() -> Iterator[Result]:
    weights = np.geomspace(0.02, 0.1, 11)
    markets = [
        random_market(5, 2 + seed % 2, 40, seed=300 + seed, outside_weight=weight, no_purchase="stop")
        for seed, weight in enumerate(weights)
    ]
    work = "`long-stop` and 11 like it, N=5, T=40"
    yield from against_the_optimum(work, [Market.load(MARKETS / "long-stop.toml"), *markets], (0.99, 0.99), (0.04, 0.1))


def planner_large() -> Iterator[Result]:
    yield against_the_bound(
        "6 markets, N=20, c=5, T=200", [random_market(20, 5, 200, seed=seed) for seed in range(100, 106)]
    )


def presets() -> Iterator[Result]:
    for name in ("small", "race", "retail", "musiclab", "large"):
        market = Market.load(name)
        ours, greedy, lead = standing(market, episodes=5000 if market.n_products > 5 else None)
        bound = upper_bound(market).value
        figure = f"{ours:,.1f}, which is {ours / bound:.1%} of the bound {bound:,.1f}; {lead_text(lead)}"
        yield Result(f"`{name}`", f"{greedy:,.1f}", "planner", figure, "−0.2%", lead >= LEAST_LEAD)


def long_horizons() -> Iterator[Result]:
    for name, horizon in (
        ("musiclab", 1000),
        ("large", 1000),
        ("retail", 10_000),
        ("musiclab", 10_000),
        ("large", 10_000),
    ):
        seconds, memory, value = in_new_process(IMPORTS, f"upper_bound(Market.load({name!r}, horizon={horizon})).value")
        figure = f"{value:,.1f}; {seconds:.0f} s, {memory / 1e9:.2f} GB"
        yield Result(f"`{name}`, T={horizon:,}", "", "bound", figure, "about 60 s, 2 GB", seconds < 75 and memory < 2e9)


def shop(work: str, market: Market, timed: bool = True) -> tuple[Result, np.ndarray]:
    """Also the seconds of the planner and of the bound."""
    with tempfile.TemporaryDirectory() as folder:
        market.save(path := Path(folder, "shop.toml"))
        bound = in_new_process(f"{IMPORTS}market = Market.load({str(path)!r})", "upper_bound(market).value")
    start = time.perf_counter()
    planner = make_agent("planner", market)
    seconds = time.perf_counter() - start
    ours, greedy, lead = standing(market, planner, max(48, 40_000_000 // market.horizon))
    figure = f"{ours / bound.answer:.1%} of the bound; {lead_text(lead)}; {seconds:.0f} s"
    figure += f", and the bound {bound.seconds:.0f} s and {bound.memory / 1e9:.1f} GB"
    met, target = ours >= 0.95 * bound.answer and lead >= LEAST_LEAD, "95%"
    if timed:
        met, target = met and seconds < 15 and bound.seconds < 90 and bound.memory < 2e9, "95%; about 10 s, 60 s, 2 GB"
    result = Result(work, f"{greedy / bound.answer:.1%}", "planner", figure, target, met)
    return result, np.array([seconds, bound.seconds])


def shops() -> Iterator[Result]:
    seconds = {}
    for name, horizon in (("shop", 100_000), ("shop", 1_000_000), ("shop-established", 100_000)):
        result, seconds[name, horizon] = shop(
            f"`{name}`, T={horizon:,}", Market.load(MARKETS / f"{name}.toml", horizon=horizon)
        )
        yield result
    ratios = seconds["shop", 1_000_000] / seconds["shop", 100_000]
    figure = "{:.1f}× and {:.1f}× the time".format(*ratios)
    yield Result("`shop`, ten times the horizon", "", "planner, bound", figure, "2×", ratios.max() <= 2)


def fresh_shops() -> Iterator[Result]:
    shapes = (
        (50, 6, 1_000_000, True),
        (50, 8, 100_000, False),
        (1000, 12, 100_000, False),
        (1000, 16, 1_000_000, True),
    )
    for seed, (*shape, established) in enumerate(shapes, 400):
        work = "a {} shop, N={:,}, c={}, T={:,}".format("known" if established else "new", *shape)
        yield shop(work, random_shop(*shape, seed=seed, established=established))[0]


def scarce_markets() -> list[Market]:
    """Every fourth has no influence."""
    return [
        random_market(
            4 + seed % 2, 2 + seed // 2 % 2, 40, seed=seed, scarce=True, **({} if seed % 4 else {"influence": "none"})
        )
        for seed in range(500, 520)
    ]


def stock_small() -> Iterator[Result]:
    markets, work = scarce_markets(), "20 scarce markets, N=4 or 5, T=40"
    yield from against_the_optimum(work, markets, (0.995, 0.98), (0.03, 0.1))
    shares = [evaluate(pricing_planner(market, Options()), market).value / solve_dp(market).value for market in markets]
    figure = f"mean {np.mean(shares):.2%}, worst {min(shares):.2%} of the optimum"
    yield Result(work, "", "planner, kept from solving", figure, "98%", np.mean(shares) >= 0.98)


def stock_large() -> Iterator[Result]:
    markets = [random_market(20, 5, 200, seed=seed, scarce=True) for seed in range(500, 506)]
    yield against_the_bound("6 scarce markets, N=20, c=5, T=200", markets)
    yield shop("a scarce shop, N=200, c=12, T=100,000", random_shop(seed=500, scarce=True), timed=False)[0]
    for units in (1000, 3000):
        yield shop(f"`shop`, {units:,} of each", Market.load(MARKETS / "shop.toml", stock=units), timed=False)[0]


def segments() -> Iterator[Result]:
    for personalised in (True, False):
        plain = (random_market(4 + seed % 2, 2 + seed // 2 % 2, 24, seed=seed) for seed in range(600, 620))
        markets = [
            with_segments(market, 2 + seed % 3 // 2, seed, personalised=personalised)
            for seed, market in enumerate(plain)
        ]
        work = f"20 markets of 2 or 3 segments, N=4 or 5, T=24{', personalised' * personalised}"
        yield from against_the_optimum(work, markets, (0.99, 0.9), (0.03, 0.05) if personalised else (0.1, 0.4))
    for seed in (600, 601):
        market = with_segments(random_shop(seed=seed), 4, seed, personalised=True)
        result, seconds = shop("a personalised shop of 4 segments, N=200, T=100,000", market, timed=False)
        yield result._replace(target="95%; 180 s", met=result.met and seconds.sum() < 180)


def rules() -> Iterator[Result]:
    for seed, categories in ((700, 8), (701, 20)):
        market = with_rules(random_shop(seed=seed), categories, seed)
        _, greedy, lead = standing(market, episodes=400)
        work = f"a shop with two pins and a cap of 2 on {categories} categories, N=200"
        yield Result(work, f"{greedy:,.0f}", "planner", lead_text(lead), "not under", lead >= 1 - 1e-12)


def task_values() -> Iterator[Result]:
    """A search for prices goes a little differently on another processor."""
    for task in TASKS:
        shipped, found = baselines()[task], computed_baselines(task)[0]
        off = max(abs(getattr(found, key) / getattr(shipped, key) - 1) for key in ("reference", "fixed", "greedy"))
        yield Result(task, "", "shipped values", f"computed again to within {off:.2%}", "0.2%", off <= 2e-3)


GROUPS = (
    planner_small,
    low_effort,
    stopping,
    planner_large,
    presets,
    long_horizons,
    shops,
    fresh_shops,
    stock_small,
    stock_large,
    segments,
    rules,
    task_values,
)
