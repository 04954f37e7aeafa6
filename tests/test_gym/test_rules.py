import json
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import brute_force
from brute_force import MARKETS, keeps_the_rules, ruled_market, total_segment_value, with_rules
from cmlapp_gym import (
    InputError,
    InputWarning,
    Market,
    best_display,
    candidate_displays,
    random_market,
    solve_dp,
    upper_bound,
)
from cmlapp_gym.market import audience
from cmlapp_gym.market.variants import without_rules
from cmlapp_gym.solvers.one_step import one_step_value, ranking_of
from seeds import over_seeds

ID = "cmlapp_gym:CMLAPP-v0"
HOUSE = Market.load(MARKETS / "house-rules.toml")


def test_the_independent_answers():
    answers = json.loads((MARKETS / "answers.json").read_text())["house-rules"]
    found = (
        best_display(HOUSE).expected_profit,
        solve_dp(HOUSE).value,
        solve_dp(HOUSE.replace(pin=0, category_cap=None)).value,
    )
    assert found == pytest.approx(tuple(answers.values()), rel=1e-12)


@over_seeds(300, quick=80)
def test_the_solvers_equal_brute_force_and_the_bound_is_never_under_them(seeds):
    for seed in seeds:
        market = ruled_market(seed)
        optimum, first = total_segment_value(market), total_segment_value(market.replace(horizon=1))
        assert solve_dp(market).value == pytest.approx(optimum, rel=1e-10, abs=1e-12), seed
        assert one_step_value(market) == pytest.approx(first, rel=1e-10, abs=1e-12), seed
        assert upper_bound(market, effort=0.01 * (seed % 10 == 0)).value >= optimum - 1e-10, seed
        if not market.segments:
            assert max(own.expected_profit for own in candidate_displays(market)) == pytest.approx(first, abs=1e-10)


def test_learning_under_rules_equals_brute_force():
    for seed in range(40):
        market = with_rules(brute_force.hidden_market(seed), seed)
        assert solve_dp(market).value == pytest.approx(brute_force.total_learning_value(market), abs=1e-10), seed


def test_the_local_search_keeps_the_rules(monkeypatch):
    markets = [
        with_rules(brute_force.segmented_market(seed, 6), seed).replace(personalised=False) for seed in range(150)
    ]
    exact = np.array([best_display(market).expected_profit for market in markets])
    monkeypatch.setattr(audience, "MOST_DISPLAYS_TO_TRY", 0)
    found = [best_display(market.replace(horizon=1)) for market in markets]
    assert all(keeps_the_rules(market, ranking_of(market, own)) for market, own in zip(markets, found, strict=True))
    assert np.mean(np.isclose(exact, [own.expected_profit for own in found])) > 0.97


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.quick_cases(0)
def test_a_large_catalogue_meets_the_condition_for_an_optimum(seed):
    """No assignment within the rules scores above the outside weight at λ = the value. HiGHS seeks one."""
    rng, products = np.random.default_rng(seed), 20_000
    category = rng.integers([3, 40, 5000][seed % 3], size=products)
    category[rng.integers(products, size=6)] = 7777 + np.arange(6)  # too rare for a sample to meet
    market = random_market(
        products,
        9,
        seed=seed,
        sleepers=False,
        display=["at-most", "exactly"][seed // 3 % 2],
        stock=rng.choice([0, 5], products, p=[0.1, 0.9]) if seed >= 6 else None,
        pin={"p5": 2, "p6": 9},
        category=list(map(str, category)),
        category_cap=2,
    )
    display = best_display(market)
    assert keeps_the_rules(market, ranking_of(market, display)) and (len(display.ranking) == 9 or seed % 6 < 3)
    scores = market.attraction[:-1] * (market.profit - display.expected_profit)
    pinned = [product for product in (5, 6) if market.stock[product]]
    category = np.where(market.stock > 0, category, -1 - np.arange(products))  # what is sold out has no cap
    by_category = pd.Series(scores).drop(pinned).groupby(category[np.setdiff1d(np.arange(products), pinned)])
    rivals = by_category.nlargest(2).nlargest(60).index.get_level_values(1).to_numpy()
    slots = np.setdiff1d(np.arange(9), market.pin[pinned] - 1)
    kinds = np.unique(category[rivals])
    members = np.vstack([np.eye(len(rivals)), category[rivals] == kinds[:, None]])
    limits = np.vstack([np.kron(members, np.ones(len(slots))), np.kron(np.ones(len(rivals)), np.eye(len(slots)))])
    room = [*np.ones(len(rivals)), *(2 - (category[pinned] == kinds[:, None]).sum(axis=1)), *np.ones(len(slots))]
    filled = (limits[-len(slots) :], room[-len(slots) :]) if market.display == "exactly" else ()
    best = -linprog(-np.outer(scores[rivals], market.visibility[slots]).ravel(), limits, room, *filled).fun
    best += market.visibility[market.pin[pinned] - 1] @ scores[pinned]
    assert best == pytest.approx(market.outside_weight * display.expected_profit, rel=1e-7)


def test_a_large_catalogue_finds_a_product_whose_category_was_full_in_the_sample():
    """The sample has every fourth product. There the first one keeps the fourth out, but is not in the optimum."""
    filler = 20_000 - 5
    market = Market(
        appeal=[10, 1, 0.1, 0.04, 0.01] + [1e-6] * filler,
        profit=[1, 10, 10, 20, 2] + [0.01] * filler,
        category=list("abcad" + "e" * filler),
        category_cap=1,
        visibility=[1, 1],
        outside_weight=1,
    )
    assert best_display(market).expected_profit == pytest.approx((1 * 10 + 0.04 * 20) / (1 + 1 + 0.04))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"pin": {"Rye": 1}}, "'House blend' and 'Rye' are both pinned to position 1"),
        ({"pin": {"Rye": 4}}, "'Rye' is pinned to position 4, which is no slot"),
        ({"capacity": 1}, "'House blend' is pinned to position 1, which is no slot"),
        ({"pin": {"Saffron": 2, "Vanilla": 3}}, "the pins of 'Saffron', 'Vanilla' break the cap of 1 on 'spice'"),
        (
            {"display": "exactly", "category_cap": {"spice": 0, "bread": 1}},
            "'Saffron', 'Vanilla', 'Bread', 'Rye' let only 2",
        ),
        ({"pin": {"Ry": 2}}, "unknown product for a pin 'Ry'. Did you mean 'Rye'"),
        ({"category_cap": {"spices": 1}}, "Did you mean 'spice'"),
        ({"category_cap": 1.5}, "category_cap is 1.5"),
        ({"category": ["a"]}, "category has 1 entries"),
    ],
)
def test_rules_that_cannot_hold_are_refused_by_name(fields, cause):
    with pytest.raises(InputError, match=cause):
        HOUSE.replace(**fields)


