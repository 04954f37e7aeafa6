import json
import re
import threading
from functools import partial

import numpy as np
import pytest
from scipy.stats import mannwhitneyu, trim_mean

from browser import faults_of
from cmlapp_experiments import benchmark, score, score_runs
from cmlapp_experiments.benchmarking import aggregates
from cmlapp_experiments.benchmarking.aggregates import chance_of_improvement, profile
from cmlapp_experiments.benchmarking.published import published
from cmlapp_experiments.sweeps.plan import read_plan
from cmlapp_gym import InputError, InputWarning
from cmlapp_gym.market.tasks import TASKS, THIRTEEN

REACT, LOOK_AHEAD = "CMLAPP-React-v0", "CMLAPP-LookAhead-v0"
MINE = """
import os, pathlib

AGENTS = ["greedy", "fixed", "static"]

def train(task, seed, steps):
    with open("calls", "a") as calls:
        print(task, seed, steps, file=calls)
    if seed == 1 and pathlib.Path("broken").exists():
        os._exit(3) if "React" in task else 1 / 0
    return AGENTS[seed]
"""
pytestmark = pytest.mark.filterwarnings("ignore:these are")


def test_a_failed_run_loses_no_other_and_is_tried_again(cmlapp, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "broken").touch()
    command = (
        "benchmark",
        "mine:train",
        "--tasks",
        f"{LOOK_AHEAD},{REACT}",
        "--seeds",
        3,
        "--steps",
        7,
        "--out",
        "out",
    )
    first = cmlapp(*command, "--json")
    data, page = json.loads(first.out), (tmp_path / "out" / "report.html").read_text()
    assert (first.code, data["failed"]) == (1, 2) and "2 of 6 runs failed, and each counts as a share of 0" in first.err
    assert "ZeroDivisionError: division by zero (in train, at line 10)" in page and "died with exit code 3" in page
    true = {task: [score(name, task).share for name in ("greedy", "fixed", "static")] for task in (LOOK_AHEAD, REACT)}
    assert data["shares"] == {task: pytest.approx([each[0], 0, each[2]]) for task, each in true.items()}

    (tmp_path / "broken").unlink()
    (tmp_path / "calls").unlink()
    result = benchmark("mine:train", tasks=[LOOK_AHEAD, REACT], seeds=3, steps=7, out="out", workers=1)
    assert sorted((tmp_path / "calls").read_text().splitlines()) == [f"{LOOK_AHEAD} 1 7", f"{REACT} 1 7"]
    assert result == score_runs(true) and (result.failures, result.reused) == ({}, 4)
    assert "6 of the 6 runs were reused" in cmlapp(*command).out
    assert "no even comparison" in (tmp_path / "out" / "report.html").read_text()
    assert faults_of(tmp_path / "out" / "report.html") == []

    (tmp_path / "mine.py").write_text(MINE.replace('"static"', '"quality"'))
    assert "or of this one before it changed" in cmlapp(*command).err


def test_a_task_whose_runs_all_failed_gets_no_figure(cmlapp, tmp_path):
    (tmp_path / "mine.py").write_text("def train(task, seed, steps): return {'CMLAPP-React-v0': 'greedy'}[task]")
    said = cmlapp("benchmark", "mine:train", "--tasks", f"{LOOK_AHEAD},{REACT}", "--seeds", 2).out
    assert re.search(r"LookAhead +all failed", said) and re.search(r"React +80.2 ± 0.1%", said)


def test_runs_may_be_arrays_and_their_report_can_be_saved(tmp_path):
    table = np.array([[0.75, 0.5, 0.625], [0.875, 0.25, 1]], np.float32)
    scores = score_runs(dict(zip((REACT, LOOK_AHEAD), table, strict=True)))
    assert scores == score_runs({REACT: [0.75, 0.5, 0.625], LOOK_AHEAD: [0.875, 0.25, 1]}) and scores.reused == 0
    page = scores.save(tmp_path)
    data = json.loads((tmp_path / "results.json").read_text())
    assert (data["iqm"], data["shares"][REACT]) == (0.6875, [0.75, 0.5, 0.625])
    assert "about 9 times in 10" in page.read_text() and faults_of(page) == []
    with pytest.raises(InputError, match="already exists"):
        scores.save(tmp_path)
    with pytest.raises(InputError, match="another budget or training function"):
        benchmark(lambda task, seed, steps: "greedy", tasks=REACT, seeds=2, out=tmp_path)


