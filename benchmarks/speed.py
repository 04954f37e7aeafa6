"""Speed and memory, each beside its peer in one run: `python benchmarks/speed.py [GROUP…]`."""

import itertools
import subprocess
import sys
import tempfile
import timeit
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
from quantecon.markov import backward_induction
from scipy.optimize import linear_sum_assignment, linprog

import asking
import diagnosing
import ground_truth
import learned_values
import waiting
from cmlapp_agents import evaluate, make_agent, simulate
from cmlapp_gym import Market, best_display, fit_market, random_market, random_shop, solve_dp
from cmlapp_gym.market.tasks import TASKS
from cmlapp_gym.solvers.exact.state_space import StateSpace
from logs import priced_log, write_events
from measuring import Result, duration, faster, in_new_process, report, require_same, side_by_side, with_peer, within
from peers import decision_process, mixed_logit_optimum, one_step_programme, seasonal_optimum, xlogit_fit
from variety import with_rules, with_segments

ID = "cmlapp_gym:CMLAPP-v0"
ENVS = 1024
INFLUENCES = ("linear:0.6", "power:0.7,0.5", "power:0.2,1.3", "log:1.5", "table:0,0.5,0.9,1.2,1.4,1.5")


def varied(products: int, capacity: int, horizon: int) -> list[Market]:
    """Five markets, each with another kind of influence."""
    return [
        random_market(products, capacity, horizon, seed=seed, influence=kind) for seed, kind in enumerate(INFLUENCES)
    ]


def one_step() -> Iterator[Result]:
    rng, displays, acts = np.random.default_rng(0), [], []
    for market in varied(100, 10, 1000):
        states, agent = list(rng.integers(0, 30, (200, 100))), make_agent("greedy", market)
        programme = one_step_programme(market, states[0])
        require_same(best_display(market, states[0]).expected_profit, -linprog(**programme).fun, 1e-7)
        display, act, theirs = side_by_side(
            lambda market=market, states=states: [best_display(market, counts) for counts in states],
            lambda agent=agent, states=states: [agent.act(counts, 500) for counts in states],
            partial(linprog, **programme),
        )
        displays.append((display / len(states), theirs))
        acts.append((act / len(states), theirs))
    yield faster("`best_display` at given counts, N=100, c=10", *with_peer("HiGHS", displays), 2000)
    yield faster("greedy's `act` on one state", *with_peer("HiGHS", acts), 2000)

    pairs = []
    for market in varied(1_000_000, 100, 1):
        counts = rng.integers(0, 30, market.n_products)
        level = best_display(market, counts).expected_profit
        scores = (market.appeal + market.influence(counts)) * (market.profit - level)
        worth = np.outer(market.visibility, np.sort(scores)[-200:].clip(0))
        require_same(level, worth[linear_sum_assignment(worth, maximize=True)].sum())  # true only at the optimum
        pairs.append(
            side_by_side(
                partial(best_display, market, counts), lambda market=market: (market.appeal * market.profit).max()
            )
        )
    yield within("`best_display` at given counts, N=1,000,000, c=100", *with_peer("one NumPy pass", pairs), 5)


def exact() -> Iterator[Result]:
    pairs = []
    for market in varied(5, 3, 20):
        process = decision_process(market)
        require_same(solve_dp(market).value, backward_induction(process, 20)[0][0, 0])
        pairs.append(side_by_side(partial(solve_dp, market), partial(backward_induction, process, 20), rounds=3))
    yield faster("`solve_dp`, N=5, c=3, T=20", *with_peer("QuantEcon", pairs), 150)

    market = random_market(5, 3, 20)
    short, long = market.replace(horizon=40), market.replace(horizon=80)
    backups = [solve_dp(market).backups for market in (long, short)]
    ours, theirs = side_by_side(lambda: solve_dp(long), lambda: [solve_dp(short) for _ in range(20)], rounds=3)
    yield within("`solve_dp`, T=80, a backup", ours / backups[0], "at T=40", theirs / 20 / backups[1], 1.3)
    memory = in_new_process("from cmlapp_gym import *", "solve_dp(random_market(5, 3, 80))").memory
    yield Result("`solve_dp`, T=80, peak memory", f"{memory / 1e9:.2f} GB", "", "", "under 1 GB", memory < 1e9)


