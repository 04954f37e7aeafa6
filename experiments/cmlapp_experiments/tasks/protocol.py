"""Score a set of training runs on the tasks, as the protocol in docs/tasks.md asks."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cmlapp_experiments.tasks.scoring import Score, score
from cmlapp_gym import InputError, InputWarning, checks
from cmlapp_gym.errors import brief
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.tasks import SEEDS, TASKS, task_id

FIRST_ELEVEN = tuple(TASKS)[:11]  # those with logit customers. A mean over them is a result of the protocol too
_RESAMPLES = 10_000


class Estimate(NamedTuple):
    value: float
    low: float  # of its 95% bootstrap interval
    high: float


@dataclass(frozen=True)
class Scores:
    """A set of runs on several tasks."""

    iqm: float  # the interquartile mean of all the runs' shares: the number to report
    low: float  # of its 95% bootstrap interval
    high: float
    shares: dict[str, tuple[float, ...]]  # by task, of each run
    failures: dict[tuple[str, int], str] = field(default_factory=dict)  # of ``benchmark``: the error, by task and seed


def score_runs(runs: Mapping[str, Iterable[Any]], *, progress: bool = False) -> Scores:
    """Score each task's runs, and sum them up. A run is an agent as for ``score``, its ``Score``, or its share.

    The interval draws each task's runs anew, as Agarwal and others advise in "Deep Reinforcement Learning at the Edge
    of the Statistical Precipice". Every task needs as many runs, so that all weigh the same.
    """
    if not (isinstance(runs, Mapping) and runs and all(isinstance(each, list | tuple) for each in runs.values())):
        raise InputError(f"runs must be a dict with a list of runs for each task's id, not {brief(runs)}")
    listed = {task_id(task): list(each) for task, each in runs.items()}
    counts = sorted(set(map(len, listed.values())))
    if len(counts) > 1 or counts[0] < 2 or len(listed) < len(runs):
        raise InputError(f"each task must come once, and with the same number of runs, at least 2. They have {counts}.")
    if counts[0] < SEEDS or listed.keys() not in (set(TASKS), set(FIRST_ELEVEN)):
        given = f"{counts[0]} runs on {len(listed)} of the {len(TASKS)} tasks, and the protocol has {SEEDS} on all"
        caution = f"these are {given}, or on the first eleven. So the result does not compare with others'."
        warnings.warn(caution, InputWarning, 2)
    shares = {task: tuple(_share(run, task, progress) for run in each) for task, each in listed.items()}
    return Scores(*summed_up(np.array([shares[task] for task in sorted(shares)])), shares)


def summed_up(shares: Floats) -> Estimate:
    """The interquartile mean of a table with a row for each task."""
    from scipy.stats import trim_mean  # slow to import

    again = trim_mean(resampled(shares, _RESAMPLES, seed=0).reshape(_RESAMPLES, -1), 0.25, axis=1)
    return Estimate(float(trim_mean(shares, 0.25, axis=None)), *np.quantile(again, [0.025, 0.975]).tolist())


def resampled(shares: Floats, times: int, seed: int) -> Floats:
    """Such tables, each with every task's runs drawn anew."""
    picks = np.random.default_rng(seed).integers(shares.shape[1], size=(times, *shares.shape))
    return np.take_along_axis(shares[None], picks, axis=2)


def _share(run: Any, task: str, progress: bool) -> float:
    if isinstance(run, Real):
        return checks.number(f"a share on {task}", run, checks.Range(-10, 2))
    if isinstance(run, Score) and run.task != task:
        raise InputError(f"a score on {run.task} is among the runs of {task}")
    if isinstance(run, Score) and run.customers:
        raise InputError(f"a score with the customers {run.customers} is among the runs of {task}, which has others")
    return (run if isinstance(run, Score) else score(run, task, progress=progress)).share
