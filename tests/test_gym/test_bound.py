import itertools

import numpy as np
import pytest

from brute_force import MARKETS, awkward_market, ruled_market, segmented_market, stocked_market
from cmlapp_gym import InputError, Market, best_display, random_market, solve_dp, upper_bound
from cmlapp_gym.runtime.threads import Threads
from cmlapp_gym.solvers.blocks import block_edges
from cmlapp_gym.solvers.bound import opening, proof, search, shelf
from cmlapp_gym.solvers.bound.ceiling import ceiling
from cmlapp_gym.solvers.bound.following import effort_of_the_first_prices, follow_the_luck
from cmlapp_gym.solvers.bound.prices import Prices
from cmlapp_gym.solvers.bound.proof import Proof
from cmlapp_gym.solvers.bound.relaxation import Relaxation
from cmlapp_gym.solvers.bound.shelf import denominator_floor
from cmlapp_gym.solvers.bound.smoothed import Smoothed


def priceable_markets(seeds, longest):
    """Each seed without stock, every other one with it too, and every third with personalised segments."""
    markets = [awkward_market(seed, longest=longest) for seed in seeds]
    markets += [stocked_market(seed, longest=longest) for seed in seeds[::2]]
    markets += [segmented_market(seed, longest=longest).replace(personalised=True) for seed in seeds[::3]]
    return [market for market in markets if all(map(denominator_floor, market.segment_markets))]


def random_prices(relaxed, edges, rng):
    market, shape, floor = relaxed.market, (len(relaxed.shares), len(edges) - 1), relaxed.floor[:, None, None]
    bands = np.dstack([np.zeros(shape), np.sort(rng.random((*shape, 2))), np.ones(shape)])
    slot = rng.uniform(-(market.display == "exactly"), 1, (*shape, 3, 2, len(relaxed.slots)))
    product = rng.random((*shape, market.n_products)) * floor
    pick = rng.uniform(-1, 5, (*shape, 3))
    return Prices(edges, np.arange(market.n_products), bands / floor, pick, slot, product)


def proven(relaxed, prices, exact_sales=0):
    with Threads() as threads:
        return Proof(relaxed, prices, threads).exactly(exact_sales, lambda _: None)


def on_a_grid(relaxed, prices, growth, scheme=proof.LIFTING):
    """Each product's gain, and the bound."""
    with Threads() as threads:
        own = Proof(relaxed, prices, threads)
        gains = own.gains(np.arange(relaxed.market.n_products), growth, scheme, lambda _: None)
        return gains, own.total(gains)


def test_the_ceiling_is_never_under_the_optimum():
    for seed in range(600):
        market = awkward_market(seed, longest=12)
        assert upper_bound(market, effort=0).value >= solve_dp(market).value, seed


@pytest.mark.parametrize("no_purchase", ["continue", "stop"])
def test_the_ceiling_holds_where_it_takes_steps_in_blocks(no_purchase):
    market = Market(appeal=[3], profit=2, horizon=3000, influence="linear", outside_weight=0.2, no_purchase=no_purchase)
    assert 1 <= ceiling(market) / solve_dp(market).value < (1.01 if no_purchase == "continue" else 40)


@pytest.mark.parametrize("first_seed", [0, 1000, 2000])
@pytest.mark.quick_cases(0)
def test_searched_prices_never_prove_less_than_the_optimum(first_seed):
    """The priced bound alone, with neither the ceiling nor a long exact opening to cover for it."""
    excess = []
    for market in priceable_markets(range(first_seed, first_seed + 30), longest=9):
        plan, optimum = search.search(market, search.for_proving(market), 0.25, False), solve_dp(market).value
        bound = proven(plan.relaxation, plan.prices)
        opened = proven(plan.relaxation, plan.prices, min(2, market.horizon - 1))
        assert optimum <= opened <= bound + 1e-9 * max(1, abs(bound)), market
        excess.append((bound - optimum) / max(abs(optimum), 1))
    assert np.median(excess) < 0.02  # so that an error could show


