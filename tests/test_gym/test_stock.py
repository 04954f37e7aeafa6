import itertools
import json
import math

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import linprog

import brute_force
from brute_force import MARKETS, stocked_market
from cmlapp_gym import InputError, InputWarning, Market, best_display, random_market, solve_dp, upper_bound
from cmlapp_gym.solvers.bound.fluid import fluid_bound
from cmlapp_gym.solvers.exact import state_space
from seeds import over_seeds

ID = "CMLAPP-v0"


def test_the_known_optimum():
    answer = json.loads((MARKETS / "answers.json").read_text())["scarce"]["optimum"]
    assert Market.load("scarce") == Market.load(MARKETS / "scarce.toml")
    assert solve_dp(Market.load("scarce")).value == pytest.approx(answer, rel=1e-12)


def test_the_one_step_optimum_matches_brute_force():
    for seed in range(500):
        market = stocked_market(seed, most_products=5)
        counts = market.downloads + np.random.default_rng(seed).integers(0, 3, market.n_products)
        best = max(brute_force.one_step(market, own, counts) for own in brute_force.displays(market))
        assert best_display(market, counts).expected_profit == pytest.approx(best, rel=1e-9, abs=1e-12), seed


def test_a_large_catalogue_fills_its_slots_with_what_is_sold_out():
    rng = np.random.default_rng(0)
    stock = np.where(np.isin(np.arange(20_000), [7, 10_001]), 0, math.inf)
    market = Market(appeal=rng.uniform(5, 6, 20_000), profit=-rng.uniform(1, 2, 20_000), stock=stock, capacity=2)
    assert sorted(best_display(market.replace(display="exactly")).ranking) == [7, 10_001]


@pytest.mark.parametrize("memory", [48e6, 1500])
@over_seeds(250, quick=80)
def test_the_optimum_matches_brute_force(memory, monkeypatch, seeds):
    """With little memory, the steps go in several passes."""
    monkeypatch.setattr(state_space, "_USUAL_MEMORY", memory)
    monkeypatch.setattr(state_space, "_FEWEST_STEPS_IN_A_PASS", 1)
    for seed in seeds:
        market = stocked_market(seed)
        assert solve_dp(market).value == pytest.approx(brute_force.total_value(market), rel=1e-9, abs=1e-12), seed


def test_every_state_of_the_table_matches_brute_force():
    for seed in range(60):
        market = stocked_market(seed, most_products=3)
        solution, value, step = solve_dp(market, keep=True), brute_force.value_function(market), market.horizon - 1
        for added in itertools.product(range(3), repeat=market.n_products):
            if sum(added) <= step and (added <= market.stock).all():
                counts = market.downloads + added
                for own in range(sum(added), market.horizon):
                    expected = value(tuple(counts.tolist()), own)
                    assert solution.value_at(counts, own) == pytest.approx(expected, rel=1e-9, abs=1e-12), seed
    with pytest.raises(InputError, match="none passes its stock"):
        solve_dp(Market.load("scarce"), keep=True).value_at([7, 0, 0, 0], 30)


def test_small_stocks_are_solved_over_long_horizons():
    """One unit is worth the chance that any of the customers buys it."""
    market = Market(appeal=[1e-5, 0], profit=3, stock=[1, math.inf], horizon=200_000)
    solution = solve_dp(market)
    assert solution.value == pytest.approx(3 * (1 - (1 + 1e-5) ** -200_000), rel=1e-9) and solution.backups < 400_001


@over_seeds(400, quick=100)
def test_the_simple_bounds_are_never_under_the_optimum(seeds):
    for seed in seeds:
        market = stocked_market(seed, longest=14)
        optimum = solve_dp(market).value
        assert min(upper_bound(market, effort=0).value, fluid_bound(market) + 1e-9) >= optimum, seed


def choice_based_programme(market):
    """How long to offer each set, so that the expected sales stay within the stock."""
    sets = [
        own for size in range(market.capacity + 1) for own in itertools.combinations(range(market.n_products), size)
    ]
    weights = np.array([np.isin(range(market.n_products), own) * market.appeal for own in sets])
    sales = market.conversion * weights / (market.outside_weight + weights.sum(axis=1, keepdims=True))
    limits = np.append(np.minimum(market.stock, market.horizon), market.horizon)
    return -linprog(-sales @ market.profit, np.vstack([sales.T, np.ones(len(sets))]), limits, method="highs").fun


