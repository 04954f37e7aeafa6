import gzip
import json
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env

import brute_force
from brute_force import MARKETS, real_data, segment_value_function, segmented_market
from cmlapp_gym import (
    InputError,
    InputWarning,
    Market,
    TooLargeError,
    best_display,
    candidate_displays,
    random_market,
    solve_dp,
    upper_bound,
)
from cmlapp_gym.market import audience
from cmlapp_gym.solvers.bound.fluid import fluid_bound
from cmlapp_gym.solvers.one_step import ranking_of
from seeds import over_seeds

ID = "cmlapp_gym:CMLAPP-v0"
AUDIENCES = Market.load("audiences")
A, B = {"name": "a", "share": 3, "appeal": [1, 2]}, {"name": "b", "share": 1, "appeal": [5, 2], "conversion": 0.5}


def with_tastes(market, kinds, seed, **fields):
    rng = np.random.default_rng(seed)
    tastes = market.appeal * rng.lognormal(0, 1.5, (kinds, market.n_products))
    return market.replace(
        segments=[{"name": str(i), "share": 1 + i, "appeal": own} for i, own in enumerate(tastes)], **fields
    )


def test_shares_are_scaled_and_what_is_left_out_is_the_markets():
    market = Market(profit=[1, 2], conversion=0.8, segments=[A, B], personalised=True)
    assert [table["share"] for table in market.segments] == [0.75, 0.25] and market.appeal.tolist() == [2, 2]
    assert market.segment("a") == market.segment(0) == Market(appeal=[1, 2], profit=[1, 2], conversion=0.8)
    assert market.segment("b").conversion.tolist() == [0.5, 0.5]
    with pytest.raises(TypeError):
        market.segments[0]["share"] = 1


def test_segments_are_saved_in_format_3_and_only_they(tmp_path):
    for seed in range(20):
        (market := segmented_market(seed)).save(path := tmp_path / f"{seed}.toml")
        assert (
            Market.load(path)
            == market
            == pickle.loads(pickle.dumps(market))
            == market.replace(segments=market.segments)
        )
        assert path.read_text().startswith("format = 3") and market != market.replace(segments=None)
    plain = Market.load("small")
    assert plain.replace(segments=[], personalised=True).plain_fields() == plain.plain_fields()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"segments": A}, "a list of tables"),
        ({"segments": [{"name": "a"}]}, "a name and a share"),
        ({"segments": [A, A]}, "repeats the name 'a'"),
        ({"segments": [{**A, "share": -1}]}, "the share of 'a' is -1"),
        ({"segments": [{**A, "share": 0}]}, "every segment's share is 0"),
        ({"segments": [{**A, "profit": 2}]}, "unknown field of a segment 'profit'"),
        ({"segments": [A, {**B, "appeal": [1]}]}, "segment 'b': appeal has 1 entries"),
        ({"segments": [A, {"name": "b", "share": 1}]}, "segment 'b' has no appeal"),
        ({"segments": [A], "draw": "shown"}, "cannot go together with draw"),
        ({"segments": [A], "personalised": "yes"}, "true or false"),
        ({"segments": [{**A, "name": str(index)} for index in range(101)]}, "the limit is 100"),
    ],
)
def test_bad_segments_are_refused_with_their_cause(fields, cause):
    with pytest.raises(InputError, match=cause):
        Market(profit=1, **fields)


def test_a_catalogue_gives_a_segments_values(tmp_path):
    columns = {"profit": [1, 2], "appeal:a": [1, 2], "Appeal (b)": [5, 2], "conversion:b": [0.5, 0.5]}
    pd.DataFrame(columns).to_csv(tmp_path / "products.csv", index=False)
    shares = 'segments = [{name = "a", share = 3}, {name = "b", share = 1}]'
    (tmp_path / "m.toml").write_text(f'products = "products.csv"\n{shares}')
    expected, named = Market(profit=[1, 2], segments=[A, B]), [{"name": "a", "share": 3}, {"name": "b", "share": 1}]
    assert Market.load(tmp_path / "m.toml") == Market.load(tmp_path / "products.csv", segments=named) == expected
    with pytest.warns(InputWarning, match="'appeal:a' was ignored. Name its segment"):
        assert not Market.load(pd.DataFrame({"appeal": [1], "profit": [1], "appeal:a": [3]})).segments


