import json
import re
import subprocess
import sys
import threading
import time
import warnings
from multiprocessing.connection import Pipe, wait

import numba
import psutil
import pytest

from brute_force import MARKETS
from cmlapp_agents import evaluate
from cmlapp_experiments.sweeps import cluster as remote
from cmlapp_experiments.sweeps import jobs as sweep_jobs
from cmlapp_experiments.sweeps import local as local_workers
from cmlapp_experiments.sweeps.plan import read_plan
from cmlapp_gym import InputError, InputWarning, Market
from cmlapp_gym.runtime.threads import thread_count

GRID = """
markets = ["tiny.toml", {market = "small", horizon = 10, label = "=short"}]
agents = ["greedy", "random", "no-influence", {algo = "ppo", steps = 4000}]
seeds = [0, 1]
"""
JOBS = 2 * (4 * 2 + 1)
PLAIN = 'markets = ["tiny.toml"]\nagents = ["greedy"]\n'


def write(folder, text):
    (folder / "tiny.toml").write_text((MARKETS / "tiny.toml").read_text())
    (folder / "grid.toml").write_text(text)


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def saved(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("cells/*.json")}


def start_sweep(folder, *more):
    command = [sys.executable, "-m", "cmlapp_experiments", "sweep", "grid.toml", "--out", "out", "--json", *more]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    write(folder, GRID)
    with start_sweep(folder, "--workers", "1") as sweep:
        assert json.load(sweep.stdout)["ran"] == JOBS
    return folder / "out"


def test_the_table_holds_what_evaluate_gives(local):
    rows = json.loads((local / "results.json").read_text())["rows"]
    markets = {"tiny.toml": Market.load(MARKETS / "tiny.toml"), "=short": Market.load("small", horizon=10)}
    assert len(rows) == 16
    for row in rows:
        agent, market = row["agent"], markets[row["market"]]
        if agent == "no-influence":
            agent, market = "optimal", market.replace(influence="none")
        folder = local / "agents" / row["cell"]
        assert row["value"] == evaluate(folder if agent == "ppo" else agent, market, seed=row["seed"]).value
        assert row["share"] == row["value"] / evaluate("optimal", markets[row["market"]]).value
    assert "\n'=short," in (local / "results.csv").read_text()


@pytest.mark.slow
def test_a_killed_sweep_loses_no_job_and_repeats_none(local, cmlapp, tmp_path):
    write(tmp_path, GRID)
    with start_sweep(tmp_path, "--workers", "2") as sweep:
        wait_until(lambda: len(saved(tmp_path / "out")) >= 4)
        workers = psutil.Process(sweep.pid).children()
        sweep.kill()
    wait_until(lambda: not any(map(running, workers)))
    before = saved(tmp_path / "out")
    result = cmlapp("sweep", "grid.toml", "--out", "out", "--json").json
    assert 0 < result["ran"] == JOBS - len(before)
    assert before.items() < saved(tmp_path / "out").items()
    assert (tmp_path / "out" / "results.csv").read_text() == (local / "results.csv").read_text()


def running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_table_though_a_worker_is_killed(local, cmlapp, tmp_path):
    from distributed import Client, LocalCluster

    write(tmp_path, GRID)
    elsewhere = tmp_path / "elsewhere"  # the workers cannot see the sweep's files by their relative names
    elsewhere.mkdir()
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
        ]
        command += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--nthreads", "2"]
        workers = [
            subprocess.Popen([*command, "--name", name], cwd=elsewhere, stderr=subprocess.DEVNULL) for name in "ab"
        ]
        left_at_the_kill = []

        def kill_one():
            wait_until(lambda: len(saved(tmp_path / "out")) >= 3)
            workers[0].kill()
            left_at_the_kill.append(JOBS - len(saved(tmp_path / "out")))

        try:
            client.wait_for_workers(2, timeout=100)
            killer = threading.Thread(target=kill_one, daemon=True)
            killer.start()
            result = cmlapp(
                "sweep", "grid.toml", "--out", "out", "--scheduler", cluster.scheduler_address, "--json"
            ).json
            killer.join()
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert (result["ran"], result["failed"]) == (JOBS, 0)
    assert left_at_the_kill[0] > 0
    assert (tmp_path / "out" / "results.csv").read_text() == (local / "results.csv").read_text()
    assert len(list((tmp_path / "out").glob("agents/*/model.zip"))) == 4


