"""What numba and subprocesses can get wrong."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from brute_force import ROOT
from cmlapp_gym import random_market, solve_dp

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
def test_workers_start_after_the_solver_and_torch(method, python):
    assert python(WORKERS, method).split() == ["1", "True"]


def test_importing_loads_nothing_heavy(python):
    code = "import sys, cmlapp_gym, cmlapp_agents, cmlapp_experiments.cli.commands; print(*sys.modules)"
    assert not {"torch", "matplotlib", "pyarrow", "scipy.optimize", "distributed"} & set(python(code).split())


def test_runs_where_no_cache_can_be_written(install, python, tmp_path):
    # A file in each cache folder's place stops root too, which permissions do not.
    for folder in [install, *filter(os.path.isdir, install.rglob("*"))]:
        (folder / "__pycache__").touch()
    blocked = str(install / "__pycache__")
    environment = os.environ | {"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": blocked}
    assert python(TWO_PRODUCTS, env=environment) == "0.9167\n"
    assert not list(tmp_path.rglob("*.nbi"))


def test_a_change_to_a_helper_reaches_cached_kernels(install, python):
    environment = os.environ | {"NUMBA_CACHE_DIR": ""}
    assert python(TWO_PRODUCTS, env=environment) == "0.9167\n"
    assert list(install.rglob("*.nbi"))
    helper = install / "kernels" / "choice.py"
    helper.write_text(helper.read_text().replace("return visibility * attraction", "return 0.0 * visibility"))
    assert python(TWO_PRODUCTS, env=environment) == "0.0\n"


@pytest.mark.parametrize("damage", ["cut index", "cut code", "changed code", "no way to write"])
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
