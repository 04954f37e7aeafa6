"""`benchmark` must give what a plain loop over the user's function gives, and reuse a run only while that holds."""

import json
import os
import shutil
import sys
from functools import partial
from importlib import import_module, reload

import pytest

from brute_force import ROOT
from cmlapp_experiments import benchmark
from cmlapp_experiments.users_code.sending import send
from cmlapp_gym import InputError, InputWarning

TASK = "CMLAPP-LookAhead-v0"
GREEDY, FIXED = pytest.approx(0.504, abs=0.001), pytest.approx(0.921, abs=0.001)
pytestmark = pytest.mark.filterwarnings("ignore:these are")

# Every part changes the scores, and so the share.
FILES = {
    "knobs.py": """
SEED, LEAN, CALLS, TABLE = None, 0.0, [], {"shift": 0}
class Options:
    scale = 1
def scores():
    import numpy as np
    drawn = np.random.default_rng(SEED).random(5) * Options.scale + [0, 0, 0, LEAN, 0]
    return np.roll(drawn, TABLE["shift"])
""",
    "lab/__init__.py": "",
    "lab/policy.py": """
import numpy as np
def holding(scores):
    import late
    return lambda seen: np.tile(late.SIGN * scores + 2, (len(seen), 1))
""",
    "late.py": "SIGN = -1",
}
TRAIN = """
import knobs
from knobs import TABLE
def train(task, seed, steps):
    from lab.policy import holding
    knobs.SEED, TABLE["shift"] = seed + train.offset, seed + 1
    return holding(knobs.scores())
train.offset = 0
"""
WHERE_IT_STANDS = {
    "script": TRAIN,
    "module": "from mine import train",
    "package": "from lab.training import train",
    "cell": f"exec(compile({TRAIN!r}, '<cell 3>', 'exec'))",
}
COMPARISON = f"""
import json, sys, warnings
import knobs
from cmlapp_experiments import benchmark, score
warnings.simplefilter("ignore")
knobs.LEAN, knobs.Options.scale, train.offset = -0.4, 0.5, 10
found = benchmark(train, tasks={TASK!r}, seeds=2, scheduler=(sys.argv[1:] or [None])[0])
print(json.dumps([found.shares[{TASK!r}], [score(train({TASK!r}, seed, 0), {TASK!r}).share for seed in range(2)]]))
"""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A working folder whose modules can be imported, and are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield tmp_path
    for name in {"mine", "helper", "lab", "lab.policy", "knobs", "late"} & sys.modules.keys():
        del sys.modules[name]


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as running:
        yield running


@pytest.mark.parametrize("form", WHERE_IT_STANDS)
@pytest.mark.parametrize("place", ["local", "dask"])
@pytest.mark.quick_cases("local-script", "local-module", "dask-package", "dask-cell")
def test_the_shares_are_those_of_a_plain_loop(form, place, python, tmp_path, request):
    write(tmp_path, FILES | {"mine.py": TRAIN, "lab/training.py": TRAIN})
    address = [request.getfixturevalue("cluster").scheduler_address] if place == "dask" else []
    found, looped = json.loads(python(WHERE_IT_STANDS[form] + COMPARISON, *address))
    assert found == looped and found[0] != found[1]


def test_a_run_needs_none_of_the_files_and_an_edit_on_the_way_changes_none(project):
    source = """
import pathlib, shutil
def train(task, seed, steps):
    shutil.rmtree("lab", ignore_errors=True)
    pathlib.Path("helper.py").write_text("AGENT = 'greedy'")
    from lab.policy import AGENT
    return AGENT
"""
    write(project, {"mine.py": source, "helper.py": "AGENT = 'fixed'", "lab/policy.py": "from helper import AGENT"})
    assert benchmark("mine:train", tasks=TASK, seeds=2, workers=1).shares[TASK] == (FIXED, FIXED)


def test_a_run_is_reused_only_while_what_it_imported_stands(project):
    source = """
import importlib
def train(task, seed, steps):
    import helper
    return helper.AGENT if seed else importlib.import_module("late").AGENT
"""
    write(project, {"mine.py": source, "helper.py": "AGENT = 'greedy'", "late.py": "AGENT = 'greedy'", "other.py": ""})

    def run(**options):
        found = benchmark(import_module("mine").train, tasks=TASK, seeds=2, out="out", **options)
        return *found.shares[TASK], found.reused

    assert run() == (GREEDY, GREEDY, 0)
    write(project, {"other.py": "# No run imports this."})
    assert run() == (GREEDY, GREEDY, 2)
    write(project, {"late.py": "AGENT = 'fixed'"})
    with pytest.raises(InputError, match="of this one before it changed"):
        run()
    assert run(overwrite=True) == (FIXED, GREEDY, 1)
    write(project, {"helper.py": "AGENT = 'fixed'"})
    assert run(overwrite=True) == (FIXED, FIXED, 0)
    assert run(resume=False) == (FIXED, FIXED, 0)


