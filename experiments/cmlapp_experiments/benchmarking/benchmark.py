"""Run a training function over the tasks and seeds, and score what it returns."""

import inspect
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import islice
from numbers import Real
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cmlapp_agents.policies.function import name_of
from cmlapp_agents.policies.loading import import_function
from cmlapp_experiments.benchmarking.page import benchmark_report
from cmlapp_experiments.benchmarking.published import Runs
from cmlapp_experiments.benchmarking.runs import entries_of
from cmlapp_experiments.report.content import Report
from cmlapp_experiments.report.writing import DATA, write_report
from cmlapp_experiments.report.writing import FORMAT as REPORT_FORMAT
from cmlapp_experiments.sweeps.plan import MOST_JOBS
from cmlapp_experiments.sweeps.sent_function import send
from cmlapp_experiments.sweeps.sweep import run_sweep
from cmlapp_experiments.tasks.protocol import Scores, score_runs
from cmlapp_gym import InputError, InputWarning, checks
from cmlapp_gym.errors import brief
from cmlapp_gym.market.tasks import SEEDS, STEPS, TASKS, task_id
from cmlapp_gym.storage.paths import read_json

_MOST_SEEDS = MOST_JOBS // 100


def benchmark(
    train: Callable[[str, int, int], Any] | str,
    *,
    tasks: Iterable[str] | None = None,
    seeds: int | Iterable[int] = SEEDS,
    steps: int = STEPS,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Scores:
    """The protocol in one call: run ``train(task, seed, steps)`` on each task and seed, and score each policy.

    A run that fails stops no other. It counts as a share of 0, with a warning, and is listed in ``failures``.

    Args:
        train: returns a policy as for ``score``. It runs in other processes, on one thread each, and is sent there
            with the code and data of yours that it refers to. ``"module:name"`` loads one.
        tasks: ids; by default all.
        seeds: how many, from 0; or a list of them. An interval needs at least two.
        out: a folder that keeps each finished run, and gets a report beside the published rows. The same call then
            does only what is missing. Runs are reused only if the function and its data are unchanged.
        overwrite: lets the report replace the finished one of another function or budget.
        workers: local processes; by default one a core.
        scheduler: the address of a Dask scheduler to run on instead.
    """
    return run_benchmark(train, tasks, seeds, steps, out, overwrite, workers, scheduler, progress)[0]


def run_benchmark(
    train: Any,
    tasks: Any,
    seeds: Any,
    steps: Any,
    out: str | PathLike[str] | None,
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
) -> tuple[Scores, Report]:
    tasks, seeds, steps = _checked_tasks(tasks), _checked_seeds(seeds), checks.whole("steps", steps, 1, 10**12)
    train = _checked_function(train)
    name, function = name_of(getattr(train, "func", train)), send(train)
    if out is not None and not overwrite:
        _keep_other_results(Path(out), function.fingerprint, steps)
    with TemporaryDirectory() if out is None else nullcontext(out) as folder:
        entries = list(entries_of(name, function, tasks, seeds, steps))
        swept = run_sweep(entries, Path(folder), workers, scheduler, progress, overwrite)

    failures = {(row["market"], row["seed"]): row["error"] for row in swept.rows if row["error"]}
    cautions = [*swept.warnings, *filter(None, [_failure_text(failures, len(entries))])]
    if len(failures) == len(entries):
        raise InputError(f"all {len(entries)} runs failed. {_first_of(failures)}")
    shares = defaultdict(list)
    for row in swept.rows:
        shares[row["market"]].append(0.0 if row["error"] else row["share"])
    for caution in cautions:
        warnings.warn(caution, InputWarning, 3)
    scores = replace(score_runs(shares), failures=failures)

    runs = Runs(name, dict(shares), steps, seeds, "", swept.versions)
    report = benchmark_report(runs, swept.rows, function.fingerprint, cautions)
    if out is not None:
        write_report(report, Path(out), overwrite=True)
    return scores, report


def _checked_function(train: Any) -> Callable[..., Any]:
    train = import_function(train) if isinstance(train, str) else train
    try:
        with suppress(ValueError):  # it does not say
            inspect.signature(train).bind("task", 0, 0)
    except TypeError:
        raise InputError(f"train must be a function of (task, seed, steps), and {brief(train)} is not") from None
    return train


def _checked_tasks(tasks: Any) -> list[str]:
    given = TASKS if tasks is None else tasks
    names = list(map(task_id, given if isinstance(given, Iterable) and not isinstance(given, str) else [given]))
    if not names or len(set(names)) < len(names):
        raise InputError(f"tasks must name at least one task, and none twice; not {brief(tasks)}")
    return names


def _checked_seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, Real | str) or not isinstance(seeds, Iterable):
        return list(range(checks.whole("the number of seeds", seeds, 2, _MOST_SEEDS)))
    listed = [checks.whole("a seed", seed, 0, 2**32 - 1) for seed in islice(seeds, _MOST_SEEDS + 1)]
    if not 2 <= len(set(listed)) == len(listed) <= _MOST_SEEDS:
        raise InputError(f"seeds must list from 2 to {_MOST_SEEDS:,} different ones, not {brief(seeds)}")
    return listed


def _keep_other_results(folder: Path, fingerprint: str, steps: int) -> None:
    """One with failures is unfinished, so the mended function may replace it."""
    if (folder / DATA).exists():
        earlier = read_json(folder / DATA, REPORT_FORMAT)
        is_unfinished = "function" in earlier and earlier.get("failed")
        if (earlier.get("function"), earlier.get("steps")) != (fingerprint, steps) and not is_unfinished:
            raise InputError(
                f"{folder} holds the results of another budget or training function, or of this one before it "
                "changed. Give another folder, or replace its report with overwrite=True (--overwrite)."
            )


def _failure_text(failures: dict[tuple[str, int], str], runs: int) -> str | None:
    if not failures:
        return None
    return f"{len(failures)} of {runs} runs failed, and each counts as a share of 0. {_first_of(failures)}"


def _first_of(failures: dict[tuple[str, int], str]) -> str:
    (task, seed), error = next(iter(failures.items()))
    return f"The first was seed {seed} on {task}: {error}"
