"""PPO on every task over several seeds, beside fixed, greedy and our best built-in agent."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cmlapp_agents.agent_folder import open_folder
from cmlapp_agents.episodes.estimates import estimate
from cmlapp_agents.installation import require_train_extra
from cmlapp_agents.training.train import DEFAULT_STEPS
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Chart, Records, Report, Section, TextTable
from cmlapp_experiments.report.figures import gap_text, half_width, interval, percent, versions_text
from cmlapp_experiments.studies import Settings, run_as_script
from cmlapp_experiments.sweeps.jobs import REFERENCE, Jobs, Player
from cmlapp_experiments.sweeps.page import sweep_report
from cmlapp_experiments.sweeps.plan import Entry
from cmlapp_experiments.sweeps.sweep import AGENTS, run_sweep
from cmlapp_experiments.tasks.scoring import baselines
from cmlapp_gym import Market
from cmlapp_gym.envs.tasks import TASKS
from cmlapp_gym.kernels.arrays import Floats

TITLE = "The benchmark"
# Tasks, seeds and steps.
FULL = tuple(TASKS), 5, DEFAULT_STEPS
QUICK = ("CMLAPP-React-v0", "CMLAPP-Explore-v0"), 2, 8000


def run(settings: Settings) -> Report:
    require_train_extra()
    tasks, seeds, steps = QUICK if settings.quick else FULL
    entries = [entry for task in tasks for entry in _entries(task, range(settings.seed, settings.seed + seeds), steps)]
    swept = run_sweep(entries, settings.out, settings.workers, settings.scheduler, settings.progress)
    if swept.failed:
        return sweep_report(TITLE, entries, swept)

    by_task = {task: [row for row in swept.rows if row["market"] == task] for task in tasks}
    means = [_mean(task, rows) for task, rows in by_task.items()]
    ahead = sum(mean["share"] - mean["half_width"] > mean["fixed"] for mean in means)
    finding = (
        f"PPO earns {percent(np.mean([mean['share'] for mean in means]))} of the reference on average, against "
        f"{percent(np.mean([mean['fixed'] for mean in means]))} for fixed. "
        f"It clearly beats fixed on {ahead} of {len(tasks)} tasks."
    )
    curves = [_curve(settings, mean, by_task[mean["task"]]) for mean in means]
    text = (
        f"Shares of each task's reference. PPO has its defaults and {steps:,} steps; ± is a 95% interval across "
        f"{seeds} seeds. Our best is the planner, or the learner where anything is hidden."
    )
    sections = [
        Section("All tasks", text, _table(means), [_overview(means)]),
        Section(
            "Learning curves",
            "On validation episodes, scaled to each kept checkpoint's score, with 95% intervals.",
            charts=curves,
        ),
        Section("To repeat this", f"Seeds from {settings.seed}. Versions: {versions_text(swept.versions)}."),
    ]
    return Report(TITLE, finding, sections, {"rows": swept.rows, "tasks": means, "versions": swept.versions})


def _entries(task: str, seeds: range, steps: int) -> Iterator[Entry]:
    market = Market.load(TASKS[task].market)
    jobs, best = Jobs(market), "learner" if market.family.hides else "planner"
    reference = jobs.new(Player(REFERENCE, task=task))
    yield Entry(task, {}, best, jobs.new(Player(best, task=task)), reference)
    for seed in seeds:
        yield Entry(
            task, {}, "ppo", jobs.new(Player(training={"algo": "ppo", "steps": steps}, task=task), seed), reference
        )


def _mean(task: str, rows: Records) -> dict[str, Any]:
    shipped = baselines()[task]
    best, *trained = rows
    shares = estimate(np.array([row["share"] for row in trained]))
    fixed = shipped.fixed / shipped.reference
    return {
        "task": task,
        "share": shares.value,
        "half_width": half_width(shares.stderr, len(trained)),
        "gap_closed": (shares.value - fixed) / (1 - fixed),
        "best": best["share"],
        "fixed": fixed,
        "greedy": shipped.greedy / shipped.reference,
    }


def _short(task: str) -> str:
    return task.split("-")[1]


def _table(means: Records) -> TextTable:
    rows = [
        (
            _short(mean["task"]),
            *(percent(mean[key]) for key in ("greedy", "fixed", "best")),
            interval(100 * mean["share"], max(100 * mean["half_width"], 0.01)) + "%",
            gap_text(mean["gap_closed"]),
        )
        for mean in means
    ]
    return TextTable(("Task", "Greedy", "Fixed", "Our best", "PPO", "Gap closed"), rows)


def _overview(means: Records) -> Chart:
    keys = {"PPO": "share", "our best": "best", "fixed": "fixed", "greedy": "greedy"}
    series = {name: [100 * mean[key] for mean in means] for name, key in keys.items()}
    rows = [_short(mean["task"]) for mean in means]
    errors = [100 * mean["half_width"] for mean in means]
    return charts.dots("tasks", "All tasks", "Percent of the reference", rows, series, errors)


def _curve(settings: Settings, mean: Any, rows: Sequence[Any]) -> Chart:
    records = [open_folder(settings.out / AGENTS / row["cell"])[0] for row in rows[1:]]
    curves: Floats = 100 * np.array(
        [
            [point["value"] * row["share"] / record.best["value"] for point in record.curve]
            for row, record in zip(rows[1:], records, strict=True)
        ]
    )
    steps, name = [point["step"] for point in records[0].curve], _short(mean["task"])
    errors = [half_width(estimate(shares).stderr, len(shares)) for shares in curves.T]
    marks = {"the reference": 100, "fixed": 100 * mean["fixed"], "greedy": 100 * mean["greedy"]}
    labels = ("Training steps", "Percent of the reference")
    return charts.lines(
        f"learning-{name.lower()}", name, labels, {"PPO": (steps[1:], curves.mean(axis=0)[1:])}, marks, errors[1:]
    )


if __name__ == "__main__":
    run_as_script("benchmark")
