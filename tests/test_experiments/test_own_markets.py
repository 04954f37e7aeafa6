"""``score`` and ``benchmark`` on a market of the user's."""

import importlib
import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from browser import faults_of
from cmlapp_agents import evaluate
from cmlapp_agents.built_in import adp
from cmlapp_agents.evaluation import reference
from cmlapp_experiments import benchmark, score, score_runs
from cmlapp_gym import ApproximateSolution, InputError, Market, solve_adp, solve_dp, upper_bound
from cmlapp_gym.market.tasks import LARGE

RACE = Market.load("race", horizon=8)
FAD = Market.load("trends", horizon=12, customers={"kind": "fad", "peak": 2})
MINE = """
from cmlapp_gym import Market
from cmlapp_gym.customers import attraction, choose

SHYNESS = 0


def shy(market, ranking, downloads, step):
    return choose(market, ranking, attraction(market, ranking, downloads) / (1 + SHYNESS * step[:, None]))


def train(task, seed, steps):
    assert isinstance(task, Market) and task.has_other_customers == (task.horizon == 6)
    return ["greedy", "popularity"][seed]
"""


@pytest.fixture
def fits(monkeypatch):
    """Those that a reference has needed. They are brief."""
    done = []

    def briefly(market, **_):
        done.append(solve_adp(market, effort=0.005))
        return done[-1]

    for module in (reference, adp):
        monkeypatch.setattr(module, "solve_adp", briefly)
    return done


def by_sales(features):
    return features[:, :-1] + 0.1


def test_the_reference_is_the_optimum_else_the_bound_else_learned_values(fits):
    found = score(by_sales, RACE)
    value = evaluate(by_sales, RACE, action="scores", observation="features").value
    assert (found.task, found.reference_kind, found.customers) == ("market", "optimum", None)
    assert found.share == pytest.approx(value / solve_dp(RACE).value)
    assert score("greedy", RACE, customers="cascade").reference_kind == "optimum"

    large = Market.load("retail", horizon=14)
    found = score("greedy", large)
    assert (found.reference_kind, found.share) == ("bound", pytest.approx(found.value / upper_bound(large).value))
    assert not fits
    found = score("greedy", FAD)
    assert (found.reference_kind, found.share) == ("best-known", pytest.approx(found.value / fits[0].value))
    assert score("greedy", FAD, against=fits[0]) == found and len(fits) == 1


def test_adp_and_its_reference_share_one_fit_but_a_users_own_fit_is_no_reference(fits):
    found = score("adp", FAD)
    assert len(fits) == 1 and found.share == pytest.approx(found.value / fits[0].value)
    found = score(solve_adp(FAD, effort=0), FAD)
    assert len(fits) == 2 and found.share == pytest.approx(found.value / fits[1].value)


def test_what_cannot_be_a_reference_is_refused():
    values = solve_adp(FAD, effort=0)
    for market, against, cause in (
        ("CMLAPP-Trends-v0", values, "the same for everyone"),
        (FAD.replace(horizon=5), values, "fitted on another market"),
        (FAD, "greedy", "must be an ApproximateSolution"),
    ):
        with pytest.raises(InputError, match=cause):
            score("greedy", market, against=against)
    with pytest.raises(InputError, match="a share of it means nothing"):
        score("greedy", RACE.replace(profit=-1))


def test_a_model_that_knows_its_forms_keeps_them():
    model = PPO("MlpPolicy", gym.make("CMLAPP-v0", market=RACE, action="index"), seed=0)
    assert score(model, RACE).value == evaluate(model, RACE).value


def test_the_command_names_the_reference(cmlapp):
    FAD.save("fad.toml")
    solve_adp(FAD, effort=0).save("fad.npz")
    assert "of the best known policy for the customers" in cmlapp("score", "fad.toml", "--against", "fad.npz").out
    found = cmlapp("score", "race", "--json").json
    assert (found["task"], found["reference_kind"]) == ("race", "optimum")


@pytest.mark.slow
def test_a_fitted_reference_is_found_once_and_kept_with_the_runs(fits, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_shy_market.py").write_text(MINE)
    mine = importlib.import_module("my_shy_market")
    mine.SHYNESS = 0.5  # which the runs must get too
    shy, out = Market.load("trends", horizon=6, customers=mine.shy), tmp_path / "out"

    def run(**options):
        return benchmark(mine.train, tasks=[shy, RACE], seeds=2, steps=1, out=out, **options)

    first = run()
    assert first.reference_kinds == {"market 1": "best-known", "market 2": "optimum"} and len(fits) == 1
    kept = ApproximateSolution.load(*out.glob("agents/*/values.npz"), shy)
    for label, market, against in (("market 1", shy, kept), ("market 2", RACE, None)):
        shares = [score(agent, market, against=against).share for agent in ("greedy", "popularity")]
        assert first.shares[label] == pytest.approx(shares)
    assert (run(), len(fits)) == (first, 1)
    assert "On market 1, shares are of the best known policy" in (out / "report.html").read_text()
    assert json.loads((out / "results.json").read_text())["reused"] == 4 and faults_of(out / "report.html") == []

    mine.SHYNESS = 2
    with pytest.raises(InputError, match="before it changed"):
        run()
    assert run(overwrite=True).shares["market 1"] != first.shares["market 1"] and len(fits) == 2


def test_no_run_starts_without_a_reference(tmp_path):
    def train(*_):
        (tmp_path / "ran").touch()

    with pytest.raises(InputError, match="a share of it means nothing"):
        benchmark(train, tasks=RACE.replace(profit=-1), seeds=2)
    with pytest.raises(InputError, match="none twice"):
        benchmark(train, tasks=[RACE, RACE.replace(horizon=8)])
    assert not (tmp_path / "ran").exists()


def test_the_large_tasks_are_a_set_of_the_protocol(monkeypatch, tmp_path):
    def first_entries(entries, *_):
        raise LookupError(list(dict.fromkeys(entry.market.split("-")[1] for entry in entries)))

    monkeypatch.setattr("cmlapp_experiments.benchmarking.benchmark.run_sweep", first_entries)
    with pytest.raises(LookupError, match=r"\['Size', 'Breakout', 'Clearance', 'Launch', 'Trends', 'Calendar'\]"):
        benchmark(lambda *_: "greedy", tasks="large")
    with pytest.raises(LookupError, match=r"'Season', 'Fad'\]"):
        benchmark(lambda *_: "greedy")
    with warnings.catch_warnings(action="error"):
        scores = score_runs({task: np.linspace(0.8, 0.9, 5) for task in LARGE})
    assert "none can pass 99.3% on Size, 96.1% on Breakout" in scores.save(tmp_path / "out").read_text()
