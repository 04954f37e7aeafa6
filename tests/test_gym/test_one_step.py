import json
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from brute_force import MARKETS, awkward_market, chances, displays, one_step, real_data
from cmlapp_gym import InputError, Market, best_display, candidate_displays
from seeds import over_seeds

ANSWERS = json.loads((MARKETS / "answers.json").read_text())


@pytest.mark.parametrize("name", ["two-products", "no-positions"])
def test_known_answers(name):
    for capacity, answer in ANSWERS[name]["by_capacity"].items():
        best = best_display(Market.load(MARKETS / f"{name}.toml", capacity=int(capacity)))
        assert sorted(best.ranking) == answer["shown"]
        assert best.expected_profit == pytest.approx(answer["one_step"], rel=1e-12)


@pytest.mark.parametrize(("display", "published"), [("at-most", 59.495938), ("exactly", 51.576883)])
def test_ta_feng(display, published):
    market = Market.load(real_data("tafeng.csv"), capacity=12, display=display)
    assert best_display(market).expected_profit == pytest.approx(published, abs=5e-7)


@over_seeds(1500, quick=400)
def test_agrees_with_brute_force(seeds):
    for seed in seeds:
        market = awkward_market(seed, most_products=5)
        counts = market.downloads + np.random.default_rng(seed).integers(0, 3, market.n_products)
        optimum = max(one_step(market, display, counts) for display in displays(market))
        best = best_display(market, counts)
        assert best.expected_profit == pytest.approx(optimum, rel=1e-11, abs=1e-13), seed
        assert one_step(market, best.ranking, counts) == pytest.approx(optimum, rel=1e-11, abs=1e-13), seed
        assert best.no_purchase == pytest.approx(1 - sum(chances(market, best.ranking, counts).values()))
        assert market.display == "at-most" or len(best.ranking) == market.capacity
        swept = max(candidate.expected_profit for candidate in candidate_displays(market, counts))
        assert swept == pytest.approx(optimum, rel=1e-9, abs=1e-12), seed


def test_weights_of_every_magnitude_against_exact_fractions():
    for seed in range(600):
        rng = np.random.default_rng(seed)
        market = awkward_market(seed).replace(influence="none")
        market = market.replace(appeal=10.0 ** rng.choice([-99, -20, 0, 0.5, 17, 20, 99], market.n_products))
        optimum = max(one_step(market, display, market.downloads, Fraction) for display in displays(market))
        assert best_display(market).expected_profit == pytest.approx(float(optimum), rel=1e-11, abs=0), seed


@pytest.mark.parametrize("display", ["at-most", "exactly"])
@pytest.mark.parametrize(("products", "slots"), [(200, 20), (300, 300), (20_000, 10), (20_000, 150)])
def test_large_catalogues_meet_the_optimality_condition(products, slots, display):
    """At the optimum λ, the best assignment of scores to slots is worth exactly λ·outside_weight."""
    rng = np.random.default_rng(slots)
    profit = np.sort(rng.uniform(-2, 10, products))
    appeal = rng.lognormal(-0.5 * profit, 1)
    market = Market(appeal=appeal, profit=profit, visibility=rng.random(slots), display=display)
    level = best_display(market).expected_profit
    scores = appeal * (profit - level)
    worth = np.outer(market.visibility, scores if display == "exactly" else np.maximum(scores, 0))
    assert worth[linear_sum_assignment(worth, maximize=True)].sum() == pytest.approx(level, rel=1e-9)


def test_positions_are_on_the_screen_and_invisible_slots_stay_empty():
    best = best_display(Market(appeal=[1, 2, 3], profit=9, visibility=[0.3, 0, 1]))
    assert (best.ranking.tolist(), best.positions.tolist()) == ([2, 1], [3, 1])


def test_takes_any_array_and_changes_none():
    market = Market.load("small")
    counts = np.array([0, 9, 7, 9, 0, 9, 1, 9, 0, 9], np.float32)[::2]
    counts.flags.writeable = False
    assert best_display(market, counts).expected_profit == best_display(market, [0, 7, 0, 1, 0]).expected_profit


@pytest.mark.parametrize("counts", [[1, 2], [0, 0, 0, 0, -1], [0.5] * 5, [np.nan] * 5, "abcde", [[0] * 5] * 2])
def test_bad_counts_are_refused(counts):
    with pytest.raises(InputError, match="downloads"):
        best_display(Market.load("small"), counts)
