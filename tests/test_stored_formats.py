"""Files that a release wrote must open in every later one. The samples in stored/ are never regenerated."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from brute_force import ROOT
from cmlapp_agents import collect, evaluate, train
from cmlapp_gym import ApproximateSolution, InputError, Market, fit_market, tabulate
from seeded_episodes import MARKETS, digests, task_digests

MARKET = Market(
    name=["=1+1", "007", "Café 東京"],
    appeal=[0.1, 1.3, 0.45],
    profit=[8.2, 1.7, 2.7],
    conversion=[0.9, 1, 0.5],
    downloads=[0, 2, 1],
    visibility=[0.45, 1, 0.2],
    capacity=2,
    horizon=8,
    influence="power:1.5,0.8",
    outside_weight=0.8,
)
MARKET_2 = MARKET.replace(
    stock=[3, float("inf"), 0],
    appeal_spread=[0.5, 0.2, 0],
    conversion_trials=[4, float("inf"), 9],
    profit_spread=0.1,
    influence_spread=0.2,
    draw="shown",
    warnings=["A warning."],
)
MARKET_3 = MARKET.replace(
    segments=[
        {"name": "locals", "share": 3},
        {"name": "@visitors", "share": 1, "appeal": [1.5, 0.2, 0.4], "conversion": 0.6, "outside_weight": 0.5},
    ],
    personalised=True,
    pin={"007": 1},
    category=["tea", "", "tea"],
    category_cap={"tea": 1},
    verdict="test",
)
every_format = pytest.mark.parametrize("stored", [1, 2, 3], indirect=True)
format_2 = pytest.mark.parametrize("stored", [2], indirect=True)
format_3 = pytest.mark.parametrize("stored", [3], indirect=True)
format_4 = pytest.mark.parametrize("stored", [4], indirect=True)


@pytest.fixture
def stored(request, tmp_path):
    return shutil.copytree(ROOT / "tests" / "stored" / f"format-{getattr(request, 'param', 1)}", tmp_path / "stored")


def test_seeded_episodes_repeat(stored):
    recorded = json.loads((stored / "episodes.json").read_text())
    assert digests() == recorded["environment"]
    for key, value in recorded["monte-carlo"].items():
        market, agent = key.split()
        assert evaluate(agent, MARKETS[market], episodes=40, seed=2).value == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("stored", [5], indirect=True)
def test_learned_values(stored):
    recorded, solution = (
        json.loads((stored / "values.json").read_text()),
        ApproximateSolution.load(stored / "values.npz"),
    )
    assert solution.market == MARKET_3.replace(customers="cascade", stock=[3, float("inf"), 2])
    assert solution.value_at([1, 3, 1], 4) == pytest.approx(recorded["value_at"], rel=1e-6)
    assert evaluate(solution, solution.market).value == pytest.approx(recorded["earns"], rel=1e-9)


def test_market_file(stored):
    assert Market.load(stored / "market.toml") == MARKET


@pytest.mark.parametrize("name", ["log.csv", "log.parquet"])
def test_log(name, stored):
    fit = fit_market(stored / name)
    assert fit.visits == 200
    assert dict(zip(fit.market.name, fit.market.profit, strict=True)) == dict(
        zip(MARKET.name, MARKET.profit, strict=True)
    )


@pytest.mark.parametrize("network", ["plain", "shared"])
def test_trained_agent(network, stored):
    folder = stored / f"agent-{network}"
    market = Market.load(folder / "market.toml")
    expected = json.loads((stored / "agent-values.json").read_text())[network]
    assert evaluate(folder, market, exact=True).value == pytest.approx(expected, rel=1e-4)
    assert train(market, folder, steps=25_000, resume=True).steps >= 25_000


@every_format
@pytest.mark.quick_cases(0)
def test_comparison(stored, cmlapp):
    """Today's results have every key and column of the stored ones, with the same meaning."""
    cmlapp("compare", stored / "comparison" / "market.toml", "--out", "now")
    old, new = (
        json.loads((folder / "results.json").read_bytes()) for folder in (stored / "comparison", stored.parent / "now")
    )
    assert old["format"] == 1
    assert old.keys() <= new.keys()
    assert new["optimum"] == pytest.approx(old["optimum"], rel=1e-9)
    for table in (stored / "comparison").glob("*.csv"):
        assert set(pd.read_csv(table)) <= set(pd.read_csv(stored.parent / "now" / table.name))