@pytest.mark.parametrize("horizon", [60, 100_000])
@pytest.mark.quick_cases(0)
def test_without_influence_or_positions_the_bound_is_within_the_choice_based_programme(horizon):
    for seed in range(6):
        market = random_market(8, 3, horizon, seed=seed, scarce=True, influence="none", visibility=[1] * 3)
        market = market.replace(conversion=np.linspace(0.5, 1, 8), stock=[*market.stock[1:] // 2, math.inf])
        assert fluid_bound(market) == pytest.approx(choice_based_programme(market), rel=1e-6)
        assert upper_bound(market, effort=0.02).value <= fluid_bound(market) * (1 + 1e-9)


def test_no_more_than_the_stock_is_sold_and_the_agent_sees_what_is_left():
    market = Market(appeal=[50, 50, 1], profit=1, stock=[2, 0, math.inf], horizon=8, capacity=2, downloads=5)
    envs = gym.make_vec(ID, 200, market=market, observation="features", render_mode="ansi")
    assert envs.reset(seed=0)[0][0].tolist() == [0, 1, 0, 1]
    rewards = 0
    for _ in range(7):
        seen, reward, *_ = envs.step(np.tile([0, 1], (200, 1)))
        rewards += reward
    assert (rewards == 2).all() and (seen[:, 0] == 1).all()
    assert envs.unwrapped.action_masks()[0].tolist() == [False, False, True, True] * 2
    assert "7 (sold out)" in envs.render()[0]


@pytest.mark.parametrize("display", ["at-most", "exactly"])
def test_index_masks_leave_out_what_is_sold_out_as_far_as_they_can(display):
    env = gym.make(
        ID, market={"appeal": [1] * 3, "profit": 1, "stock": [0, 0, 4]}, capacity=2, display=display, action="index"
    )
    allowed = []
    for index in np.flatnonzero((env.reset(seed=0), env.unwrapped.action_masks())[1]):
        env.reset()
        allowed.append(env.step(index)[4]["ranking"].tolist())
    assert allowed == {"at-most": [[2, 3], [3, 2], [3, 3]], "exactly": [[0, 2], [1, 2], [2, 0], [2, 1]]}[display]


def test_scores_pass_over_what_is_sold_out():
    env = gym.make(ID, market="scarce", stock=[0, 1, 1, 1], action="scores")
    env.reset(seed=0)
    assert env.step(np.float32([1, 0.1, 0.5, -1]))[4]["ranking"].tolist() == [2, 1]


def test_files_carry_format_2_only_with_a_stock(tmp_path):
    market = Market.load("scarce", stock=[3, None, 0, math.inf])
    market.save(tmp_path / "a.toml")
    market.replace(stock=math.inf).save(tmp_path / "b.toml")
    with_stock, without = ((tmp_path / name).read_text() for name in ("a.toml", "b.toml"))
    assert with_stock.startswith("format = 2") and without.startswith("format = 1") and "stock" not in without
    assert Market.load(tmp_path / "a.toml") == market != market.replace(stock=3)
    assert market.stock.tolist() == [3, math.inf, 0, math.inf]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"stock": [1, -2, 3, 4]}, r"stock\[1\] is -2"),
        ({"stock": 2.5}, "stock is 2.5, but must be a whole number"),
        ({"stock": "ten"}, "stock is 'ten'"),
        ({"stock": [1, 2, math.nan, 4]}, r"stock\[2\] is nan"),
        ({"stock": [1, 2]}, "stock has 2 entries"),
        ({"stok": 3}, "'stok'. Did you mean 'stock'"),
    ],
)
def test_a_bad_stock_is_named(fields, message):
    with pytest.raises(InputError, match=message):
        Market.load("scarce", **fields)


def catalogue(tmp_path, header, cells):
    (tmp_path / "c.csv").write_text(f"name;appeal;profit;{header}\nA;1;2,5;{cells[0]}\nB;1;3;{cells[1]}\n")
    return tmp_path / "c.csv"


def test_a_catalogue_column_of_counts_is_used_and_says_so(tmp_path):
    with pytest.warns(InputWarning, match="'Stock' is used as the stock"):
        assert Market.load(catalogue(tmp_path, "Stock", ["1.200", ""])).stock.tolist() == [1200, math.inf]


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("stock", ["in stock", "low"], "row 2, column 'stock' is 'in stock'"),
        ("stock", ["4", "-1"], "row 3, column 'stock' is -1"),
        ("stock", ["4", "2.5"], "row 3, column 'stock' is 2.5"),
        ("stock;Stock", ["1;2", "3;4"], "both 'stock'"),
        ("stok", ["1", "2"], "--column stock='stok'"),
    ],
)
def test_any_other_such_column_is_left_out_with_a_warning(tmp_path, header, cells, message):
    with pytest.warns(InputWarning, match=message):
        market = Market.load(catalogue(tmp_path, header, cells))
    assert not market.has_stock and market.profit.tolist() == [2.5, 3]


def test_a_column_that_the_user_names_must_hold_counts(tmp_path):
    with pytest.raises(InputError, match="row 3, column 'Units' is -1"):
        Market.load(catalogue(tmp_path, "Units", ["4", "-1"]), columns={"stock": "Units"})


def test_reset_refuses_more_sales_than_the_stock():
    env = gym.make("cmlapp_gym:CMLAPP-v0", stock=2)
    assert env.reset(options={"downloads": [2, 0, 0, 0, 0]})[0][0] == 2
    with pytest.raises(InputError, match="more sales than the stock of 'Saffron'"):
        env.reset(options={"downloads": [0, 3, 0, 0, 0]})