def test_rules_are_saved_in_format_3(tmp_path):
    for seed in range(20):
        (market := ruled_market(seed)).save(path := tmp_path / f"{seed}.toml")
        assert Market.load(path) == market == pickle.loads(pickle.dumps(market)) != without_rules(market)
        assert path.read_text().startswith("format = 3")


def test_a_catalogues_categories_do_nothing_until_there_is_a_cap():
    frame = pd.DataFrame({"appeal": [1, 2, 3], "profit": [4, 3, 3], "Category": ["a", None, "a"]})
    market, before = Market.load(frame), Market.load(frame.drop(columns="Category"))
    assert market == before and market.identity_fields() == before.plain_fields()
    assert len(best_display(market).ranking) == 3 > len(best_display(market.replace(category_cap=1)).ranking)
    assert Market.load(frame.assign(pin=[None, 3, None])).pin.tolist() == [0, 3, 0]
    with pytest.raises(InputError, match="both pinned to position 2"):
        Market.load(frame.assign(pin=[2, 2, None]))


@pytest.mark.parametrize(
    "cells", [["yes", "no", "no"], [4821, 1177, 9034], [1, 0, 1], ["A-1", "", ""], [0.5, 1, 2], [7, 7, 9]]
)
def test_a_pin_column_that_holds_no_positions_is_left_out(cells):
    with pytest.warns(InputWarning, match="not used as the pin"):
        assert not Market.load(pd.DataFrame({"appeal": [1, 2, 3], "profit": 1, "PIN": cells})).pin.any()


@pytest.mark.parametrize("action", ["ranking", "scores", "prices", "index"])
@over_seeds(90, quick=30)
def test_no_action_breaks_a_rule(action, seeds):
    for seed in seeds:
        market = ruled_market(seed, longest=8)
        envs = gym.make_vec(ID, 4, market=market, action=action, autoreset_mode="SameStep")
        counts, _ = envs.reset(seed=seed)
        envs.action_space.seed(seed)
        for _ in range(8):
            before, (counts, _, ended, _, info) = counts, envs.step(envs.action_space.sample())
            shown = np.where(ended[:, None], info.get("final_info", info)["ranking"], info["ranking"])
            for ranking, state in zip(shown.tolist(), before, strict=True):
                assert tuple(ranking) in set(brute_force.displays(market, state)), seed


def test_indices_and_masks_are_of_the_allowed_displays():
    for seed in range(150):
        market, rng = ruled_market(seed), np.random.default_rng(seed)
        sold = np.where(market.stock < market.horizon, market.stock, 0).astype(int) * rng.integers(
            2, size=market.n_products
        )
        counts, in_stock = market.downloads + sold, np.append(sold < market.stock, True)
        legal = list(brute_force.displays(market, counts))
        wasted = [np.sum(~in_stock[list(display)]) for display in legal]
        wanted = {display for display, waste in zip(legal, wasted, strict=True) if waste == min(wasted)}
        by_index, by_slot = (gym.make(ID, market=market, action=action).unwrapped for action in ("index", "ranking"))

        def shown(env, action, counts=counts):
            env.reset(options={"downloads": counts})
            return tuple(env.step(action)[-1]["ranking"].tolist())

        for env in (by_index, by_slot):
            env.reset(options={"downloads": counts})
        masks = by_index.action_masks(), by_slot.action_masks().reshape(market.capacity, -1)
        assert sorted(shown(by_index, index) for index in np.flatnonzero(masks[0])) == sorted(wanted), seed
        assert market.has_stock or by_index.action_space.n == len(legal)
        assert all(shown(by_slot, display) == display for display in legal)
        if market.display == "at-most":
            assert {(slot, entry) for display in wanted for slot, entry in enumerate(display)} == set(
                zip(*masks[1].nonzero(), strict=True)
            )