def test_what_is_sent_follows_the_code_and_data_that_a_function_uses():
    source = """
import enum, functools, numpy as np
RATE, WEIGHTS, UNUSED = 0.1, np.ones(3), 5
class Kind(enum.Enum):
    FIRST = 17
class Network:
    @property
    def width(self): return 64
def helper(kinds={"a", "b"}): return [Network() for _ in kinds], helper, Kind
def rival(): pass
alias, helper.depth = helper, 2
wrapped = functools.update_wrapper(functools.partial(rival, size=8), rival)
def train(task, seed, steps, *, epochs=4): return helper(), rival, alias, wrapped, RATE, WEIGHTS
"""

    def fingerprint(text, file="<cell 1>", **bound):
        exec(compile(text, file, "exec"), namespace := {"__name__": "__main__"})
        return send(partial(namespace["train"], **bound)).fingerprint

    changes = {"0.1": "0.2", "ones": "zeros", "64": "32", '"b"': '"c"', "=4": "=5", "RATE, WEIGHTS\n": "RATE\n"}
    changes |= {"= helper, 2": "= rival, 2", "helper, 2": "helper, 3", "size=8": "size=9", "17": "18"}
    changed = [fingerprint(source.replace(*change)) for change in changes.items()]
    assert len({fingerprint(source), fingerprint(source, epochs=2), fingerprint(source, epochs=3), *changed}) == 13
    assert fingerprint("# A comment\n" + source.replace(", 5\n", ", 6\n"), "<cell 2>") == fingerprint(source)


def test_a_setting_counts_and_a_module_that_is_out_of_date_gives_way_to_its_file(project):
    write(project, {"mine.py": "RATE = 1\ndef train(task, seed, steps): return RATE"})
    mine = import_module("mine")
    first = send(mine.train).state_of("mine")
    mine.RATE = 2
    assert send(mine.train).state_of("mine") != first
    write(project, {"mine.py": "RATE = 3\ndef train(task, seed, steps): return RATE"})
    with pytest.warns(InputWarning, match="mine.py has changed since it was imported"):
        assert send(mine.train).settings == {}
    assert ("", "RATE") in send(reload(mine).train).settings["mine"]


def test_each_run_starts_anew_and_with_torch_seeded(project):
    source = """
CALLS = []
def train(task, seed, steps):
    import torch
    CALLS.append(seed)
    drawn = torch.rand(1)
    assert CALLS == [seed] and drawn == torch.rand(1, generator=torch.Generator().manual_seed(seed))
    assert torch.get_num_threads() == 1
    return "greedy"
"""
    write(project, {"mine.py": source})
    assert benchmark("mine:train", tasks=TASK, seeds=2, workers=1).failures == {}


def test_on_dask_a_crash_costs_one_run_and_a_run_may_start_processes(project, cluster):
    source = """
import multiprocessing, os
def agent(): return "fixed"
def train(task, seed, steps):
    if seed == 0:
        os._exit(3)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(agent)
"""
    write(project, {"mine.py": source})
    with pytest.warns(InputWarning, match="1 of 3 runs failed"):
        found = benchmark("mine:train", tasks=TASK, seeds=3, scheduler=cluster.scheduler_address)
    assert found.shares[TASK] == (0, FIXED, FIXED)
    assert found.failures == {(TASK, 0): "its process died with exit code 3"}


@pytest.mark.slow
def test_on_dask_a_run_may_use_sb3s_workers(cluster):
    def train(task, seed, steps):
        from stable_baselines3 import PPO
        from stable_baselines3.common.env_util import make_vec_env
        from stable_baselines3.common.vec_env import SubprocVecEnv

        env = make_vec_env(f"cmlapp_gym:{task}", 2, vec_env_cls=SubprocVecEnv)
        return PPO("MlpPolicy", env, n_steps=32, seed=seed).learn(steps)

    assert benchmark(train, tasks=TASK, seeds=2, steps=64, scheduler=cluster.scheduler_address).failures == {}


KILLED = f"""
import dataclasses, os, signal, sys, time, warnings
import numpy as np
from cmlapp_experiments import benchmark

@dataclasses.dataclass
class Options:
    kinds: frozenset = frozenset("abcdefg")
OPTIONS = Options()

def train(task, seed, steps):
    print(seed, file=open("calls", "a"), flush=True)
    if seed == 1 and not os.path.exists("killed") and "a" in OPTIONS.kinds:
        open("killed", "w").close()
        os.kill(os.getppid(), signal.SIGKILL), time.sleep(600)
    scores = np.random.rand(5)
    return lambda seen: np.tile(scores, (len(seen), 1))

warnings.simplefilter("ignore")
print(benchmark(train, tasks={TASK!r}, seeds=3, out=sys.argv[1], workers=int(sys.argv[2])).shares)
"""


@pytest.mark.parametrize("script", [KILLED, "import unguarded"], ids=["script", "module"])
@pytest.mark.quick_cases("script")
def test_a_script_needs_no_guard_and_resumes_after_a_kill(script, python, tmp_path):
    write(tmp_path, {"unguarded.py": KILLED})
    with pytest.raises(AssertionError):
        python(script, "out", 1, env=os.environ | {"PYTHONHASHSEED": "1"})
    resumed = python(script, "out", 1, env=os.environ | {"PYTHONHASHSEED": "2"})
    assert (tmp_path / "calls").read_text().split() == ["0", "1", "1", "2"]
    assert python(script, "elsewhere", 2) == resumed


def test_the_runs_of_format_4_are_used_only_with_a_warning(project):
    shutil.copytree(ROOT / "tests" / "stored" / "format-4" / "benchmark", "out")
    write(project, {"mine.py": "def train(task, seed, steps): return 'static'\ndef other(task, seed, steps): pass"})
    run = partial(benchmark, tasks=TASK, seeds=2, steps=7, out="out")
    with pytest.raises(InputError, match="another budget or training function"):
        run("mine:other")
    for _ in range(2):
        with pytest.warns(InputWarning, match="taken unchecked"):
            found = run("mine:train")
        assert (*found.shares[TASK], found.reused) == (GREEDY, FIXED, 2)
    assert run("mine:train", resume=False).shares[TASK] == pytest.approx([0.420] * 2, abs=0.001)
