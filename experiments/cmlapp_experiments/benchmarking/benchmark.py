"""Run a training function over the tasks and seeds, and score what it returns."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from itertools import islice
from numbers import Real
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from cmlapp_agents.policies.function import name_of
from cmlapp_agents.policies.loading import import_function
from cmlapp_experiments.benchmarking.page import History, reuse_text
from cmlapp_experiments.benchmarking.scores import Scores, scores_of, warn_if_not_the_protocol
from cmlapp_experiments.report.writing import DATA
from cmlapp_experiments.report.writing import FORMAT as REPORT_FORMAT
from cmlapp_experiments.sweeps.jobs import REFERENCE, REFERENCE_TO_SCORE, Jobs, Player
from cmlapp_experiments.sweeps.plan import MOST_JOBS, Entry
from cmlapp_experiments.sweeps.sweep import read_job, run_sweep, saved_jobs
from cmlapp_experiments.tasks.scoring import label_of, to_score
from cmlapp_experiments.users_code.sending import SentFunction, send
from cmlapp_gym import InputError, InputWarning, Market, checks
from cmlapp_gym.errors import brief
from cmlapp_gym.market.problem import Problem
from cmlapp_gym.market.tasks import LARGE, SEEDS, STEPS, THIRTEEN
from cmlapp_gym.storage.paths import naming_damage, read_json

_MOST_SEEDS = MOST_JOBS // 100
_UNCHECKED = (
    "The saved runs are from an earlier version, which did not record the code that they used. They are taken "
    "unchecked. If your code has changed since, run them again with resume=False (--no-resume)."
)


class OwnMarket(NamedTuple):
    """A user's, as it goes along with their function."""

    market: Market
    customers: list[Any]  # its functions, so that their modules are sent too


