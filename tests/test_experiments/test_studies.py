import itertools
import os
import shutil

import gymnasium as gym
import numpy as np
import pytest

from browser import faults_of
from brute_force import ROOT, real_data
from cmlapp_experiments import score
from cmlapp_experiments.benchmarking.baselines import recurrent_ppo
from cmlapp_experiments.studies import benchmark, musiclab, paper
from cmlapp_gym import Market


@pytest.fixture
def study(cmlapp, tmp_path):
    def run(name, *more):
        result = cmlapp("study", name, "--quick", "--out", "out", "--json", *more).json
        assert "<svg" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
        return result

    return run


def test_paper(study):
    rows = study("paper")["rows"]
    assert {row["claim"] for row in rows} == {
        "Lemma 1",
        "Lemma 3",
        "Lemma 4",
        "Theorem 4.1",
        "Theorem 5.1",
        "Corollary 1",
    }
    assert all(row["holds"] for row in rows if row["reading"] != "stop")
    assert not next(row["holds"] for row in rows if (row["claim"], row["reading"]) == ("Theorem 5.1", "stop"))


def test_the_checks_of_the_paper_can_fail(monkeypatch):
    # Outside the paper's assumptions: a loss must be shown, and it grows with its sales.
    market = Market(appeal=[1], profit=-1, horizon=3, influence="linear", display="exactly")
    assert not paper.theorem_5_1(market) and not paper.corollary_1(market)
    candidates = paper.candidate_displays
    monkeypatch.setattr(paper, "candidate_displays", lambda market: candidates(market)[-1:])
    market = Market(appeal=[3, 1], profit=[1, 1.25], visibility=[2, 1])
    assert not paper.lemma_3(market) and not paper.theorem_4_1(market)


def test_greedy_gap(study):
    loss = {
        (row["strength"], row["horizon"]): row["mean_loss"]
        for row in study("greedy-gap")["rows"]
        if row["family"] == "sleepers"
    }
    assert loss[0, 20] == pytest.approx(0, abs=1e-12)
    assert loss[1, 2] < loss[1, 10] < loss[1, 20]


@pytest.mark.slow
def test_learned(study):
    means = {mean["agent"]: mean for mean in study("learned")["means"]}
    assert means["ppo"]["seeds"] == 2
    assert means["ppo"]["half_width"] > 0 == means["greedy"]["half_width"]
    assert (
        means["planner"]["value"] > means["greedy"]["value"] > means["static"]["value"] > means["no-influence"]["value"]
    )


def test_musiclab(study):
    rows = {row["condition"]: row for row in study("musiclab")["rows"]}
    assert len(rows) == 10
    for measure in ("gini", "unpredictability"):
        assert rows["popularity, influence on"][measure] > 1.5 * rows["random, influence off"][measure]


def test_inequality_and_unpredictability_follow_their_definitions():
    counts = np.random.default_rng(0).integers(0, 50, (4, 6))
    shares, found = counts / counts.sum(axis=1, keepdims=True), musiclab.measures(counts)
    assert found["gini"] == pytest.approx(np.mean([np.abs(own[:, None] - own).sum() / (2 * 6) for own in shares]))
    assert found["unpredictability"] == pytest.approx(
        np.mean([abs(a - b) for a, b in itertools.combinations(shares, 2)])
    )


def test_musiclab_against_the_experiment(study):
    result = study("musiclab", "--data", real_data("musiclab"))
    observed, simulated, independent, _ = result["rows"]
    assert (observed["gini"], observed["unpredictability"], independent["gini"]) == pytest.approx(
        (0.4980, 0.0126, 0.1872), abs=6e-5
    )
    assert (simulated["gini"], simulated["unpredictability"]) == pytest.approx((0.498, 0.0126), rel=0.12)
    assert result["log_likelihood_per_visit"] >= -3.445
    assert result["holdout_log_likelihood_per_visit"] >= -3.412
    assert result["experiment"] == 2 and "experiment 2" in result["finding"]
    assert any("confounded" in warning for warning in result["warnings"])


def test_files_in_the_published_format_and_a_damaged_one(study, cmlapp, tmp_path):
    rng = np.random.default_rng(0)
    for world in range(1, 10):
        flags = [*np.eye(48, dtype=int)[rng.integers(48, size=60)], np.zeros(48, int)]
        lines = [f"70, {world}, {', '.join(map(str, row))}, 2004-12-20 13:39:53\n" for row in flags]
        (last := tmp_path / f"dynamics_downloads_download_w{world}_v2.txt").write_text("%A comment\n" + "".join(lines))
    assert {row["downloads"] for row in study("musiclab", "--data", ".")["rows"]} == {60}
    assert "--share-who-picked" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    (tmp_path / "first").mkdir()
    for path in tmp_path.glob("*_v2.txt"):
        (tmp_path / "first" / path.name.replace("v2", "v1")).write_text(path.read_text())
    assert "experiment 1" in cmlapp("study", "musiclab", "--quick", "--data", "first", "--out", "one").out
    last.write_text("%A comment\n70, 9, 1, 0\n")
    assert "w9_v2.txt, line 2" in cmlapp("study", "musiclab", "--data", ".", "--out", "again").err