def test_a_local_worker_that_dies_costs_one_job(tmp_path):
    write(tmp_path, PLAIN + "seeds = [0, 1, 2]")
    with start_sweep(tmp_path, "--workers", "1") as sweep:

        def workers():
            return [
                child for child in psutil.Process(sweep.pid).children() if "spawn_main" in " ".join(child.cmdline())
            ]

        wait_until(workers)
        workers()[0].kill()
        result = json.load(sweep.stdout)
    assert (result["ran"], result["failed"], sweep.returncode) == (3, 1, 1)


def test_changes_are_noticed_and_failures_reported(cmlapp, tmp_path):
    def sweep(text):
        (tmp_path / "grid.toml").write_text(text)
        result = cmlapp("sweep", "grid.toml", "--workers", 1, "--json")
        content = json.loads(result.out)
        return result.code, [content[key] for key in ("ran", "reused", "failed", "outdated")], content["rows"]

    write(tmp_path, "")
    assert sweep(PLAIN)[:2] == (0, [2, 0, 0, 0])
    assert sweep("# A comment\n" + PLAIN)[:2] == (0, [0, 2, 0, 0])
    (tmp_path / "tiny.toml").write_text((MARKETS / "tiny.toml").read_text().replace("8.2", "8.3"))
    code, counts, rows = sweep(PLAIN + "[grid]\nhorizon = [8, 1_000_000_000_000]\ninfluence = ['none']")
    assert (code, counts) == (1, [3, 0, 1, 2])
    assert [(row["horizon"], row["error"] is None) for row in rows] == [(8, True), (10**12, False)]
    assert "too many to simulate" in (tmp_path / "grid-results" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN + "seed = [1]", "Did you mean 'seeds'?"),
        (PLAIN + "seeds = [1, 1]", "distinct"),
        (PLAIN + "seeds = 3", "seeds must be a list"),
        (PLAIN + "format = 3", "format 3"),
        (PLAIN + "[grid]\nhorizon = [0]", "horizon is 0"),
        (PLAIN + "[grid]\nhorizon = [3, 3]", "distinct"),
        (PLAIN + f"seeds = {list(range(400))}\n[grid]\nhorizon = {list(range(1, 400))}", "limit is 100,000"),
        (PLAIN.replace('"greedy"', '"gredy"'), "Did you mean 'greedy'?"),
        (PLAIN.replace('"greedy"', '{algo = "sac", action = "ranking"}'), "continuous"),
        (PLAIN.replace('"greedy"', "3"), "expected a table"),
        (PLAIN.replace("tiny", "none"), "none.toml: no such file"),
    ],
    ids=lambda value: value[-25:],
)
def test_bad_sweep_files(text, cause, cmlapp, tmp_path):
    write(tmp_path, text)
    result = cmlapp("sweep", "grid.toml")
    assert result.code == 2
    assert re.search(f"grid.toml.*{re.escape(cause)}", result.err)
    assert not (tmp_path / "grid-results").exists()


def edit_saved(folder, method, **changes):
    for path in folder.glob("cells/*.json"):
        if (content := json.loads(path.read_text()))["method"] == method:
            path.write_text(json.dumps(content | changes))


