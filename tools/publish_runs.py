"""Measure the published rows: `python tools/publish_runs.py OUT [BASELINE…] [TASK…]`. It takes hours, and resumes.

If baselines or tasks are named, the shares of the others stay as they are. After a change to one, give a new folder.
The baseline `ppo-jax` needs the extra `jax`, and the others the extra `train`.
"""

import json
import sys
from collections.abc import Collection
from pathlib import Path

from cmlapp_agents.installation import versions
from cmlapp_experiments import benchmark
from cmlapp_experiments.benchmarking.baselines import BASELINES, Baseline
from cmlapp_experiments.benchmarking.published import FILE, FORMAT, Runs, published
from cmlapp_gym.market.tasks import SEEDS, STEPS, TASKS
from cmlapp_gym.storage.paths import write_text

IN_JAX, RECIPE = "ppo-jax", Path(__file__).parents[1] / "examples" / "ppo_jax.py"
PUBLISHED = BASELINES | {
    IN_JAX: Baseline("PPO in JAX", f"{RECIPE}:train", tuple(TASKS), "train() of examples/ppo_jax.py, as it is.")
}


def publish(name: str, out: Path, only: Collection[str]) -> None:
    title, train, its_tasks, settings, keeps_the_protocol = PUBLISHED[name]
    if not (tasks := [task for task in its_tasks if task in only]):
        return
    scores = benchmark(train, tasks=tasks, out=out / name, progress=True)
    if scores.failures:
        raise SystemExit(f"{name} failed: {scores.failures}")
    shares = published()[name].shares if name in published() else {}
    shares |= {task: [round(share, 6) for share in each] for task, each in scores.shares.items()}
    runs = Runs(title, shares, STEPS, list(range(SEEDS)), settings, versions(trained=True), keeps_the_protocol)
    known = published() | {name: runs}
    agents = {each: known[each]._asdict() for each in PUBLISHED if each in known}
    write_text(FILE, json.dumps({"format": FORMAT, "agents": agents}, indent=1, ensure_ascii=False) + "\n")


if __name__ == "__main__":
    out, *names = sys.argv[1:]
    for baseline in [name for name in names if name not in TASKS] or PUBLISHED:
        publish(baseline, Path(out), TASKS.keys() & names or TASKS)
