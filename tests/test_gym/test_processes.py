"""What numba and subprocesses can get wrong."""

import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import every_kernel
from brute_force import INPUTS, ROOT
from cmlapp_experiments import compare
from cmlapp_experiments.comparison import compiling_ahead
from cmlapp_gym import Market, random_market, solve_dp
from cmlapp_gym.kernels import compiler

EVERY_KERNEL = (ROOT / "tests" / "every_kernel.py").read_text()
WORKERS = """
import sys
import gymnasium as gym
import numpy as np

def make():
    return gym.make("cmlapp_gym:CMLAPP-v0", action="prices")

if __name__ == "__main__":
    import torch
    from stable_baselines3.common.vec_env import SubprocVecEnv
    from cmlapp_gym import Market, solve_dp

    solve_dp(Market.load("small"))
    torch.ones(300, 300) @ torch.ones(300, 300)
    actions, totals = np.zeros((2, 5), np.float32), set()
    for envs in (gym.vector.SyncVectorEnv([make] * 2), gym.vector.AsyncVectorEnv([make] * 2, context=sys.argv[1])):
        envs.reset(seed=0)
        totals.add(round(float(sum(envs.step(actions)[1].sum() for _ in range(30))), 6))
        envs.close()
    envs = SubprocVecEnv([make] * 2, start_method=sys.argv[1])
    envs.seed(0)
    envs.reset()
    totals.add(round(float(sum(envs.step(actions)[1].sum() for _ in range(30))), 6))
    envs.close()
    print(len(totals), min(totals) > 0)
"""

TWO_PRODUCTS = """
import sys
sys.path.insert(0, "install")
import cmlapp_gym
assert "install" in cmlapp_gym.__file__
market = cmlapp_gym.Market(appeal=[3, 1], profit=[1, 1.25], visibility=[2, 1])
print(round(cmlapp_gym.best_display(market).expected_profit, 4))
"""


@pytest.fixture
def install(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "cmlapp_gym", tmp_path / "install" / "cmlapp_gym", ignore=ignore)


@pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
@pytest.mark.slow
def test_workers_start_after_the_solver_and_torch(method, python):
    assert python(WORKERS, method).split() == ["1", "True"]


def test_importing_loads_nothing_heavy(python):
    code = "import sys, cmlapp_gym, cmlapp_agents, cmlapp_experiments.cli.commands; print(*sys.modules)"
    assert not {"torch", "matplotlib", "pyarrow", "scipy.optimize", "distributed"} & set(python(code).split())


def test_an_environment_loads_nothing_of_the_shop(python):
    code = """
import sys, gymnasium
env = gymnasium.make("cmlapp_gym:CMLAPP-Explore-v0")
env.reset(), env.step(env.action_space.sample())
import cmlapp_agents, cmlapp_gym
print("cmlapp_shop" in sys.modules, cmlapp_gym.fit_market.__module__, "Fit" in dir(cmlapp_gym))
"""
    assert python(code).split() == ["False", "cmlapp_shop.fitting.fit", "True"]


@pytest.mark.slow
def test_runs_where_no_cache_can_be_written(install, python, tmp_path):
    # A file in each cache folder's place stops root too, which permissions do not.
    for folder in [install, *filter(os.path.isdir, install.rglob("*"))]:
        (folder / "__pycache__").touch()
    blocked = str(install / "__pycache__")
    environment = os.environ | {"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": blocked}
    assert python(TWO_PRODUCTS, env=environment) == "0.9167\n"
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.slow
def test_a_change_to_a_helper_reaches_cached_kernels(install, python):
    environment = os.environ | {"NUMBA_CACHE_DIR": ""}
    assert python(TWO_PRODUCTS, env=environment) == "0.9167\n"
    assert list(install.rglob("*.nbi"))
    helper = install / "kernels" / "choice.py"
    helper.write_text(helper.read_text().replace("return visibility * attraction", "return 0.0 * visibility"))
    assert python(TWO_PRODUCTS, env=environment) == "0.0\n"


