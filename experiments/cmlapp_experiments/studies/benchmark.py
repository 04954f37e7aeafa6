"""The reference table: ``benchmark`` of each published baseline on its tasks, each into a folder of its name."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from cmlapp_agents.agent_folder import open_folder
from cmlapp_agents.evaluation.reference import baselines
from cmlapp_experiments.benchmarking import page
from cmlapp_experiments.benchmarking.baselines import BASELINES, OURS, PLAIN
from cmlapp_experiments.benchmarking.benchmark import benchmark
from cmlapp_experiments.benchmarking.older_study import take_over_runs
from cmlapp_experiments.benchmarking.published import Runs
from cmlapp_experiments.benchmarking.scores import report_of
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Chart, Records, Report, Section
from cmlapp_experiments.studies import Settings, run_as_script
from cmlapp_experiments.sweeps.jobs import REFERENCE, Jobs, Player
from cmlapp_experiments.sweeps.page import sweep_report
from cmlapp_experiments.sweeps.plan import Entry
from cmlapp_experiments.sweeps.sweep import AGENTS, run_sweep
from cmlapp_experiments.tasks.rivals import rivals
from cmlapp_gym.market.problem import market_of
from cmlapp_gym.market.tasks import SEEDS, STEPS, THIRTEEN
from cmlapp_gym.runtime.extras import require_extra

TITLE = "The benchmark"
# Tasks, seeds and steps.
FULL = THIRTEEN, SEEDS, STEPS
QUICK = ("CMLAPP-React-v0", "CMLAPP-Explore-v0"), 2, 2000


def run(settings: Settings) -> Report:
    require_extra("train", "The baselines", "stable_baselines3", "sb3_contrib", "tensorboard")
    tasks, count, steps = QUICK if settings.quick else FULL
    seeds = list(range(settings.seed, settings.seed + count))
    options: dict[str, Any] = {key: getattr(settings, key) for key in ("workers", "scheduler", "progress")}
    options |= {"seeds": seeds, "steps": steps, "overwrite": True}
    planned = list(map(_model_based, tasks))
    swept = run_sweep(planned, settings.out, settings.workers, settings.scheduler, settings.progress, overwrite=True)
    if swept.failed:
        return sweep_report(TITLE, planned, swept)
    agents, rows = {}, swept.rows
    for name, (title, train, its_tasks, described, keeps_the_protocol) in BASELINES.items():
        if own := [task for task in tasks if task in its_tasks]:
            take_over_runs(settings.out, name, own, seeds, steps)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "these are")  # fewer tasks than the protocol's, on purpose
                found = benchmark(train, tasks=own, out=settings.out / name, **options)
            report = report_of(found)
            if found.failures:
                return report
            shares, used = report.data["shares"], report.data["versions"]
            agents[name] = Runs(title, shares, steps, seeds, described, used, keeps_the_protocol)
            rows += [row | {"agent": name} for row in report.data["rows"]]

    fair = {name: runs for name, runs in agents.items() if runs.keeps_the_protocol}
    means = [_mean(task, fair) for task in tasks]
    overall = {name: {**page.means_of(agents[name], tasks), "tasks": len(tasks)} for name in (PLAIN, OURS)}
    profile = page.profile_chart({name: agents[name] for name in overall}, tasks)
    curves = [_curve(settings, mean, rows) for mean in means]
    on_curves = "What our trainer's episodes earned while it still explored, for each seed."
    sections = [
        page.by_task(fair, tasks),
        Section("All runs", "A line that lies above another everywhere belongs to the better agent.", charts=[profile]),
        *page.outside_the_protocol(agents, tasks),
        Section("Learning curves", on_curves, charts=curves),
        page.settings_section(agents),
    ]
    data = {"rows": rows, "tasks": means, "overall": overall, "versions": agents[OURS].versions}
    return Report(TITLE, _finding(means, overall), sections, data)


def _model_based(task: str) -> Entry:
    """The row that format 4 has for each task, beside those of the trained baselines."""
    jobs = Jobs(market := market_of(task))
    name = "learner" if market.hides_draw else "planner"
    return Entry(task, {}, name, jobs.new(Player(name, task=task)), jobs.new(Player(REFERENCE, task=task)))


def _mean(task: str, agents: Mapping[str, Runs]) -> dict[str, Any]:
    """Its own share is our trainer's."""
    shipped = baselines()[task]
    shares = {
        name: dict(zip(("share", "half_width"), page.mean_share(runs, task), strict=True))
        for name, runs in agents.items()
        if task in runs.shares
    }
    fixed = shipped.fixed / shipped.reference
    return {
        "task": task,
        **shares[OURS],
        "gap_closed": (shares[OURS]["share"] - fixed) / (1 - fixed),
        "agents": shares,
        "best": rivals()[task].best / shipped.reference,
        "simple": rivals()[task].simple / shipped.reference,
        "fixed": fixed,
        "greedy": shipped.greedy / shipped.reference,
    }


def _finding(means: Records, overall: Mapping[str, Any]) -> str:
    parts = []
    for name, whole in overall.items():
        found = [(mean["agents"][name], mean["simple"]) for mean in means]
        ahead = sum(shares["share"] - shares["half_width"] > simple for shares, simple in found)
        parts.append(
            f"{BASELINES[name].title} has an interquartile mean of {page.mean_text(whole)}, "
            f"and clearly beats the simple rules on {ahead} of {whole['tasks']} tasks."
        )
    return " ".join(parts)


def _curve(settings: Settings, mean: Mapping[str, Any], rows: Records) -> Chart:
    series = {}
    for row in (row for row in rows if (row["agent"], row["market"]) == (OURS, mean["task"])):
        curve = open_folder(settings.out / OURS / AGENTS / row["cell"])[0].curve
        shares = 100 * np.array([point["value"] for point in curve]) / row["reference"]
        series[f"seed {row['seed']}"] = [point["step"] for point in curve], shares
    marks, name = {"the reference": 100, "simple rules": 100 * mean["simple"]}, page.short(mean["task"])
    return charts.lines(f"learning-{name.lower()}", name, ("Training steps", "Percent of the reference"), series, marks)


if __name__ == "__main__":
    run_as_script("benchmark")