@pytest.mark.parametrize("first_seed", [3000, 4000, 5000])
@pytest.mark.quick_cases(0)
def test_prices_for_a_later_state_bound_every_state(first_seed):
    """Also those before it, and those that it cannot lead to."""
    excess = []
    for seed, market in enumerate(priceable_markets(range(first_seed, first_seed + 18), longest=8)):
        if market.horizon < 3:
            continue
        rng, solution = np.random.default_rng(seed), solve_dp(market, keep=True)
        plan, step = search.search(market, search.for_proving(market), 0.1, False), int(rng.integers(1, market.horizon))
        sells = np.any([each.attraction[:-1] * each.conversion > 0 for each in market.segment_markets], axis=0)
        sales = rng.multinomial(step, rng.dirichlet(np.ones(market.n_products)))
        sales = np.minimum(sales * sells, market.stock).astype(int)
        with Threads() as threads:
            prices = search.search_on(plan.relaxation, plan.prices, sales, step, threads)
            envelope = Proof(plan.relaxation, prices, threads).envelope(market.horizon - 1)
        states = opening.Opening(market, market.horizon, market.horizon - 1)
        for level in range(int(min(market.horizon - 1, market.stock[sells].sum())) + 1):
            added = states.level(level)
            added = added[~added[:, ~sells].any(axis=1)]
            for later in range(level, market.horizon):
                optima = solution.value_at(market.downloads + added, later)
                assert (envelope.at(added)[:, later] + envelope.rounding >= optima - 1e-12).all(), market
        optimum = solution.value_at(market.downloads + sales, step)
        excess.append((envelope.at(sales[None])[0, step] - optimum) / max(abs(optimum), 1))
    assert np.median(excess) < 0.02  # so that an error could show


@pytest.mark.parametrize("first_seed", [6000, 7000, 8000, 9000])
@pytest.mark.quick_cases(0)
def test_a_high_effort_is_never_under_the_optimum(first_seed, monkeypatch):
    """With an opening as short as a large market's. A longer one would solve these markets outright."""
    monkeypatch.setattr(opening, "_MOST_SALES", 0.2)
    monkeypatch.setattr("cmlapp_gym.solvers.bound.following.opening_sales", lambda *_: 1)
    seeds = range(first_seed, first_seed + 2)
    for market in [*priceable_markets(seeds, longest=10), ruled_market(first_seed), segmented_market(first_seed + 1)]:
        assert upper_bound(market, effort=10).value >= solve_dp(market).value, market


def test_following_the_luck_removes_much_of_the_slack_on_any_number_of_threads(monkeypatch):
    market = Market(appeal=[0.01] * 4, profit=8, visibility=[1, 0.6, 0.4], horizon=30, influence="power:0.9,0.7")
    plan, bounds = search.search(market, search.for_proving(market), 0.5, False), set()
    for count in "12":
        monkeypatch.setenv("CMLAPP_THREADS", count)
        with Threads() as threads:
            bounds.add(follow_the_luck(plan, 3, 2, threads, lambda _: None))
    optimum, alone = solve_dp(market).value, proven(plan.relaxation, plan.prices, 2)
    assert len(bounds) == 1 and 0 < bounds.pop() - optimum < 0.5 * (alone - optimum)


def test_the_first_prices_get_all_the_effort_up_to_1_and_where_a_proof_is_dear():
    breakout, long = Market.load("breakout"), Market.load("breakout", horizon=20_000)
    assert [effort_of_the_first_prices(breakout, effort) for effort in (0.3, 1, 9)] == [0.3, 1, 3]
    assert effort_of_the_first_prices(long, 9) == 9


def test_any_prices_give_a_bound():
    for seed, market in enumerate(priceable_markets(range(400), longest=8)):
        rng = np.random.default_rng(seed)
        relaxed = Relaxation(market, int(rng.integers(1, market.horizon + 1)))
        prices = random_prices(relaxed, block_edges(relaxed.steps, 0.7), rng)
        assert proven(relaxed, prices, int(rng.integers(relaxed.steps))) >= solve_dp(market).value


@pytest.mark.parametrize("display", ["at-most", "exactly"])
@pytest.mark.quick_cases(0)
def test_valid_with_shared_slot_prices_few_members_and_a_short_window(display, monkeypatch):
    """What large markets get, forced on one that can be solved."""
    monkeypatch.setattr(shelf, "_MOST_PRICED_SLOTS", 2)
    monkeypatch.setattr(search, "_NEWCOMERS", 1)
    monkeypatch.setattr(search, "priced_steps", lambda *_: 9)
    monkeypatch.setattr(search, "_SPARE_MEMBERS", 1)
    for seed in range(3):
        market = random_market(6, 4, 10, seed=seed, display=display, sleepers=bool(seed))
        plan = search.search(market, search.for_proving(market), 0.3, False)
        assert 1 <= proven(plan.relaxation, plan.prices) / solve_dp(market).value < 1.4


