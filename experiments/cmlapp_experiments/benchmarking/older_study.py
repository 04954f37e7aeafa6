"""Format 4's study of the benchmark kept the runs of all baselines in one folder, and under other keys."""

import hashlib
from collections.abc import Iterable
from itertools import product
from pathlib import Path

from cmlapp_experiments.benchmarking.baselines import BASELINES, WITH_THE_MODEL
from cmlapp_experiments.sweeps.jobs import Jobs, Outcome, Player
from cmlapp_experiments.sweeps.sweep import AGENTS, read_job, save_job, saved_jobs
from cmlapp_experiments.users_code.sending import send
from cmlapp_gym.market.problem import market_of


def take_over_runs(out: Path, name: str, tasks: Iterable[str], seeds: Iterable[int], steps: int) -> None:
    """Copy those of one baseline to ``out / name``, where ``benchmark`` finds them. The originals stay."""
    older, taken, train = saved_jobs(out), saved_jobs(out / name), BASELINES[name].train
    # Training with the model had other networks and settings then, so those runs are not this baseline's.
    if not older or name == WITH_THE_MODEL or isinstance(train, str):
        return
    named = ["function", repr(train.__module__), repr(train.__qualname__), "list"]
    labels = hashlib.sha256("\0".join(named).encode()).hexdigest()[:20], send(train).fingerprint
    for task, seed in product(tasks, seeds):
        jobs = Jobs(market_of(task))
        players = (Player(training={"function": label, "steps": steps}, task=task) for label in labels)
        then, now = (jobs.new(player, seed) for player in players)
        if then.key in older and now.key not in taken:
            files = {file.name: file.read_bytes() for file in (out / AGENTS / then.key).glob("*")}
            save_job(out / name, now, Outcome(read_job(older[then.key]), files))
