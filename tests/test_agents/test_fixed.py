import json

import pytest

from brute_force import MARKETS, awkward_market, displays, total_value
from cmlapp_agents import evaluate, make_agent
from cmlapp_agents.built_in import fixed
from cmlapp_gym import Market, random_market


def test_matches_a_brute_force_over_all_displays():
    for seed in range(120):
        market = awkward_market(seed, longest=6)
        best = max(total_value(market, lambda *_, own=display: own) for display in displays(market))
        assert evaluate("fixed", market).value == pytest.approx(best, rel=1e-10, abs=1e-12), seed


def test_on_race_it_leaves_a_gap_and_stays_far_from_the_optimum():
    answers, race = json.loads((MARKETS / "answers.json").read_text())["race"], Market.load("race")
    assert race == Market.load(MARKETS / "race.toml")
    values = [evaluate(agent, race).value for agent in ("optimal", "greedy", "fixed")]
    assert values == pytest.approx([answers[key] for key in ("optimum", "greedy", "fixed")], rel=1e-12)
    assert race.n_products in make_agent("fixed", race).act(race.downloads, 0)


@pytest.mark.parametrize("judge", ["exact", "trials"])
@pytest.mark.slow
def test_the_search_of_large_markets_comes_close_on_small_ones(judge, monkeypatch):
    rules = [{}, {"display": "exactly"}, {"no_purchase": "stop", "outside_weight": 0.1}]
    markets = [random_market(6, 3, 16, seed=seed, **rules[seed % 3]) for seed in range(6)]
    best = [evaluate("fixed", market).value for market in markets]
    monkeypatch.setattr(fixed, "_MOST_TO_LIST" if judge == "exact" else "_EXACT_WORK", 0)
    for market, value in zip(markets, best, strict=True):
        assert evaluate("fixed", market).value > 0.995 * value
