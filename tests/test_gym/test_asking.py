"""``next_customer`` and ``best_rankings``; and segments that have customers of their own."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

import brute_force
from brute_force import MARKETS, mixed_market
from cmlapp_gym import (
    InputError,
    Market,
    MarketEnv,
    TooLargeError,
    best_display,
    best_rankings,
    next_customer,
    random_market,
)
from cmlapp_gym.market.states import States
from cmlapp_gym.solvers.trying import climb
from cmlapp_gym.solvers.with_bonus import Bonus

RACE = Market.load("race", stock=[2, 9, 9, 9], downloads=[0, 1, 0, 0])


def some_states(market, rng, count=6):
    added = np.minimum(rng.integers(4, size=(count, market.n_products)), market.stock).astype(int)
    return market.downloads + added, rng.integers(market.horizon, size=count)


def by_brute_force(market, display, downloads, step, segment):
    picks, sales = np.zeros((2, market.n_products))
    for share, kind, chances in brute_force.arrivals_and_picks(market, display, downloads, step, segment):
        for product, chance in chances.items():
            picks[product] += share * chance
            sales[product] += share * chance * kind.conversion[product]
    return picks, sales


@pytest.mark.parametrize("seed", range(120))
def test_the_next_customer_is_that_of_brute_force(seed):
    market, rng = mixed_market(seed), np.random.default_rng(seed)
    downloads, steps = some_states(market, rng)
    rankings = [rng.permutation(list(brute_force.displays(market, counts)))[0] for counts in downloads]
    segments = rng.integers(len(market.segments), size=len(steps)) if market.segments and seed % 2 else None
    found = next_customer(market, rankings, downloads, steps, segment=segments)
    for row, state in enumerate(zip(rankings, downloads, steps, strict=True)):
        segment = None if segments is None else segments[row]
        picks, sales = by_brute_force(market, *state, segment)
        alone = next_customer(market, *state, segment=segment)
        for ours, single, theirs in zip(found, alone, (picks, sales, sales @ market.profit), strict=True):
            assert ours[row] == pytest.approx(theirs, abs=1e-12) and np.array_equal(single, ours[row])


@pytest.mark.parametrize("seed", range(120))
def test_the_best_rankings_are_those_of_brute_force(seed):
    market, rng = mixed_market(seed), np.random.default_rng(seed)
    downloads, steps = some_states(market, rng)
    bonus = rng.normal(0, 3, downloads.shape) * (seed % 5 > 0)
    segments = rng.integers(len(market.segments), size=len(steps)) if market.personalised else None
    given = copy.deepcopy((downloads, steps, bonus))
    found = best_rankings(market, downloads, steps, bonus=bonus, segment=segments)
    assert all(map(np.array_equal, given, (downloads, steps, bonus)))
    for row, (counts, step) in enumerate(zip(downloads, steps, strict=True)):
        segment = None if segments is None else segments[row]
        worth = {
            display: by_brute_force(market, display, counts, step, segment)[1] @ (market.profit + bonus[row])
            for display in brute_force.displays(market, counts)
        }
        assert worth[tuple(found[row])] == pytest.approx(max(worth.values()), abs=1e-10)
        assert np.array_equal(best_rankings(market, counts, step, bonus=bonus[row], segment=segment), found[row])
        if seed % 5 == 0:
            best = best_display(market, counts, step=step, segment=segment)
            assert best.proven and best.expected_profit == pytest.approx(max(worth.values()), abs=1e-10)


@pytest.mark.parametrize("seed", range(40))
def test_the_local_search_keeps_the_rules_and_ends_where_no_slot_can_gain(seed):
    market, rng = mixed_market(seed).replace(personalised=False), np.random.default_rng(seed)
    downloads, steps = some_states(market, rng)
    start = np.array([rng.permutation(list(brute_force.displays(market, counts)))[0] for counts in downloads])
    found = climb(market, States(downloads, steps), Bonus.on_sales(np.zeros(downloads.shape)), start)
    for ranking, counts, step in zip(found, downloads, steps, strict=True):
        worth = {
            display: by_brute_force(market, display, counts, step, None)[1] @ market.profit
            for display in brute_force.displays(market, counts)
        }
        neighbours = [value for display, value in worth.items() if (ranking != display).sum() == 1]
        assert worth[tuple(ranking)] >= max(neighbours, default=-np.inf) - 1e-10


@pytest.mark.parametrize("name", ["trends", "calendar"])
def test_the_local_search_is_near_the_best_and_says_that_it_is_no_proof(name):
    """These customers follow the logit rule with other attractions, whose best display is exact."""
    market = Market.load(MARKETS / f"{name}.toml")
    downloads, steps = some_states(market, np.random.default_rng(0), 30)
    found = next_customer(market, best_rankings(market, downloads, steps), downloads, steps).profit
    best = []
    for counts, step in zip(downloads, steps, strict=True):
        alone = next_customer(market, np.arange(market.n_products)[:, None], counts, step).picks.sum(axis=1)
        twin = Market(appeal=alone / (1 - alone), profit=market.profit, visibility=market.visibility)
        best.append(best_display(twin).expected_profit)
    assert np.mean(found / best) > 0.995 and (found <= np.add(best, 1e-9)).all() and not best_display(market).proven


def test_one_value_serves_all_rows():
    every = next_customer("CMLAPP-Season-v0", [0, 1], [0] * 4, [2, 5, 14])
    assert every.profit.tolist() == [next_customer("CMLAPP-Season-v0", [0, 1], [0] * 4, t).profit for t in (2, 5, 14)]
    assert len(set(every.profit)) == 3 and every.picks.shape == every.sales.shape == (3, 4)
    assert best_rankings(RACE, RACE.downloads, bonus=100 * np.eye(4))[:, 0].tolist() == [0, 1, 2, 3]
    assert best_rankings(RACE, np.empty((0, 4), int)).shape == (0, 3)
    assert next_customer("CMLAPP-Fad-v0", [0], np.empty((0, 4), int)).profit.shape == (0,)


@pytest.mark.parametrize(
    ("cause", "change"),
    [
        ("row 1 of downloads holds 0, but that must be from 1 to 10", {"downloads": [[0, 1, 0, 0], [0, 0, 0, 0]]}),
        ("row 1 of downloads holds 3, .* from 0 to 2", {"downloads": [[0, 1, 0, 0], [3, 1, 0, 0]]}),
        ("row 1 of downloads holds 0.5", {"downloads": [[0, 1, 0, 0], [0.5, 1, 0, 0]]}),
        ("row 0 of downloads holds nan", {"downloads": [np.nan, 1, 0, 0]}),
        ("row 1 of downloads has 3 entries", {"downloads": [[0, 1, 0, 0], [0, 1, 0]]}),
        (r"downloads has shape \(2, 3\)", {"downloads": np.ones((2, 3))}),
        ("row 1 of step holds 24", {"step": [0, 24]}),
        ("row 0 of step holds -1", {"step": -1}),
        ("downloads has 2 and step has 3", {"step": [0, 1, 2]}),
        ("has no segments", {"segment": 0}),
        ("row 1 of bonus holds nan", {"bonus": [[0] * 4, [0, np.nan, 0, 0]]}),
        ("row 0 of bonus holds inf", {"bonus": np.inf}),
        (r"bonus has shape \(2,\)", {"bonus": [1, 2]}),
        ("row 1 of ranking holds 5", {"ranking": [[0, 1], [5, 0]]}),
        (r"ranking has shape \(4,\)", {"ranking": [0, 1, 2, 3]}),
    ],
)
def test_an_error_names_the_row(cause, change):
    given = {"downloads": [[0, 1, 0, 0]] * 2} | change
    if "bonus" not in change:
        with pytest.raises(InputError, match=cause):
            next_customer(RACE.replace(horizon=24), **{"ranking": [0]} | given)
    if "ranking" not in change:
        with pytest.raises(InputError, match=cause):
            best_rankings(RACE.replace(horizon=24), **given)


def test_what_cannot_be_answered_is_refused():
    with pytest.raises(InputError, match="give the arriving customer's segment"):
        best_rankings("audiences", Market.load("audiences").downloads)
    with pytest.raises(TooLargeError, match="products² × slots"):
        best_display(random_market(20_000, 2, customers="cascade"))


def test_an_episode_starts_from_misses():
    market, options = Market.load("unknown-quality"), {"downloads": [0, 1, 0], "misses": [0, 2, 3], "step": 6}
    posterior = np.array([0.5, (0.45 + 1) / (1 + 3), 0.2 / (0.5 + 3)])
    env = MarketEnv(market, observation="products", regret=True)
    assert env.reset(seed=0, options=options)[0][:, 1] == pytest.approx(posterior)
    value = brute_force.learning_value_function(market.replace(horizon=8))
    short = MarketEnv(market, horizon=8, regret=True)
    short.reset(seed=0, options=options)
    state = (0, 1, 0), (0, 2, 3), 6
    assert short.step([2, 1])[4]["regret"] == pytest.approx(value(*state) - value.after((2, 1), *state))
    assert env.reset()[0][:, 1] == pytest.approx(market.conversion)

    envs = gym.make_vec("CMLAPP-v0", 20_000, market=market)
    envs.reset(seed=0, options=options)
    assert envs.simulator.draws.truth.conversion.mean(axis=0) == pytest.approx(posterior, abs=0.006)
    for cause, bad in (("misses has shape", [1, 2]), ("misses", [-1, 0, 0])):
        with pytest.raises(InputError, match=cause):
            env.reset(options={"misses": bad})
    with pytest.raises(InputError, match="hides nothing"):
        MarketEnv(RACE).reset(options={"misses": [0, 0, 0, 1]})


def choosy(market, ranking, downloads, step):
    """They take the top slot with the chance that is their first appeal."""
    return (ranking < market.n_products) * (np.arange(ranking.shape[1]) == 0) * market.appeal[0]


def test_a_segments_function_gets_that_segments_market_and_is_kept(tmp_path):
    segments = [{"name": "a", "share": 1, "appeal": [0.25, 1], "customers": choosy}, {"name": "b", "share": 1}]
    market = Market(appeal=[1, 1], profit=1, segments=segments, horizon=2)
    assert next_customer(market, [0], [0, 0], segment=["a", "b"]).profit.tolist() == [0.25, 0.5]
    assert next_customer(market.replace(customers=choosy), [0], [0, 0], segment=["a", "b"]).profit.tolist() == [0.25, 1]
    assert (
        market != market.believed == market.replace(customers="logit") and pickle.loads(pickle.dumps(market)) == market
    )
    assert gym.make(gym.make("CMLAPP-v0", market=market).spec).unwrapped.market == market

    market.save(path := tmp_path / "market.toml")
    assert "format = 4" in path.read_text() and Market.load(path, customers=choosy) == market
    with pytest.raises(InputError, match=r"segment 'a'.*never imports code"):
        Market.load(path)
    assert Market.load(path, customers="logit") == market.believed
