"""Score a set of training runs on the tasks, as the protocol in docs/tasks.md asks."""

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cmlapp_agents.evaluation.reference import baselines
from cmlapp_agents.installation import versions
from cmlapp_experiments.benchmarking.aggregates import summed_up
from cmlapp_experiments.benchmarking.page import History, benchmark_report
from cmlapp_experiments.report.content import Report
from cmlapp_experiments.report.writing import write_report
from cmlapp_experiments.tasks.scoring import Score, score
from cmlapp_gym import InputError, InputWarning, checks
from cmlapp_gym.errors import brief
from cmlapp_gym.market.tasks import FIRST_ELEVEN, LARGE, SEEDS, THIRTEEN, task_id


@dataclass(frozen=True)
class Scores:
    """A set of runs on several tasks."""

    iqm: float  # the interquartile mean of all the runs' shares: the number to report
    low: float  # of its bootstrap interval. That is nominally 95%, and with five seeds covers just under 90%
    high: float
    shares: dict[str, tuple[float, ...]]  # by task, of each run
    failures: dict[tuple[str, int], str] = field(default_factory=dict)  # of ``benchmark``: the error, by task and seed
    reused: int = field(default=0, compare=False)  # of ``benchmark``: the saved runs that were taken, and not run again
    reference_kinds: dict[str, str] = field(default_factory=dict, compare=False)  # by task, as in ``Score``
    _history: History | None = field(default=None, compare=False, repr=False)

    def save(self, out: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the report that sets these runs beside the published ones into this folder. Return its page."""
        return write_report(report_of(self), Path(out), overwrite)


def report_of(scores: Scores) -> Report:
    rows = [
        {"market": task, "run": run, "share": share, "error": None}
        for task, shares in scores.shares.items()
        for run, share in enumerate(shares)
    ]
    history = scores._history or History(rows, versions())  # noqa: SLF001
    return benchmark_report(scores.shares, scores.reference_kinds, history, scores.reused)


def score_runs(runs: Mapping[str, Iterable[Any]], *, progress: bool = False) -> Scores:
    """Score each task's runs, and sum them up. A run is an agent as for ``score``, its ``Score``, or its share.

    The interval draws each task's runs anew, as Agarwal and others advise in "Deep Reinforcement Learning at the Edge
    of the Statistical Precipice". Every task needs as many runs, so that all weigh the same.
    """
    if not (isinstance(runs, Mapping) and runs and all(map(_is_a_list, runs.values()))):
        raise InputError(f"runs must be a dict with a list of runs for each task's id, not {brief(runs)}")
    listed = {task_id(task): list(each) for task, each in runs.items()}
    counts = sorted(set(map(len, listed.values())))
    if len(counts) > 1 or counts[0] < 2 or len(listed) < len(runs):
        raise InputError(f"each task must come once, and with the same number of runs, at least 2. They have {counts}.")
    warn_if_not_the_protocol(listed, counts[0])
    shares = {task: [_share(run, task, progress) for run in each] for task, each in listed.items()}
    return scores_of(shares, {task: baselines()[task].kind for task in shares})


def scores_of(shares: Mapping[str, Sequence[float]], reference_kinds: dict[str, str]) -> Scores:
    mean = summed_up(np.array([shares[task] for task in sorted(shares)]))
    return Scores(*mean, {task: tuple(each) for task, each in shares.items()}, reference_kinds=reference_kinds)


def warn_if_not_the_protocol(tasks: Collection[str], runs: int) -> None:
    if runs < SEEDS or set(tasks) not in map(set, (THIRTEEN, FIRST_ELEVEN, LARGE)):
        among = f" of the {len(THIRTEEN)}" if set(tasks) <= set(THIRTEEN) else ""
        given = f"{runs} runs on {len(tasks)}{among} tasks, and the protocol has {SEEDS} on the first thirteen"
        caution = f"these are {given}, the first eleven or the large ones. So the result does not compare with others'."
        warnings.warn(caution, InputWarning, 3)


def _is_a_list(runs: Any) -> bool:
    return isinstance(runs, list | tuple) or getattr(runs, "ndim", None) == 1


def _share(run: Any, task: str, progress: bool) -> float:
    if isinstance(run, Real) or getattr(run, "ndim", None) == 0:
        return checks.number(f"a share on {task}", np.asarray(run).item(), checks.Range(-10, 2))
    if isinstance(run, Score) and run.task != task:
        raise InputError(f"a score on {run.task} is among the runs of {task}")
    if isinstance(run, Score) and run.customers:
        raise InputError(f"a score with the customers {run.customers} is among the runs of {task}, which has others")
    return (run if isinstance(run, Score) else score(run, task, progress=progress)).share
