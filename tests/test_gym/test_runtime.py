import os
import subprocess
import sys
import time

import pytest

from cmlapp_gym.runtime import memory
from cmlapp_gym.runtime.progress import progress_bar
from terminal import terminal


@pytest.mark.parametrize(
    ("own", "root", "files"),
    [
        ("0::/jobs/mine", "", ("memory.max", "memory.current", "inactive_file")),
        (
            "3:cpu:/\n2:memory:/jobs/mine",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_free_memory_is_what_the_tightest_group_has_left(own, root, files, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(own)
    for group, limit, usage in (("jobs", 9000, 8000), ("jobs/mine", 5000, 100), ("", "max", 1)):
        folder = tmp_path / root / group
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in ((files[0], limit), (files[1], usage), ("memory.stat", f"anon 7\n{files[2]} 500")):
            (folder / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.free_memory() == 0.8 * (9000 - 8000 + 500)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_training_past_a_memory_cap_is_refused_at_once(python, tmp_path):
    code = """
import resource
import psutil, stable_baselines3  # a build of torch for GPUs maps gigabytes
from cmlapp_agents import train
from cmlapp_gym import TooLargeError, random_market
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 1_500_000_000,) * 2)
try:
    train(random_market(5000), "agent")
except TooLargeError as error:
    print(error)
"""
    assert "training on 5,000 products needs 1.9 GB" in python(code)
    assert not (tmp_path / "agent").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_the_memory_that_training_asks_for_is_about_its_peak(python, monkeypatch):
    # The estimate is for the default allocator. Any earlier test's Dask cluster leaves this set, which halves the peak.
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    code = """
from pathlib import Path
import psutil, stable_baselines3
from cmlapp_agents import train
from cmlapp_agents.agent_folder import open_folder
from cmlapp_agents.training.networks import memory_to_train
from cmlapp_gym import best_display, random_market
best_display(market := random_market(400))
before = psutil.Process().memory_info().rss
train(market, "agent", steps=2000)
# getrusage would report the peak of the process that started this one, if that is higher.
peak = 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) - before
print(memory_to_train(open_folder(Path("agent"))[0], market) / peak)
"""
    assert 0.8 < float(python(code)) < 2  # a fifth of the free memory is held back


def test_a_log_file_gets_no_progress_frames(capsys):
    with progress_bar("work", 2, shown=True) as advance:
        time.sleep(1.1)
        advance(1)
    assert capsys.readouterr().err == ""


@pytest.mark.slow
def test_a_terminal_is_told_once_of_compiling_which_no_estimate_counts(tmp_path):
    code = """
import time
from cmlapp_gym import Market, best_display
from cmlapp_gym.runtime.progress import progress_bar
market = Market.load("small", horizon=2)
market.attraction
with progress_bar("work", 100, True) as advance:
    best_display(market)
    time.sleep(1.05)
    advance(1)
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for compiles in (1, 0):
        with terminal() as (screen, stderr):
            subprocess.run([sys.executable, "-c", code], stderr=stderr, env=environment, check=True)
            text = screen.read_until("left")
        assert text.count("Compiling kernels") == compiles
        assert "00:01," in text