def exact_with_stock() -> Iterator[Result]:
    scarce = "random_market(6, 3, 300, stock=9, outside_weight=12)"
    markets = random_market(6, 3, 300, stock=9, outside_weight=12), random_market(6, 3, 36)
    times = side_by_side(*(partial(solve_dp, market) for market in markets), rounds=2)
    each = [
        seconds / StateSpace(market, for_optimum=True).backups for seconds, market in zip(times, markets, strict=True)
    ]
    work = "`solve_dp`, 9 each of 6 products, T=300"
    yield within(f"{work}, a backup", each[0], "without stock, T=36", each[1], 1.5)
    memory = in_new_process("from cmlapp_gym import *", f"solve_dp({scarce})").memory
    yield Result(f"{work}, peak memory", f"{memory / 1e6:.0f} MB", "", "", "under 200 MB", memory < 2e8)


def stepper(env: gym.Env | gym.vector.VectorEnv) -> Callable[[], None]:
    """A job of 100 steps under random actions, resets included."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = itertools.cycle([env.action_space.sample() for _ in range(20)])
    single = isinstance(env, gym.Env)

    def run() -> None:
        for action in itertools.islice(actions, 100):
            _, _, terminated, truncated, _ = env.step(action)
            if single and (terminated or truncated):
                env.reset()

    return run


def simulator() -> Iterator[Result]:
    small, big = random_market(10, 4, 100), random_market(48, 10, 1000)
    ours, theirs = side_by_side(stepper(gym.make(ID, market=small)), stepper(gym.make("CartPole-v1")), rounds=21)
    yield faster("one `step`, N=10, c=4", ours / 100, "CartPole", theirs / 100, 1)

    cart_poles = stepper(gym.make_vec("CartPole-v1", ENVS))
    for market, target in ((small, 4), (big, 1.5)):
        ours, theirs = side_by_side(stepper(gym.make_vec(ID, ENVS, market=market)), cart_poles, rounds=41)
        work = f"a step of 1,024 environments, N={market.n_products}, c={market.capacity}"
        yield faster(work, ours / 100, "vector CartPole", theirs / 100, target)

    pairs = []
    for market in varied(48, 10, 1000):
        ours, theirs = side_by_side(partial(evaluate, "greedy", market, episodes=ENVS), cart_poles)
        pairs.append((ours / (ENVS * 1000), theirs / (ENVS * 100)))
    work = "a customer of greedy Monte Carlo, N=48, c=10, T=1,000"
    yield faster(work, *with_peer("a step of one vector CartPole", pairs), 2)


def segments() -> Iterator[Result]:
    pairs = []
    for seed, kinds in enumerate((5, 5, 10, 10, 25)):  # like the published instances of Guo and others
        rng, profit = np.random.default_rng(seed), np.linspace(1, 25, 50) ** -0.5
        shares, outside = rng.dirichlet(np.ones(kinds)), rng.uniform(1, 5, kinds)
        appeals = rng.lognormal(0, 2.5, (kinds, 2)).repeat(25, axis=1)
        keys, rows = (
            ("name", "share", "appeal", "outside_weight"),
            zip(map(str, range(kinds)), shares, appeals, outside, strict=True),
        )
        tables = [dict(zip(keys, row, strict=True)) for row in rows]

        def ours(profit: np.ndarray = profit, tables: list = tables) -> float:
            return best_display(Market(profit=profit, segments=tables)).expected_profit

        start = timeit.default_timer()
        theirs = mixed_logit_optimum(shares, appeals, outside, profit)
        seconds = timeit.default_timer() - start
        pairs.append((*side_by_side(ours, rounds=3), seconds))
        require_same(max(ours(), theirs), ours())
    yield faster("a `Market` and its one display for 5 to 25 segments, N=50", *with_peer("HiGHS", pairs), 100)

    plain = random_market(10, 4, 100)
    for personalised, forms in itertools.product(
        (False, True), ({}, {"observation": "features", "reward": "expected"}, {"observation": "products"})
    ):
        markets = with_segments(plain, 4, 0, personalised=personalised), plain
        for name, make in (("one `step`", partial(gym.make, ID)), ("a step of 1,024", partial(gym.make_vec, ID, ENVS))):
            ours, theirs = side_by_side(*(stepper(make(market=market, **forms)) for market in markets), rounds=15)
            work = ", ".join([name, "4 segments", *["personalised"] * personalised, *forms.values()])
            yield within(work, ours / 100, "none", theirs / 100, 2)


def rules() -> Iterator[Result]:
    for products, categories in itertools.product((100, 100_000), (3, 10, 50)):
        pairs = []
        for seed, market in enumerate(varied(products, 10, 1)):
            counts = np.random.default_rng(seed).integers(0, 30, products)
            markets = with_rules(market, categories, seed), market
            pairs.append(side_by_side(*(partial(best_display, each, counts) for each in markets)))
        yield within(
            f"`best_display` with rules, N={products:,}, {categories} categories", *with_peer("none", pairs), 3
        )


def learning() -> Iterator[Result]:
    spreads = {"appeal_spread": 1, "conversion": 0.5, "conversion_trials": 4, "draw": "hidden"}
    cart_poles, pairs = stepper(gym.make_vec("CartPole-v1", ENVS)), []
    for market in varied(10, 4, 100):
        hidden = gym.make_vec(ID, ENVS, market=market, observation="products", **spreads)
        pairs.append(np.divide(side_by_side(stepper(hidden), cart_poles), 100))
    yield faster("a step of 1,024 hidden environments, `products`, N=10", *with_peer("vector CartPole", pairs), 1)
    (seconds,) = side_by_side(partial(evaluate, "learner", "launch", episodes=100), rounds=3)
    yield Result("100 episodes of `learner` on `launch`", duration(seconds), "", "", "about 2 s", seconds < 2.5)


def other_customers() -> Iterator[Result]:
    for products, slots, forms in (
        (4, 2, {"action": "scores", "observation": "features", "reward": "expected"}),
        (10, 4, {}),
        (48, 10, {}),
    ):
        season = {"kind": "season", "peaks": np.linspace(0, 100, products), "width": 20}
        for kind in ({"kind": "cascade"}, season, {"kind": "fad", "peak": 5}):
            pairs = []
            for market in varied(products, slots, 100):
                envs = (gym.make_vec(ID, ENVS, market=market, customers=each, **forms) for each in (kind, None))
                pairs.append(np.divide(side_by_side(*map(stepper, envs), rounds=5), 100))
            work = f"a step of 1,024 under `{kind['kind']}`, N={products}, c={slots}"
            yield within(work, *with_peer("the logit", pairs), 4)

    task = TASKS["CMLAPP-Season-v0"]
    ours = partial(solve_dp, "CMLAPP-Season-v0")
    peer = partial(seasonal_optimum, Market.load(task.market), task.customers["peaks"], task.customers["width"])
    require_same(ours().value, peer())
    seconds, theirs = side_by_side(ours, peer)
    yield within("`solve_dp` of Season", seconds, "QuantEcon, with its set-up", theirs, 0.5)


def scaling() -> Iterator[Result]:
    def rollouts(products: int = 100, horizon: int = 200) -> Callable[[], object]:
        return partial(evaluate, "greedy", random_market(products, 10, horizon), episodes=512)

    def environments(count: int = 1000, products: int = 100) -> Callable[[], object]:
        market = random_market(products, 10, 50)
        actions = np.random.default_rng(0).integers(products + 1, size=(count, 10))

        def run() -> None:
            envs = gym.make_vec(ID, count, market=market)
            envs.reset(seed=0)
            for _ in range(100):
                envs.step(actions)

        return run

    def peak(job: Callable[[], object]) -> int:
        tracemalloc.start()
        job()
        _, memory = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return memory

    for work, base, larger in (
        ("Monte Carlo, products 100 → 1,000", rollouts(), rollouts(products=1000)),
        ("Monte Carlo, horizon 200 → 2,000", rollouts(), rollouts(horizon=2000)),
        ("environments 1,000 → 10,000, N=10", environments(1000, 10), environments(10_000, 10)),
        ("100 environments, products 100 → 1,000", environments(100), environments(100, 1000)),
    ):
        before, after = side_by_side(base, larger)
        ratios = after / before, peak(larger) / peak(base)
        figure = "{:.1f}× the time, {:.1f}× the memory".format(*ratios)
        yield Result(work, duration(after), f"before: {duration(before)}", figure, "about 10×", max(ratios) <= 12)


def start_up() -> Iterator[Result]:
    commands = (
        [Path(sys.executable).with_name("cmlapp"), "solve", "small"],
        [sys.executable, "-c", "import gymnasium, numba"],
    )
    ours, theirs = side_by_side(
        *(partial(subprocess.run, command, capture_output=True, check=True) for command in commands)
    )
    yield within("`cmlapp solve small`", ours, "`import gymnasium, numba`", theirs, 3)


def fitting() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        for episodes in (10, 1000, 10_000):  # of 1,000 rows each
            simulate("random", Market.load("retail"), Path(folder, f"{episodes}.csv"), episodes=episodes)

        def fit(episodes: int) -> tuple[float, float]:
            path = str(Path(folder, f"{episodes}.csv"))
            return in_new_process("from cmlapp_gym import fit_market", f"fit_market({path!r})")[:2]

        fit(10)  # compiles
        # The short runs stand on both sides of the long one, so that a change in the machine's speed hits both.
        before = [fit(1000) for _ in range(3)]
        longer, more = fit(10_000)
        after = [fit(1000) for _ in range(3)]
    seconds, memory = np.mean(before + after, axis=0)
    met = seconds < 20 and memory < 1e9
    yield Result(
        "read and fit 1 million rows", f"{duration(seconds)}, {memory / 1e9:.2f} GB", "", "", "20 s, 1 GB", met
    )
    ours = f"{duration(longer)}, {more / 1e9:.2f} GB"
    figure = f"{longer / seconds:.1f}× the time, {more / memory:.1f}× the memory"
    yield Result(
        "the same, 10 million rows", ours, "1 million", figure, "about 12×", max(longer / seconds, more / memory) <= 13
    )


def event_fitting() -> Iterator[Result]:
    def fit(path: Path) -> tuple[float, float]:
        return in_new_process("from cmlapp_gym import fit_market", f"fit_market({str(path)!r})")[:2]

    for suffix in ("csv", "jsonl"):
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, f"{count}.{suffix}") for count in (10**4, 10**6, 10**7)]
            for path in paths:
                write_events(path, int(path.stem))
            _, before, (longer, more), after = map(fit, [*paths, paths[1]])  # the first compiles
        seconds = (before[0] + after[0]) / 2
        ours, met = f"{duration(longer)}, {more / 1e9:.2f} GB", more < 3e9 and longer <= 12 * seconds
        work, peer = f"read and fit 10 million events, {suffix}", f"1 million: {duration(seconds)}"
        yield Result(work, ours, peer, f"{longer / seconds:.1f}× the time", "3 GB, 12×", met)


def attributes() -> Iterator[Result]:
    """Both start from one frame, and end with standard errors."""
    for shown in (5, 30):
        log = priced_log(products=30, visits=20_000, shown=shown)
        ours = partial(fit_market, log, attributes=["price", "badge"], shrink=False)
        fit, start = ours(), timeit.default_timer()
        effects, errors = xlogit_fit(log, ["price", "badge"])
        peer, seconds = timeit.default_timer() - start, np.median(timeit.repeat(ours, number=1, repeat=3))
        assert np.allclose([*fit.effects.values(), *fit.stderr["effects"].values()], [*effects, *errors], rtol=2e-3)
        work = f"fit 20,000 visits to {shown} of 30 products, two attributes"
        yield Result(
            work,
            duration(seconds),
            f"xlogit: {duration(peer)}",
            f"{peer / seconds:.0f}× as fast",
            "20×",
            peer >= 20 * seconds,
        )


def wide_fitting() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        shop = random_shop(50_000, 10, 200_000, influence="none")
        path = str(Path(folder, "log.csv"))
        simulate("random", shop.replace(appeal=4 * shop.appeal), path)
        seconds, memory, _ = in_new_process("from cmlapp_gym import fit_market", f"fit_market({path!r})")
    ours, met = f"{duration(seconds)}, {memory / 1e9:.2f} GB", seconds < 75 and memory < 2e9
    yield Result("read and fit 2 million rows of 50,000 products", ours, "", "", "about 60 s, 2 GB", met)


if __name__ == "__main__":
    groups = (
        one_step,
        exact,
        exact_with_stock,
        simulator,
        segments,
        rules,
        learning,
        other_customers,
        scaling,
        start_up,
        fitting,
        event_fitting,
        attributes,
        wide_fitting,
        *asking.GROUPS,
        *ground_truth.GROUPS,
        learned_values.adp_cost,
        diagnosing.diagnosis_cost,
        *waiting.GROUPS,
    )
    report(("Work", "Ours", "Peer", "Ratio", "Target"), {group.__name__: group for group in groups})