@pytest.mark.parametrize("damage", ["cut index", "cut code", "changed code", "no way to write"])
@pytest.mark.slow
def test_a_damaged_cache_costs_only_a_compilation(damage, python, tmp_path):
    code = "from cmlapp_gym import Market; print(Market(appeal=[3], profit=1).attraction[0])"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    python(code, env=environment)
    [path] = (tmp_path / "cache").rglob("*.nbi" if damage == "cut index" else "*.nbc")
    content = path.read_bytes()
    if damage == "no way to write":
        path.unlink()
        path.mkdir()
    elif damage == "changed code":
        start = len(content) // 20  # in the machine code
        path.write_bytes(content[:start] + bytes(2000) + content[start + 2000 :])
    else:
        path.write_bytes(content[: len(content) // 2])
    assert python(code, env=environment) == "3.0\n"
    if damage != "no way to write":
        repaired = path.stat().st_mtime_ns
        assert path.stat().st_size > 0.9 * len(content)
        assert python(code, env=environment) == "3.0\n"
        assert path.stat().st_mtime_ns == repaired


def test_concurrent_calls():
    markets = [random_market(5, 3, 24, seed=seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert [own.value for own in pool.map(solve_dp, markets)] == [solve_dp(market).value for market in markets]


def test_importing_changes_nothing_for_the_neighbours(python):
    code = """
import gc, logging, os, random, signal, sys, threading, warnings
import gymnasium, numba, numpy as np

def settings():
    numba_settings = {name: value for name, value in vars(numba.config).items() if name.isupper()}
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    chance = random.getstate(), np.random.get_state()[1].tolist()
    collector = gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()
    hooks = sys.excepthook, list(sys.meta_path), list(sys.path), list(logging.root.handlers), threading.active_count()
    return numba_settings, handlers, chance, collector, hooks, dict(os.environ), np.geterr(), np.get_printoptions()

before = settings()
import cmlapp_agents, cmlapp_gym
from cmlapp_experiments import compare
assert settings() == before
cmlapp_gym.best_display(cmlapp_gym.Market.load("small"))
assert settings() == before

@numba.experimental.jitclass([("total", numba.float64)])
class Tally:
    def __init__(self):
        self.total = 2.0

    def doubled(self):
        return np.full(2, self.total).sum()

exec("def square(x): return x * x", made := {})  # as by sympy.lambdify, it has no module
print(Tally().doubled(), numba.njit(made["square"])(3), numba.vectorize(lambda x: x + 1)(1), gc.isenabled())
"""
    assert python(code).split() == ["4.0", "9", "2", "True"]


@pytest.mark.parametrize("which", ["some", "every"])
@pytest.mark.quick_cases(0)
def test_the_kernels_give_the_same_without_compiling(which, python):
    results = python(EVERY_KERNEL, which, env=os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONWARNINGS": "error"})
    assert json.loads(results) == pytest.approx(list(getattr(every_kernel, which)()), rel=1e-6)


def test_a_numba_that_lacks_a_private_name_still_imports(python):
    code = "import numba.core.runtime\ndel numba.core.runtime.rtsys\nimport cmlapp_gym.kernels.compiler as ours\n"
    assert python(code + "print(ours.TUNED)") == "False\n"


def test_the_installed_numba_is_one_that_we_have_tried():
    """When this fails, raise NEWEST_TRIED, and run `make test-slow` and the benchmark `compiling`."""
    assert compiler.TUNED and compiler._OPTIONS.keys() == compiler._WANTED.keys()


def test_an_untried_numba_keeps_the_options_and_says_that_it_compiles_slowly(python, tmp_path):
    code = """
import numba, warnings
numba.version_info = numba.version_info._replace(short=(9, 0))
from cmlapp_gym import Market
from cmlapp_gym.kernels.model import _fill_attractions
with warnings.catch_warnings(record=True) as caught:
    print(Market(appeal=[3], profit=1).attraction[0], _fill_attractions.targetoptions["_nrt"])
print(*(warning.message for warning in caught))
"""
    printed = python(code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert printed.startswith("3.0 False") and printed.count("compiling takes") == 1


def test_processes_that_lack_one_kernel_compile_it_once(tmp_path):
    code = """
import sys
from cmlapp_gym import Market
from cmlapp_gym.kernels.model import _fill_attractions
print(flush=True), sys.stdin.read()
Market(appeal=[3], profit=1).attraction
print(sum(_fill_attractions.stats.cache_misses.values()))
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    processes = [subprocess.Popen([sys.executable, "-c", code], env=environment, **pipes) for _ in range(2)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.close()
    assert sorted(int(process.stdout.read()) for process in processes) == [0, 1]
    assert [process.wait() for process in processes] == [0, 0] and not list(tmp_path.rglob("*.lock"))


@pytest.mark.slow
def test_a_first_comparison_is_helped_by_another_process_that_ends_with_it(python, tmp_path):
    code = """
import json, psutil
from cmlapp_agents.episodes.batch import _play
from cmlapp_experiments import compare
rows = compare("small").rows
print(json.dumps([sum(_play.stats.cache_hits.values()), len(psutil.Process().children()), [row.value for row in rows]]))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "CMLAPP_THREADS": "2"}
    loaded, children, values = json.loads(python(code, env=environment))
    assert loaded > 0 and children == 0 and values == [row.value for row in compare("small").rows]


@pytest.mark.parametrize("name", ["small", "retail", "unknown-quality", "audiences"])
@pytest.mark.quick_cases(0)
def test_the_helpers_of_a_first_comparison_can_do_their_tasks(name):
    market = Market.load(name, horizon=6)
    for what, agent in compiling_ahead._tasks(market):
        compiling_ahead._run(what, agent, tiny := compiling_ahead.tiny_market(compiling_ahead._options_like(market)))
    assert (tiny.hides_draw, tiny.personalised) == (market.hides_draw, market.personalised)


@pytest.mark.slow
def test_an_untried_numba_gives_the_same_and_runs_nothing_stale(install, python, tmp_path):
    script = """
import sys, numba
sys.path.insert(0, "install")
numba.version_info = numba.version_info._replace(short=(9, 0))
import cmlapp_gym
assert "cmlapp_gym.kernels.pipelines" not in sys.modules and "cmlapp_gym.kernels.cache" not in sys.modules
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert json.loads(python(script + EVERY_KERNEL, "few", env=environment)) == pytest.approx(list(every_kernel.few()))
    helper = install / "kernels" / "choice.py"
    helper.write_text(helper.read_text().replace("return visibility * attraction", "return 0.0 * visibility"))
    assert python(script + TWO_PRODUCTS, env=environment) == "0.0\n"


def test_the_first_fit_of_a_process_has_one_blas_thread(python):
    code = """
from threadpoolctl import threadpool_info
from cmlapp_gym import fit_market
from cmlapp_shop.fitting.posterior import Posterior

usual = Posterior.__init__
def watched(*arguments):
    print(*{pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})
    usual(*arguments)
Posterior.__init__ = watched
fit_market(__import__("sys").argv[1])
"""
    assert set(python(code, INPUTS / "clean.csv", env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}).split()) == {"1"}


def test_nanoseconds_in_parquet_are_read_without_pandas(python):
    code = """
import sys

class NoPandas:
    def find_spec(name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, NoPandas)
import pyarrow as pa, pyarrow.parquet
from cmlapp_shop.logs.log import read_log
from cmlapp_shop.logs.rows import LogOptions

for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC"), pa.duration("ns"), pa.time64("ns")):
    time = pa.array([3_000_000_001, 1_000_000_007, 2_000_000_009]).cast(kind)
    pa.parquet.write_table(pa.table({"visit": time, "product": list("abc"), "chosen": [1] * 3, "time": time}), "log")
    print(*read_log("log", LogOptions()).product)
"""
    assert python(code).splitlines() == ["1 2 0"] * 4