@pytest.mark.parametrize(("seeds", "stated"), [(5, 0.9), (2, 0.7)])
def test_the_interval_covers_what_we_say(seeds, stated, monkeypatch):
    monkeypatch.setattr(aggregates, "_RESAMPLES_FOR_THE_MEAN", 2000)
    rng, ppo = np.random.default_rng(0), np.array([published()["plain-ppo"].shares[task] for task in THIRTEEN])
    like_ppos = partial(rng.normal, ppo.mean(axis=1, keepdims=True), ppo.std(axis=1, ddof=1, keepdims=True))
    true = trim_mean(like_ppos((len(ppo), 50_000)), 0.25, axis=None)
    intervals = [aggregates.summed_up(like_ppos((len(ppo), seeds))) for _ in range(800)]
    assert np.mean([low <= true <= high for _, low, high in intervals]) == pytest.approx(stated, abs=0.035)


@pytest.mark.slow
def test_what_scoring_warns_of_is_passed_on_and_no_policy_is_an_error():
    def train(task, seed, steps):
        import gymnasium as gym
        from stable_baselines3 import PPO

        return None if seed == 8 else PPO("MlpPolicy", gym.make(task, action="index"), seed=seed)

    with pytest.warns(InputWarning) as caught:
        result = benchmark(train, tasks=[REACT], seeds=[7, 8], workers=1)
    assert "the task's protocol has scores" in str(caught[0].message)
    assert result.failures == {(REACT, 8): "the training function returned None, and must return its policy"}
    with pytest.raises(InputError, match=r"all 2 runs failed. The first was seed 0 on .*KeyError"):
        benchmark(lambda task, seed, steps: {}[task], tasks=[REACT], seeds=2, workers=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"train": lambda task: 0}, r"a function of \(task, seed, steps\)"),
        ({"train": 3}, r"a function of \(task, seed, steps\)"),
        ({"train": partial(print, threading.Lock())}, "cannot be sent to another process"),
        ({"seeds": 1}, "the number of seeds"),
        ({"seeds": [4, 4]}, "different ones"),
        ({"seeds": range(10**12)}, "different ones"),
        ({"tasks": []}, "at least one task"),
        ({"tasks": ["React"]}, "unknown task"),
        ({"steps": 0}, "steps"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        benchmark(**{"train": lambda task, seed, steps: "greedy", **options}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_chance_of_improvement_and_the_profile():
    ours, theirs = np.random.default_rng(0).normal([[[0.85]], [[0.8]]], 0.1, (2, 6, 30)).round(1)
    chance = chance_of_improvement(ours, theirs)
    assert chance.value == pytest.approx(mannwhitneyu(ours, theirs, axis=1).statistic.mean() / 30**2)
    assert chance.high - chance.low == pytest.approx(2 * 1.96 * np.sqrt(61 / 12 / 900 / 6), rel=0.15)  # as for U
    above, low, high = profile(ours, np.array([0, 0.85, 2]))
    assert above.tolist() == [1, (ours > 0.85).mean(), 0]
    assert high - low == pytest.approx([0, 2 * 1.96 * np.sqrt(0.25 / 180), 0], rel=0.15)


@pytest.mark.filterwarnings("error")
def test_the_first_eleven_tasks_are_still_a_whole_result():
    assert score_runs({task: [0.5] * 5 for task in list(TASKS)[:11]}).iqm == 0.5


def test_a_sweep_trains_on_a_task_under_its_protocol(tmp_path):
    (tmp_path / "grid.toml").write_text('markets = ["CMLAPP-Memory-v0", "race"]\nagents = ["ppo"]')
    assert [entry.job.player.training.get("task") for entry in read_plan(tmp_path / "grid.toml")] == [
        "CMLAPP-Memory-v0",
        None,
    ]
