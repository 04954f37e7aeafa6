"""Failures, signals and rivals at the worst moment leave the old result or the new one, and no litter."""

import errno
import json
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from brute_force import INPUTS, MARKETS
from cmlapp_agents import evaluate, simulate, train
from cmlapp_agents.training import checkpoints
from cmlapp_experiments import compare
from cmlapp_gym import InputError, InputWarning, Market
from cmlapp_gym.storage import results

TINY = Market.load(MARKETS / "tiny.toml")


def content(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def fail_at(monkeypatch, owner, name, call, error=None):
    real, calls = getattr(owner, name), []

    def failing(*arguments):
        calls.append(None)
        if len(calls) == call:
            raise error or OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    monkeypatch.setattr(owner, name, failing)


@pytest.fixture
def agent(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "agent")


@pytest.mark.slow
def test_the_old_agent_outlives_a_full_disk_and_the_new_one_resumes(agent, monkeypatch):
    before, value = content(agent), evaluate(agent, "small").value
    with monkeypatch.context() as patch, pytest.raises((InputError, OSError), match="No space"):
        fail_at(patch, checkpoints, "save_model", 5)
        train(TINY, agent, steps=20_000, overwrite=True)
    assert before.items() <= content(agent).items()
    assert evaluate(agent, "small").value == value

    begun = json.loads((agent / "unfinished-agent" / "agent.json").read_text())["curve"]
    train(TINY, agent, resume=True)
    assert json.loads((agent / "agent.json").read_text())["curve"][:2] == begun
    assert Market.load(agent / "market.toml") == TINY
    assert {path.name for path in agent.iterdir()} == {Path(name).parts[0] for name in before}
    assert not before.items() & content(agent).items()


def test_resuming_nothing_says_so(tmp_path):
    with pytest.warns(InputWarning, match="starts from step 0"):
        train(TINY, tmp_path, steps=1, resume=True)


def test_a_second_training_into_one_folder_is_refused(tmp_path, monkeypatch):
    step, refusals = checkpoints.Checkpoints._on_step, []

    def rival(self):
        if not refusals:
            refusals.append(None)
            with pytest.raises(InputError, match="another run is writing"):
                train(TINY, tmp_path, steps=1, seed=9, overwrite=True)
        return step(self)

    monkeypatch.setattr(checkpoints.Checkpoints, "_on_step", rival)
    train(TINY, tmp_path, steps=1)
    assert refusals
    assert json.loads((tmp_path / "agent.json").read_text())["seed"] == 0


@pytest.mark.slow
def test_a_report_leaves_an_agents_market_alone(agent, cmlapp):
    before = content(agent)
    assert cmlapp("compare", MARKETS / "tiny.toml", "--out", agent, "--overwrite").code == 0
    assert before.items() <= content(agent).items()
    assert Market.load(agent / "report-market.toml") == TINY
    assert "report-market.toml" in (agent / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_report_replaces_all_of_the_last_and_nothing_else(cmlapp, tmp_path, monkeypatch):
    folder, comparison = tmp_path / "report", compare(TINY)
    cmlapp("study", "greedy-gap", "--quick", "--out", folder)
    for name in ("mine.csv", "mine.svg", "mine.png"):
        (folder / name).write_text("<svg>mine</svg>")
    before = content(folder)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space"):
        fail_at(patch, Path, "write_bytes", 25)
        comparison.save(folder, overwrite=True)
    assert content(folder) == before

    comparison.save(folder, overwrite=True)
    fresh = comparison.save(tmp_path / "fresh").parent
    assert content(folder).keys() == {*content(fresh), "mine.csv", "mine.svg", "mine.png"}


def replace_files(folder, overwrite=True):
    anchor = folder / "anchor"
    with results.locked(anchor), results.staged(anchor, overwrite, lambda: ["stale"]) as stage:
        for name in ("anchor", "both", "fresh"):
            (stage / name).write_text("new")


@pytest.mark.parametrize("error", [OSError("full"), KeyboardInterrupt()])
@pytest.mark.parametrize("move", range(1, 8))
def test_a_swap_that_fails_at_any_move_is_undone(move, error, tmp_path, monkeypatch):
    for name in ("anchor", "both", "stale"):
        (tmp_path / name).write_text("old")
    before = content(tmp_path)
    fail_at(monkeypatch, results, "move_unless_taken", move, error)
    with pytest.raises((InputError, KeyboardInterrupt)):
        replace_files(tmp_path)
    assert content(tmp_path) == before
    assert len(list(tmp_path.iterdir())) == 3


def test_a_swap_that_is_killed_shows_no_mixture_and_is_finished_later(tmp_path, monkeypatch):
    (folder := tmp_path / "result").mkdir()
    for name in ("anchor", "both"):
        (folder / name).write_text("old")
    for killed in killed_at_each_move(monkeypatch, folder, lambda: replace_files(folder)):
        if (killed / "anchor").exists():
            assert {path.read_text() for path in killed.glob("[a-z]*")} == {"old"}
        with results.locked(killed / "anchor"):
            pass
        assert content(killed) == content(folder) == dict.fromkeys(("anchor", "both", "fresh"), b"new")


@pytest.mark.slow
def test_a_file_that_appears_during_a_run_stays(tmp_path):
    def intruder(path):
        def policy(*_):
            path.write_text("mine")
            return [0]

        return policy

    with pytest.raises(InputError, match="already exists"):
        simulate(intruder(tmp_path / "log.csv"), TINY, tmp_path / "log.csv")
    comparison = compare(TINY.replace(horizon=2), [intruder(tmp_path / "results.csv")])
    (tmp_path / "results.csv").unlink()
    with pytest.raises(InputError, match="already exists"):
        comparison.save(tmp_path)
    assert content(tmp_path) == {"log.csv": b"mine", "results.csv": b"mine"}


def killed_at_each_move(monkeypatch, folder, write):
    """Copies of the folder as a kill before each move of the swap would leave it, once the swap has begun."""
    snapshots, move = [], results.move_unless_taken

    def moving(*paths):
        snapshots.append(shutil.copytree(folder, folder.with_name(f"killed-{len(snapshots)}")))
        move(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(results, "move_unless_taken", moving)
        write()
    return snapshots[1:]


def test_a_fit_that_is_killed_in_its_swap_is_whole_for_whoever_comes_next(cmlapp, tmp_path, monkeypatch):
    def fit(folder, *more):
        return cmlapp("fit", INPUTS / "clean.csv", "--out", folder / "shop.toml", *more)

    fit(folder := tmp_path / "result")
    snapshots = killed_at_each_move(monkeypatch, folder, lambda: fit(folder, "--overwrite", "--horizon", 7))
    hidden = [killed for killed in snapshots if not (killed / "shop.toml").exists()]
    assert len(hidden) > 4
    for killed in hidden[::2]:
        assert "already exists" in fit(killed).err
        assert content(killed) == content(folder)
    for killed in hidden[1::2]:
        assert Market.load(killed / "shop.toml").horizon == 7
        assert content(killed) == content(folder)


def test_an_agent_that_is_killed_in_its_swap_can_still_be_played(agent, monkeypatch):
    snapshots = killed_at_each_move(monkeypatch, agent, lambda: train(TINY, agent, steps=1, overwrite=True))
    killed = [each for each in snapshots if not (each / "agent.json").exists()][-1]
    assert evaluate(killed, TINY) == evaluate(agent, TINY)


@contextmanager
def simulating(folder):
    """A process that has begun to write a long log."""
    command = [sys.executable, "-m", "cmlapp_experiments", "simulate", "retail", "--episodes", "5e5", "--out", "a.csv"]
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            while not any(path.stat().st_size > 1000 for path in folder.glob(".*.partial")):
                assert process.poll() is None
                time.sleep(0.02)
            yield process
        finally:
            process.terminate()


def test_sigterm_leaves_nothing_behind(tmp_path):
    with simulating(tmp_path) as process:
        pass
    assert process.returncode == -signal.SIGTERM
    assert not list(tmp_path.iterdir())


def test_the_next_writer_removes_a_killed_ones_draft_and_no_other_file(tmp_path):
    for name in (".mine.partial", ".mine.lock"):
        (tmp_path / name).touch()
    with simulating(tmp_path) as process:
        simulate("random", TINY, tmp_path / "b.csv")
        assert len(list(tmp_path.glob(".*.partial"))) == 2
        process.kill()
    simulate("random", TINY, tmp_path / "a.csv")
    assert set(content(tmp_path)) == {"a.csv", "b.csv", ".mine.partial", ".mine.lock"}