@over_seeds(300, quick=80)
def test_the_solver_equals_brute_force_and_the_bound_is_never_under_it(seeds):
    for seed in seeds:
        market, rng = segmented_market(seed), np.random.default_rng(seed)
        value, start, solution = (
            segment_value_function(market),
            tuple(market.downloads.tolist()),
            solve_dp(market, keep=True),
        )
        optimum = pytest.approx(value(start, 0), rel=1e-10, abs=1e-12)
        assert solution.value == optimum and solve_dp(market).value == optimum, seed
        assert solution.value_at(start, 0) == optimum
        assert upper_bound(market, effort=0.01 * (seed % 4 == 0)).value >= solution.value - 1e-12, seed

        segment = int(rng.integers(len(market.segments))) if market.personalised else None
        shown = ranking_of(market, solution.display_at(start, 0, segment=segment))
        other = rng.choice(list(brute_force.displays(market)))
        assert value.after(shown, start, 0, segment) == pytest.approx(value.best(start, 0, segment), abs=1e-10)
        assert solution.value_of(other, start, 0, segment=segment) == pytest.approx(
            value.after(other, start, 0, segment), abs=1e-10
        )


def test_the_fluid_bound_holds_where_one_segment_makes_a_product_popular_for_another():
    segments = [
        {"name": "first", "share": 1, "appeal": [50], "conversion": 0.05},
        {"name": "then", "share": 9, "appeal": [0]},
    ]
    market = Market(profit=1, stock=9, horizon=22, influence="table:0,1", segments=segments, personalised=True)
    assert solve_dp(market).value <= fluid_bound(market) <= 9 + 1e-9


@pytest.mark.parametrize(("case", "personalised"), [("personalised", True), ("one_display", False)])
def test_the_independent_answer(case, personalised):
    answer = json.loads((MARKETS / "answers.json").read_text())["audiences"][case]["optimum"]
    assert solve_dp(AUDIENCES.replace(personalised=personalised)).value == pytest.approx(answer, rel=1e-12)


@pytest.mark.parametrize("personalised", [False, True])
@pytest.mark.parametrize("names", ["a", "abc"])
def test_segments_that_are_alike_change_nothing(names, personalised):
    segments = [{"name": name, "share": 1 + index} for index, name in enumerate(names)]
    for plain in (Market.load("race", horizon=12), Market.load("retail", horizon=2)):
        market = plain.replace(segments=segments, personalised=personalised)
        ours, theirs = best_display(market, segment="a"), best_display(plain)
        assert (ours.ranking.tolist(), ours.proven) == (theirs.ranking.tolist(), True)
        assert solve_dp(market).value == pytest.approx(solve_dp(market, keep=True).value) == solve_dp(plain).value
        assert upper_bound(market, effort=0.02).value == upper_bound(plain, effort=0.02).value
        envs, seen = [gym.make_vec(ID, 50, market=each) for each in (market, plain)], []
        for each in envs:
            each.reset(seed=3)
            seen.append([each.step(np.tile(np.arange(plain.capacity), (50, 1)))[0] for _ in range(9)])
        assert np.array_equal(*seen)


def test_the_local_search_against_trying_every_display(monkeypatch):
    markets = [segmented_market(seed, 6).replace(personalised=False) for seed in range(150)]
    markets += [with_tastes(random_market(9, 4, seed=seed, sleepers=False), 3, seed) for seed in range(50)]
    exact = [best_display(market) for market in markets]
    monkeypatch.setattr(audience, "MOST_DISPLAYS_TO_TRY", 0)
    found = [best_display(market.replace(horizon=1)) for market in markets]
    short = np.array([best.expected_profit - own.expected_profit for best, own in zip(exact, found, strict=True)])
    proven = np.array([display.proven for display in found])
    assert all(display.proven for display in exact) and 0.2 < proven.mean() < 0.8
    assert short.min() > -1e-12 and short[proven].max() < 1e-12 and np.mean(short < 1e-12) > 0.97


def test_the_published_optima_of_mixed_logits_are_found():
    for case in json.loads(gzip.decompress(real_data("mixed-logit.json.gz").read_bytes())):
        rows = zip(case["share"], case["appeal"], case["outside_weight"], strict=True)
        keys = "name", "share", "appeal", "outside_weight"
        segments = [dict(zip(keys, (str(index), *row), strict=True)) for index, row in enumerate(rows)]
        assert best_display(Market(profit=case["profit"], segments=segments)).expected_profit == pytest.approx(
            case["best"], rel=1e-7
        )


