import json
import threading
from functools import partial

import numpy as np
import pytest
from scipy.stats import mannwhitneyu

from browser import faults_of
from cmlapp_agents.policies.loading import import_function
from cmlapp_experiments import benchmark, score, score_runs
from cmlapp_experiments.benchmarking.aggregates import chance_of_improvement, profile
from cmlapp_experiments.sweeps.plan import read_plan
from cmlapp_experiments.sweeps.sent_function import send
from cmlapp_gym import InputError, InputWarning
from cmlapp_gym.market.tasks import TASKS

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
    assert result == score_runs(true) and result.failures == {}
    assert "no even comparison" in cmlapp(*command).out + (tmp_path / "out" / "report.html").read_text()
    assert faults_of(tmp_path / "out" / "report.html") == []

    (tmp_path / "mine.py").write_text(MINE.replace('"static"', '"quality"'))
    assert "or of this one before it changed" in cmlapp(*command).err


@pytest.mark.slow
def test_a_script_needs_no_guard_and_resumes_after_a_kill(python, tmp_path):
    script = """
import os, signal, sys, time, warnings
import numpy as np
from cmlapp_experiments import benchmark

def train(task, seed, steps):
    print(seed, file=open("calls", "a"), flush=True)
    if seed == 2 and not os.path.exists("killed"):
        open("killed", "w").close()
        os.kill(os.getppid(), signal.SIGKILL), time.sleep(60)
    scores = np.random.rand(4)
    return lambda seen: np.tile(scores, (len(seen), 1))

warnings.simplefilter("ignore")
print(benchmark(train, tasks=["CMLAPP-React-v0"], seeds=4, out=sys.argv[1], workers=int(sys.argv[2])).shares)
"""
    with pytest.raises(AssertionError):
        python(script, "out", 1)
    resumed = python(script, "out", 1)
    assert (tmp_path / "calls").read_text().split() == ["0", "1", "2", "2", "3"]
    assert python(script, "elsewhere", 2) == resumed


@pytest.mark.slow
def test_it_runs_on_a_cluster_that_lacks_the_users_files(tmp_path, monkeypatch):
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        monkeypatch.chdir(tmp_path)
        (tmp_path / "helper.py").write_text("def agent(seed): return ['greedy', 'fixed'][seed]")
        (tmp_path / "mine.py").write_text("import helper\ndef train(task, seed, steps): return helper.agent(seed)")
        train = import_function("mine:train")
        for path in tmp_path.glob("*.py"):
            path.unlink()
        result = benchmark(train, tasks=REACT, seeds=2, scheduler=cluster.scheduler_address)
    assert result.shares[REACT] == pytest.approx((0.802, 0.813), abs=0.001)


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


def test_the_fingerprint_follows_the_code_and_data_that_a_function_uses():
    source = """
import numpy as np
RATE, WEIGHTS, UNUSED = 0.1, np.ones(3), 5
class Network:
    @property
    def width(self): return 64
def helper(kinds={"a", "b"}): return [Network() for _ in kinds], helper
def train(task, seed, steps, *, epochs=4): return helper(), RATE, WEIGHTS
"""

    def fingerprint(text, **bound):
        exec(text, namespace := {"__name__": "__main__"})
        return send(partial(namespace["train"], **bound)).fingerprint

    changes = [
        ("0.1", "0.2"),
        ("ones", "zeros"),
        ("64", "32"),
        ('"b"', '"c"'),
        ("=4", "=5"),
        ("RATE, WEIGHTS\n", "RATE\n"),
    ]
    changed = [fingerprint(source.replace(*change)) for change in changes]
    assert len({fingerprint(source), fingerprint(source, epochs=2), fingerprint(source, epochs=3), *changed}) == 9
    assert fingerprint("# A comment\n" + source.replace(", 5\n", ", 6\n")) == fingerprint(source)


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
