"""How near ``solve_adp`` comes to the optimum and to the planner, and what it costs.

Its settings were chosen with the tasks and the flights in view, and with none of the random markets here.
"""

import itertools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from cmlapp_agents import evaluate
from cmlapp_gym import Market, next_customer, random_market, solve_adp, solve_dp
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.market.tasks import STEPS
from measuring import EPISODES, MARKETS, ROOT, Result, in_new_process, require_same, within
from variety import with_rules, with_segments

sys.path.append(str(ROOT / "examples"))
import flights

TARGETS = (
    ("CMLAPP-Breakout-v0", 340.8, 3),
    ("CMLAPP-Clearance-v0", 366, 3),
    ("CMLAPP-Size-v0", 1690, 1),
    (MARKETS / "trends.toml", 293, 1),
    (MARKETS / "calendar.toml", 595, 1),
)


def adp_on_tasks() -> Iterator[Result]:
    for source, target, seeds in TARGETS:
        market = resolve(source).market
        greedy = evaluate("greedy", market).value
        for seed in range(seeds):
            solution = solve_adp(market, seed=seed)
            played = evaluate(solution, market, episodes=EPISODES, seed=seed)
            agrees = abs(played.value - solution.value) < 3 * np.hypot(played.stderr, solution.stderr)
            figure = f"{solution.value:,.2f} ± {solution.stderr:.2f}; played: {played.value:,.1f} ± {played.stderr:.1f}"
            name = f"{getattr(source, 'stem', source)}, seed {seed}"
            yield Result(name, f"{greedy:,.1f}", "adp", figure, f"{target:,}", agrees and solution.value >= target)