@pytest.mark.slow
def test_a_study_runs_as_a_script(python):
    script = ROOT / "experiments" / "cmlapp_experiments" / "studies" / "greedy_gap.py"
    assert "Report: out/report.html" in python(script.read_text(encoding="utf-8"), "--quick", "--out", "out")


@pytest.mark.slow
def test_the_benchmark_resumes_and_scores_as_a_user_would(study, tmp_path):
    result = study("benchmark")
    row = next(row for row in result["rows"] if row["agent"] == "ppo")
    folder = tmp_path / "out" / "ppo"  # each baseline has its own
    assert row["share"] == pytest.approx(score(folder / "agents" / row["cell"], row["market"]).share)
    model_based = [(row["market"], row["agent"]) for row in result["rows"][:2]]
    assert model_based == [("CMLAPP-React-v0", "planner"), ("CMLAPP-Explore-v0", "learner")]
    assert result["rows"][0]["share"] == pytest.approx(score("planner", "CMLAPP-React-v0").share)
    saved = {path: path.stat().st_mtime_ns for path in (folder / "cells").iterdir()}
    assert study("benchmark")["tasks"] == result["tasks"] and all(
        path.stat().st_mtime_ns == saved[path] for path in saved
    )
    assert faults_of(result["report"]) == []


@pytest.mark.slow
def test_the_benchmark_takes_the_runs_of_format_4_whose_baseline_is_the_same(study, tmp_path, monkeypatch):
    monkeypatch.setattr(benchmark, "QUICK", (("CMLAPP-React-v0",), 2, 2000))
    out = shutil.copytree(ROOT / "tests" / "stored" / "format-4" / "study", tmp_path / "out")
    for agent in (out / "agents").iterdir():
        (agent / "model.zip").write_bytes(b"left out, for its size")
    stored = {path: path.read_bytes() for path in out.rglob("*.*")}

    _, *rows = study("benchmark")["rows"]  # the first is the planner's
    saved = {(row["agent"], row["seed"]): out / row["agent"] / "cells" / f"{row['cell']}.json" for row in rows}
    taken = {run for run, path in saved.items() if path.read_bytes() in stored.values()}
    assert taken == set(itertools.product(("plain-ppo", "ppo"), (0, 1))) and len(saved) == 6
    assert [row["value"] for row in rows[:4]] == pytest.approx([29.433, 30.935, 30.304, 31.194], abs=1e-3)
    assert [path.read_bytes() for path in out.glob("ppo/agents/*/model.zip")] == [b"left out, for its size"] * 2
    assert all(path.read_bytes() == content for path, content in stored.items())


def test_segments(study):
    rows = [row for row in study("segments")["rows"] if row["agent"] == "optimal"]
    assert all(row["personalised"] >= row["influence"] - 1e-12 for row in rows)
    assert all((row["personalised"] == pytest.approx(row["influence"])) == (row["apart"] == 0) for row in rows)


@pytest.mark.slow
def test_a_recurrent_policy_trains_on_the_task_of_remembering():
    model = recurrent_ppo("CMLAPP-Memory-v0", 0, 1)
    result = score(model, "CMLAPP-Memory-v0")
    envs = gym.make_vec("CMLAPP-Memory-v0", 10_000)
    seen, memory, returns = envs.reset(seed=0)[0], None, 0
    for _ in range(envs.market.horizon):
        actions, memory = model.predict(seen, memory, deterministic=True)
        seen, rewards, *_ = envs.step(actions)
        returns += rewards
    assert (result.method, model.gamma) == ("monte-carlo", 1)
    assert result.value == pytest.approx(returns.mean(), abs=5 * returns.std() / 100)


@pytest.mark.slow
def test_plain_training_takes_one_thread_in_a_process_that_has_not_imported_torch(python):
    script = """
import sys
from cmlapp_experiments.benchmarking.baselines import plain_ppo
from cmlapp_gym import MarketEnv

class Stop(Exception):
    pass

def step(*_):
    raise Stop(sys.modules["torch"].get_num_threads())

MarketEnv.step = step
try:
    plain_ppo("CMLAPP-React-v0", 0, 1)
except Stop as threads:
    print(threads)
"""
    assert python(script, env={**os.environ, "OMP_NUM_THREADS": "2"}).split() == ["1"]