@pytest.mark.parametrize("first_seed", [0, 500])
@pytest.mark.quick_cases(0)
def test_a_coarse_grid_never_proves_less_than_the_exact_recursion(first_seed):
    """Under searched prices, which leave an error no room, and under random ones, which bend the values every way."""
    excess = []
    for seed, market in enumerate(priceable_markets(range(first_seed, first_seed + 60), longest=40)):
        market = market.replace(no_purchase="continue")
        optimum, relaxed = solve_dp(market).value, Relaxation(market, market.horizon)
        searched = search.search(market, search.for_proving(market), 0.05, False).prices
        for prices in (searched, random_prices(relaxed, block_edges(market.horizon, 1), np.random.default_rng(seed))):
            prices = prices.on_blocks(block_edges(market.horizon, 1.5))
            exact, _ = on_a_grid(relaxed, prices, 0)
            for growth, scheme in itertools.product((0.1, 0.4, 3), (proof.ENDLESS, proof.LIFTING, proof.SPREADING)):
                gains, bound = on_a_grid(relaxed, prices, growth, scheme)
                assert not (gains < exact - 1e-9 * (1 + exact)).any() and not bound < optimum, market
                excess.append(np.sum(gains - exact) / max(abs(optimum), 1))
    assert np.mean(np.array(excess) > 1e-3) > 0.1  # the grids were coarse enough to matter


@pytest.mark.slow
@pytest.mark.parametrize("influence", ["linear:0.002", "power:0.02,0.5", "log:0.05", "table:0,0,0.1,0.1,0.3"])
@pytest.mark.quick_cases(1)
def test_a_long_horizon_on_screened_grids(influence, monkeypatch):
    monkeypatch.setattr(proof, "WORK", 2e7)
    market = Market(appeal=[0.02, 0.2], profit=[9, 4], visibility=[1, 0.4], horizon=900, influence=influence)
    assert 1 <= upper_bound(market, effort=0.3).value / solve_dp(market).value < 1.06


@pytest.mark.slow
def test_close_to_the_optimum_when_the_market_seldom_stops():
    market = Market.load(MARKETS / "long-stop.toml")
    assert 1 <= upper_bound(market).value / solve_dp(market).value < 1.04


def test_the_gradient_matches_finite_differences():
    for seed, market in enumerate(priceable_markets(range(30), longest=40)):
        rng, relaxed = np.random.default_rng(seed), Relaxation(market, market.horizon)
        bins = block_edges(market.horizon, 0.4)
        prices = random_prices(relaxed, np.arange(market.horizon + 1) if relaxed.stops else bins, rng)
        with Threads() as threads:
            smoothed = Smoothed(relaxed, prices, bins, 5.0, threads)
            gradient = smoothed.evaluate(prices).gradient
            for field in ("pick", "slot", "product"):
                here = getattr(prices, field)
                move = 1e-6 * rng.normal(size=here.shape) * (relaxed.floor[:, None, None] if field == "product" else 1)
                up, down = (smoothed.evaluate(prices._replace(**{field: here + s * move})).value for s in (1, -1))
                assert (up - down) / 2 == pytest.approx(np.sum(getattr(gradient, field) * move), rel=1e-3, abs=1e-10)


@pytest.mark.parametrize("name", ["tiny", "tiny-stop", "trial-offer", "close-race", "scarce"])
@pytest.mark.quick_cases("tiny", "scarce")
def test_close_to_the_optimum(name):
    market = Market.load(MARKETS / f"{name}.toml")
    assert 1 <= upper_bound(market).value / solve_dp(market).value < 1.05


def test_identical_on_one_thread_and_two(monkeypatch):
    market, bounds = random_market(40, 4, 60, seed=2), set()
    for threads in "12":
        monkeypatch.setenv("CMLAPP_THREADS", threads)
        plan = search.search(market, search.for_proving(market), 0.1, False)
        bounds.add(proven(plan.relaxation, plan.prices))
    assert len(bounds) == 1


def test_any_size_has_a_bound():
    market = random_market(50_000, 5, 10**12)
    floor = 1e12 * best_display(market).expected_profit
    assert floor < upper_bound(market).value <= 1e12 * market.profit.max() * (1 + 1e-9)


@pytest.mark.parametrize("effort", [-1, float("nan"), 1000, "much"])
def test_bad_effort_is_refused(effort):
    with pytest.raises(InputError, match="effort"):
        upper_bound(Market.load("small"), effort=effort)


def test_long_horizons_are_searched_cooler():
    short, long = (search.for_proving(Market.load("retail", horizon=horizon)) for horizon in (1000, 10**6))
    ratios = [hot.temperature / cool.temperature for hot, cool in zip(short.stages, long.stages, strict=True)]
    assert ratios == pytest.approx([10, 3, 10, 10, 10]) and (short.start_effort, long.start_effort) == (0.1, 1)