def benchmark(
    train: Callable[[Any, int, int], Any] | str,
    *,
    tasks: Iterable[Any] | Market | str | None = None,
    seeds: int | Iterable[int] = SEEDS,
    steps: int = STEPS,
    out: str | PathLike[str] | None = None,
    resume: bool = True,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Scores:
    """The protocol in one call: run ``train(task, seed, steps)`` on each task and seed, and score each policy.

    A run that fails stops no other. It counts as a share of 0, with a warning, and is listed in ``failures``.

    Args:
        train: returns a policy as for ``score``. Each run has a new process, with one thread, and with the global
            random generators seeded. Your modules go with it, as they are now. ``"module:name"`` loads one.
        tasks: ids, or "large" for the six large ones; by default the first thirteen. For a market of yours, ``train``
            gets the ``Market``. Its reference is as for ``score``, and is found once and kept with the runs.
        seeds: how many, from 0; or a list of them. An interval needs at least two.
        out: a folder that keeps each finished run, and gets a report beside the published rows. The same call then
            does only what is missing.
        resume: takes a saved run if the function, and each module of yours that the run imported, are unchanged. Data
            files and installed packages are not checked. False runs everything again.
        overwrite: lets the report replace the finished one of another function or budget.
        workers: local processes; by default one a core.
        scheduler: the address of a Dask scheduler to run on instead.
    """
    problems, seeds, steps = _checked_tasks(tasks), _checked_seeds(seeds), checks.whole("steps", steps, 1, 10**12)
    train = _checked_function(train)
    own = {
        task: OwnMarket(market, [each.function for each in market.customer_functions])
        for task, (market, its_id, *_) in problems.items()
        if not its_id
    }
    name, function = name_of(getattr(train, "func", train)), send(train, along=own)
    old_label = None if out is None or overwrite else _keep_other_results(Path(out), name, function, steps)
    label = old_label if old_label and resume else function.fingerprint

    entries = []
    for task, (market, its_id, *_) in problems.items():
        jobs = Jobs(market)
        player = Player(training={"function": label, "steps": steps}, task=its_id, function=function, own_market=task)
        reference = jobs.new(Player(REFERENCE if its_id else REFERENCE_TO_SCORE, task=its_id))
        # A run must not import the customers' modules before it has them as they were sent.
        runs = (jobs.new(player, seed)._replace(market=market.believed) for seed in seeds)
        entries += [Entry(task, {}, name, run, reference) for run in runs]
    with TemporaryDirectory() if out is None else nullcontext(out) as folder:
        swept = run_sweep(entries, Path(folder), workers, scheduler, progress, overwrite, resume)

    failures = {(row["market"], row["seed"]): row["error"] for row in swept.rows if row["error"]}
    cautions = [*swept.warnings, *filter(None, [_failure_text(failures, len(entries))])]
    if label == old_label and swept.reused_runs:
        cautions.append(_UNCHECKED)
    if len(failures) == len(entries):
        raise InputError(f"all {len(entries)} runs failed. {_first_of(failures)}")
    shares = defaultdict(list)
    for row in swept.rows:
        shares[row["market"]].append(0.0 if row["error"] else row["share"])
    for caution in cautions:
        warnings.warn(caution, InputWarning, 2)
    history = History(swept.rows, swept.versions, name, label, steps, seeds, cautions)
    if len(own) < len(problems):
        warn_if_not_the_protocol(shares, len(seeds))
    kinds = {row["market"]: row["share_of"] for row in swept.rows}
    scores = replace(scores_of(shares, kinds), failures=failures, reused=swept.reused_runs, _history=history)
    if reuse := reuse_text(scores.reused, history):
        logging.getLogger(__name__).warning(reuse)
    if out is not None:
        scores.save(out, overwrite=True)
    return scores


def _checked_function(train: Any) -> Callable[..., Any]:
    train = import_function(train) if isinstance(train, str) else train
    if not checks.takes(train, 3):
        raise InputError(f"train must be a function of (task, seed, steps), and {brief(train)} is not")
    return train


def _checked_tasks(tasks: Any) -> dict[str, Problem]:
    """By their labels."""
    if tasks is None or (isinstance(tasks, str) and tasks == "large"):
        given = list[Any](LARGE if tasks else THIRTEEN)
    else:
        given = list(tasks) if isinstance(tasks, Iterable) and not isinstance(tasks, str | Mapping) else [tasks]
    problems = {label_of(task, f"market {number}"): to_score(task) for number, task in enumerate(given, 1)}
    if not given or len(set(problems.values())) < len(given):
        raise InputError(f"tasks must name at least one task, and none twice; not {brief(tasks)}")
    return problems


def _checked_seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, Real | str) or not isinstance(seeds, Iterable):
        return list(range(checks.whole("the number of seeds", seeds, 2, _MOST_SEEDS)))
    listed = [checks.whole("a seed", seed, 0, 2**32 - 1) for seed in islice(seeds, _MOST_SEEDS + 1)]
    if not 2 <= len(set(listed)) == len(listed) <= _MOST_SEEDS:
        raise InputError(f"seeds must list from 2 to {_MOST_SEEDS:,} different ones, not {brief(seeds)}")
    return listed


def _keep_other_results(folder: Path, name: str, function: SentFunction, steps: int) -> str | None:
    """Refuse to replace the report of another function or budget. One with failures is unfinished, and may go.

    If its runs did not record what they used, only the function's name can be compared. Their label is then returned.
    """
    if not (folder / DATA).exists():
        return None
    earlier, saved = read_json(folder / DATA, REPORT_FORMAT), saved_jobs(folder)
    with naming_damage(folder / DATA, "a report"):
        rows = earlier["rows"] if earlier.get("function") else []
        runs = [read_job(saved[row["cell"]]) for row in rows if row["cell"] in saved]
        names = {row["agent"] for row in rows}
    checked = [function.is_what_ran(run["used"]) for run in runs if "used" in run]
    is_unchecked = len(checked) < len(runs)
    is_this_one = names == {name} if is_unchecked else earlier.get("function") == function.fingerprint
    if is_this_one and all(checked) and earlier.get("steps") == steps:
        return earlier["function"] if is_unchecked else None
    if not (rows and earlier.get("failed")):
        raise InputError(
            f"{folder} holds the results of another budget or training function, or of this one before it "
            "changed. Give another folder, or replace its report with overwrite=True (--overwrite)."
        )
    return None


def _failure_text(failures: dict[tuple[str, int], str], runs: int) -> str | None:
    if not failures:
        return None
    return f"{len(failures)} of {runs} runs failed, and each counts as a share of 0. {_first_of(failures)}"


def _first_of(failures: dict[tuple[str, int], str]) -> str:
    (task, seed), error = next(iter(failures.items()))
    return f"The first was seed {seed} on {task}: {error}"