def impatient(market: Market, ranking: np.ndarray, downloads: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Customers who shun what has sold most, and look less far down as time goes on."""
    counts = np.take_along_axis(np.pad(downloads, ((0, 0), (0, 1))), ranking, axis=1)
    liking = np.append(market.appeal, 0)[ranking] * (1 + counts) / (1 + downloads.max(axis=1, keepdims=True)) ** 0.5
    weights = liking * market.visibility ** (1 + step[:, None] / market.horizon)
    return weights / (1 + weights.sum(axis=1, keepdims=True))


def small_markets() -> Iterator[tuple[str, Market]]:
    seeds = itertools.count(900)

    def market(products: int, slots: int, horizon: int, **fields: Any) -> Market:
        return random_market(products, slots, horizon, seed=next(seeds), **fields)

    fad, season = {"kind": "fad", "peak": 3}, {"kind": "season", "peaks": [3, 9, 16, 21], "width": 4}
    yield "plain", market(5, 2, 50)
    yield "stock and conversion", market(5, 3, 40, scarce=True, conversion=[0.9, 0.4, 0.7, 1, 0.5])
    yield "`stop`", market(5, 2, 40, no_purchase="stop", outside_weight=0.05)
    yield "`exactly` and stock", market(5, 3, 30, scarce=True, display="exactly")
    yield "pins, caps and stock", with_rules(market(6, 4, 22, scarce=True), 2, 0)
    yield "personalised segments", with_segments(market(4, 2, 30), 3, 0, personalised=True)
    yield (
        "one display for segments, `stop`",
        with_segments(market(4, 3, 24, no_purchase="stop", outside_weight=0.1), 2, 1),
    )
    yield "a cascade and stock", market(4, 3, 24, scarce=True, customers="cascade")
    yield "a fad, `exactly` and a pin", market(5, 3, 16, customers=fad, display="exactly", pin={"p2": 2})
    yield (
        "a season, conversion and `stop`",
        market(4, 2, 24, customers=season, conversion=0.7, no_purchase="stop", outside_weight=0.05),
    )
    yield "a fad in personalised segments", with_segments(market(4, 2, 20, customers=fad), 2, 2, personalised=True)
    yield "a function and a cap", market(4, 3, 24, customers=impatient, category=list("aabb"), category_cap=1)


def adp_small() -> Iterator[Result]:
    for name, market in small_markets():
        optimum = solve_dp(market).value
        ours, greedy = (evaluate(agent, market, exact=True).value / optimum for agent in (solve_adp(market), "greedy"))
        yield Result(name, f"{greedy:.1%}", "adp", f"{ours:.2%} of the optimum", "99.5%", ours >= 0.995)


def large_markets() -> Iterator[tuple[str, Market]]:
    shapes = (20, 5, 200), (30, 6, 100), (12, 4, 400), (50, 8, 80), (24, 3, 150)
    for seed, (scarce, shape) in enumerate(itertools.product((False, True), shapes), 920):
        name = "N={}, c={}, T={}".format(*shape) + ", scarce" * scarce
        yield name, random_market(*shape, seed=seed, scarce=scarce, sleepers=seed % 5 < 4)


def adp_large() -> Iterator[Result]:
    for name, market in large_markets():
        planner, greedy = (evaluate(agent, market, episodes=5 * EPISODES) for agent in ("planner", "greedy"))
        lead = solve_adp(market).value / planner.value - 1
        figure = f"{lead:+.2%} ± {planner.stderr / planner.value:.2%} on the planner"
        yield Result(name, f"{greedy.value / planner.value - 1:+.1%}", "adp", figure, "−0.2%", lead >= -0.002)


def over_the_seats(market: Market, seats: list[int], offers: np.ndarray) -> float:
    """The most that these rankings can earn on the flights, by backward induction over the seats taken."""
    taken = np.indices(np.add(seats, 1)).reshape(len(seats), -1).T
    sold = taken @ (flights.USES * (flights.USES.cumsum(axis=1) == 1))  # as tickets of each flight's first fare
    chances = np.array([next_customer(market, offer, sold).sales for offer in offers])
    following = [
        np.ravel_multi_index((taken + uses).astype(int).T, np.add(seats, 1), "clip") for uses in flights.USES.T
    ]
    value = np.zeros(len(taken))
    for _ in range(market.horizon):
        value += np.einsum("osf,fs->os", chances, market.profit[:, None] + value[following] - value).max(axis=0)
    return float(value[0])


def adp_flights() -> Iterator[Result]:
    offers = np.array(list(itertools.product(*((fare, len(flights.FARES)) for fare in range(len(flights.FARES))))))
    for case in flights.PROBLEM["cases"]:
        market, optimum = flights.flights(case["seats"], case["outside"]), case["optimum"]
        require_same(over_the_seats(market, case["seats"], offers), optimum, 1e-6)
        fixed = max(over_the_seats(market, case["seats"], offer[None]) for offer in offers) / optimum
        solution = solve_adp(market)
        share = solution.value / optimum
        figure = f"{share:.2%} ± {solution.stderr / optimum:.2%} of the optimum; the best fixed offer {fixed:.2%}"
        yield Result(f"flights with {case['seats']} seats", "", "adp", figure, "99.5%", share >= 0.995)


def adp_intervals() -> Iterator[Result]:
    market, covered = random_market(4, 2, 20, seed=940, scarce=True), 0
    for seed in range(40):
        solution = solve_adp(market, effort=0.1, seed=seed)
        covered += abs(solution.value - evaluate(solution, market, exact=True).value) <= 1.96 * solution.stderr
    yield Result(
        "40 seeds, N=4, T=20", "", "adp, effort 0.1", f"{covered} intervals hold the exact value", "34", covered >= 34
    )


def adp_cost() -> Iterator[Result]:
    setup = "from cmlapp_gym import *\nimport torch\nsolve_adp('small', effort=0.01)\n"
    trainer = "from cmlapp_experiments.benchmarking.baselines import our_trainer"
    ours = in_new_process(setup, "solve_adp('CMLAPP-Breakout-v0')").seconds
    theirs = in_new_process(trainer, f"our_trainer('CMLAPP-Breakout-v0', 0, {STEPS}) and None").seconds
    yield within("`solve_adp` on Breakout", ours, "a protocol run of our SB3 trainer", theirs, 5)

    usual, *larger = (
        in_new_process(setup, f"solve_adp(random_market({products}, 5, {horizon}, seed=950), effort=0.2)")
        for products, horizon in ((20, 100), (200, 100), (20, 1000))
    )
    for name, (seconds, memory, _) in zip(("products", "horizon"), larger, strict=True):
        result = within(f"`solve_adp` at ten times the {name}", seconds, "N=20, T=100", usual.seconds, 15)
        growth = memory / usual.memory
        yield result._replace(figure=f"{result.figure}, {growth:.1f}× the memory", met=result.met and growth <= 15)


GROUPS = (adp_on_tasks, adp_small, adp_large, adp_flights, adp_intervals)