def test_what_would_be_unproven_is_refused():
    market = with_tastes(Market.load("retail", horizon=2), 2, 0)
    assert not best_display(market).proven
    with pytest.raises(TooLargeError, match="exact only among 20,000 displays"):
        solve_dp(market)
    with pytest.raises(TooLargeError, match="one kind of customer"):
        candidate_displays(market)
    with pytest.raises(InputError, match="give the arriving customer's segment, such as 'locals'"):
        best_display(AUDIENCES)
    with pytest.raises(InputError, match=r"unknown segment 'local'\. Did you mean 'locals'"):
        best_display(AUDIENCES, segment="local")


def test_rewards_and_regrets_are_those_of_brute_force():
    for seed in range(120):
        market = segmented_market(seed)
        env = gym.make(ID, market=market, action="index", reward="expected", regret=True)
        (counts, info), ended, value = env.reset(seed=seed), False, segment_value_function(market)
        env.action_space.seed(seed)
        while not ended:
            state, segment = (tuple(counts.tolist()), info["step"]), info.get("segment")
            counts, reward, ended, _, info = env.step(env.action_space.sample())
            kinds = list(brute_force.kinds_of_customer(market))
            kinds = kinds if segment is None else [(1, kinds[segment][1])]
            assert ("segment" in info) == market.personalised
            assert reward == pytest.approx(
                sum(share * brute_force.one_step(kind, info["ranking"], state[0]) for share, kind in kinds)
            )
            assert info["regret"] == pytest.approx(
                value.best(*state, segment) - value.after(info["ranking"], *state, segment), abs=1e-9
            )


def test_customers_come_by_the_shares_and_choose_as_their_segment_does():
    market = AUDIENCES.replace(segments=[{**AUDIENCES.segments[0], "outside_weight": 0.2}, AUDIENCES.segments[1]])
    envs = gym.make_vec(ID, 100_000, market=market)
    first = envs.reset(seed=0)[1]["segment"]
    _, rewards, _, _, info = envs.step(np.tile([3, 0], (100_000, 1)))
    assert np.bincount(2 * first + info["segment"]) / 100_000 == pytest.approx([0.36, 0.24, 0.24, 0.16], abs=0.005)
    for segment, (_, kind) in enumerate(brute_force.kinds_of_customer(market)):
        for product, chance in brute_force.chances(kind, [3, 0], market.downloads).items():
            assert np.mean(info["picked"][first == segment] == product) == pytest.approx(chance, abs=0.008)
        assert rewards[first == segment].mean() == pytest.approx(
            brute_force.one_step(kind, [3, 0], market.downloads), abs=0.025
        )
    env = gym.make(ID, market=market)
    assert {env.reset(seed=0 if turn == 0 else None)[1]["segment"] for turn in range(20)} == {0, 1}


def test_observations_show_the_arriving_segment():
    market = AUDIENCES.replace(
        stock=[2, 9, 3, 9], segments=[{**AUDIENCES.segments[0], "outside_weight": 3}, AUDIENCES.segments[1]]
    )
    for observation in ("features", "products"):
        env = gym.make(ID, market=market, observation=observation)
        seen, info = env.reset(seed=1)
        while info["step"] < market.horizon:
            alone = gym.make(ID, market=market.segment(info["segment"]), observation=observation)
            plain, _ = alone.reset(
                options={"downloads": env.unwrapped.simulator.worlds.downloads[0], "step": info["step"]}
            )
            assert np.array_equal(seen, plain if observation == "products" else [*plain, *np.eye(2)[info["segment"]]])
            seen, *_, info = env.step([2, 0])
    assert gym.make(ID, market=market, observation="features", personalised=False).observation_space.shape == (5,)


@pytest.mark.parametrize("personalised", [False, True])
def test_zero_prices_are_greedy_and_the_checker_passes(personalised):
    env = gym.make(ID, market="audiences", personalised=personalised, action="prices")
    check_env(env.unwrapped, skip_render_check=True)
    (counts, info), market = env.reset(seed=2), env.unwrapped.market
    for _ in range(market.horizon):
        best = ranking_of(market, best_display(market, counts, segment=info.get("segment")))
        counts, *_, info = env.step(np.zeros(4, np.float32))
        assert info["ranking"].tolist() == best.tolist()