@every_format
def test_sweep(stored, cmlapp):
    before = pd.read_csv(stored / "sweep" / "results.csv")
    result = cmlapp("sweep", stored / "sweep.toml", "--out", stored / "sweep", "--json").json
    assert (result["ran"], result["outdated"]) == (0, 0)
    pd.testing.assert_frame_equal(pd.read_csv(stored / "sweep" / "results.csv")[before.columns], before)


@pytest.mark.parametrize("stored", [2, 3], indirect=True)
def test_seeded_episodes_of_the_tasks_repeat(stored):
    recorded = json.loads((stored / "episodes.json").read_text())
    assert task_digests(recorded) == recorded


@format_2
def test_market_with_stock_and_draws(stored):
    assert Market.load(stored / "market.toml") == MARKET_2


@format_2
def test_log_with_stock_and_the_market_fitted_to_it(stored, cmlapp):
    fit, fitted = fit_market(stored / "log.csv"), Market.load(stored / "fitted.toml")
    assert (fit.visits, fit.market.stock.tolist()) == (200, fitted.stock.tolist()) and fitted.has_stock
    assert cmlapp("solve", stored / "fitted.toml", "--json").json.keys() >= {"range", "warnings"}


@pytest.mark.slow
@format_2
def test_agent_that_reads_any_number_of_products(stored):
    expected = json.loads((stored / "agent-values.json").read_text())
    for market, value in expected.items():
        assert evaluate(stored / "agent-set", market, episodes=20).value == pytest.approx(value, rel=1e-4)
    assert train(MARKET_2, stored / "agent-set", steps=25_000, resume=True).steps >= 25_000


@format_3
def test_market_with_segments_and_rules(stored):
    assert Market.load(stored / "market.toml") == MARKET_3


@format_3
def test_log_with_segments_and_what_was_fitted_to_it(stored, cmlapp):
    fit, fitted = fit_market(stored / "log.csv", segment="segment"), Market.load(stored / "fitted.toml")
    assert fit.visits == 320 and fit.market.audience.names == fitted.audience.names == ("@visitors", "locals")
    shown = cmlapp("solve", stored / "fitted.toml", "--export", "display.csv", "--json").json
    assert shown["verdict"] == "test" and "range" in shown
    assert (stored.parent / "display.csv").read_bytes() == (stored / "display.csv").read_bytes()


@format_3
def test_personalised_agent(stored):
    folder, expected = stored / "agent-personalised", json.loads((stored / "agent-values.json").read_text())
    assert evaluate(folder, MARKET_3, exact=True).value == pytest.approx(expected["personalised"], rel=1e-4)
    assert train(MARKET_3, folder, steps=8000, resume=True).steps >= 8000


@format_4
def test_market_with_customers(stored):
    assert Market.load(stored / "market.toml") == MARKET.replace(customers={"kind": "fad", "peak": 1.5})


@format_4
def test_agents_that_were_trained_on_tasks(stored):
    for name, value in json.loads((stored / "agent-values.json").read_text()).items():
        task = json.loads((stored / name / "agent.json").read_text())["task"]
        assert evaluate(stored / name, task, episodes=30).value == pytest.approx(value, rel=1e-4)
    assert train("CMLAPP-Season-v0", stored / "agent-features", steps=6000, resume=True).steps == 6000


@format_4
def test_arrays_keep_their_names_and_meaning(stored):
    market = Market.load("race", horizon=3)
    for name, made in (("tabular", tabulate(market)), ("offline", collect("greedy", market, episodes=4, epsilon=0.5))):
        made.save(stored / "now.npz", overwrite=True)
        with np.load(stored / f"{name}.npz") as old, np.load(stored / "now.npz") as new:
            assert any(key.endswith("format") for key in old) and all(
                new[key] == pytest.approx(old[key]) for key in old if old[key].dtype.kind != "U"
            )


def test_a_later_format_is_refused_by_name(stored):
    record = stored / "agent-plain" / "agent.json"
    record.write_text(record.read_text().replace('"format": 1', '"format": 4'))
    with pytest.raises(InputError, match="is in format 4"):
        evaluate(record.parent, MARKET)