@pytest.mark.slow
def test_the_report_gives_the_versions_that_computed_the_jobs(cmlapp, tmp_path):
    write(tmp_path, PLAIN)
    now = cmlapp("sweep", "grid.toml", "--json").json["versions"]
    edit_saved(tmp_path / "grid-results", "exact", versions=now | {"numba": "0.1"})
    assert cmlapp("sweep", "grid.toml", "--json").json["versions"] == now | {"numba": f"0.1 and {now['numba']}"}
    assert "numba 0.1 and" in (tmp_path / "grid-results" / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_bound_that_stood_in_for_the_optimum_is_not_kept(cmlapp, tmp_path):
    write(tmp_path, PLAIN)
    rows = cmlapp("sweep", "grid.toml", "--json").json["rows"]
    edit_saved(tmp_path / "grid-results", "optimum", value=25.0)
    for path in (tmp_path / "grid-results").glob("cells/*.json"):
        path.write_text(path.read_text().replace('"optimum"', '"bound"'))
    again = cmlapp("sweep", "grid.toml", "--json").json
    assert (again["ran"], again["rows"]) == (1, rows)


def test_more_workers_than_windows_can_wait_for(monkeypatch):
    def windows_wait(pipes, timeout):
        assert len(pipes) <= 63
        return wait(pipes, timeout)

    monkeypatch.setattr(local_workers, "wait", windows_wait)
    pipes = [Pipe() for _ in range(130)]
    pipes[-1][1].send("done")
    assert local_workers._answered([ours for ours, _ in pipes]) == [pipes[-1][0]]


@pytest.mark.slow
def test_a_cluster_says_what_it_lacks(tmp_path, monkeypatch):
    from distributed import LocalCluster

    write(tmp_path, PLAIN)
    jobs = [entry.job for entry in read_plan(tmp_path / "grid.toml")]
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty:
        with warnings.catch_warnings(), pytest.raises(InputWarning, match="has no workers"):
            warnings.simplefilter("error", InputWarning)
            next(remote.run_on_cluster(jobs, empty.scheduler_address))
        monkeypatch.setattr(remote, "find_spec", {}.get)
        with pytest.raises(InputError, match="needs cmlapp-gym installed"):
            next(remote.run_on_cluster(jobs, empty.scheduler_address))


@pytest.mark.slow
def test_each_seed_of_a_drawn_market_has_the_reference_of_its_own_draws(cmlapp, tmp_path):
    (tmp_path / "draws.toml").write_text(
        'markets = [{market = "catalogues", horizon = 1}]\nagents = ["greedy"]\nseeds = [0, 1]\n'
        "episodes = 5\n[grid]\nstock = [0, 3]"
    )
    rows = cmlapp("sweep", "draws.toml", "--workers", 1, "--json").json["rows"]
    assert [row["share"] for row in rows] == [None, None, pytest.approx(1), pytest.approx(1)]
    assert rows[2]["reference"] != rows[3]["reference"]


def test_a_grid_may_hold_inf(cmlapp, tmp_path):
    market = '{ market = "small", horizon = 3 }'
    (tmp_path / "grid.toml").write_text(f'markets = [{market}]\nagents = ["greedy"]\n[grid]\nstock = [2, inf]')
    rows = cmlapp("sweep", "grid.toml", "--workers", 1, "--json").json["rows"]
    assert [row["stock"] for row in rows] == [2, "inf"]
    assert rows[1]["value"] == evaluate("greedy", Market.load("small", horizon=3)).value


@pytest.mark.parametrize(("workers", "threads_each", "expected"), [(4, 1, 1), (2, 8, 4), (1, 3, 3)])
def test_the_workers_of_a_cluster_share_their_machines_cores(workers, threads_each, expected, tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.delenv("CMLAPP_THREADS", raising=False)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 8)
    monkeypatch.setattr(sweep_jobs, "_measure", lambda *_: (thread_count(), 0.0, "threads"))
    write(tmp_path, PLAIN + "seeds = [0, 1, 2]")
    jobs = [entry.job for entry in read_plan(tmp_path / "grid.toml")]
    local = {"processes": False, "host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, threads_per_worker=threads_each, **local) as cluster:
        outcomes = [outcome for _, outcome in remote.run_on_cluster(jobs, cluster.scheduler_address)]
    assert [outcome.result["value"] for outcome in outcomes] == [expected] * 3
    assert thread_count() == 8
