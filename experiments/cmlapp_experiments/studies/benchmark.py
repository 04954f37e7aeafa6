"""The reference table: each published baseline on its tasks, by the same runs as ``benchmark`` makes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cmlapp_agents.agent_folder import open_folder
from cmlapp_agents.evaluation.on_tasks import baselines
from cmlapp_agents.installation import require_extra, require_train_extra
from cmlapp_experiments.benchmarking import page
from cmlapp_experiments.benchmarking.baselines import BASELINES, OURS, PLAIN, RECURRENT
from cmlapp_experiments.benchmarking.published import Runs
from cmlapp_experiments.benchmarking.runs import entries_of
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Chart, Records, Report, Section
from cmlapp_experiments.studies import Settings, run_as_script
from cmlapp_experiments.sweeps.jobs import REFERENCE, Jobs, Player
from cmlapp_experiments.sweeps.page import sweep_report
from cmlapp_experiments.sweeps.plan import Entry
from cmlapp_experiments.sweeps.sweep import AGENTS, run_sweep
from cmlapp_experiments.tasks.rivals import best_agent
from cmlapp_experiments.tasks.scoring import rivals
from cmlapp_experiments.users_code.sending import send
from cmlapp_gym.market.problem import market_of
from cmlapp_gym.market.tasks import SEEDS, STEPS, TASKS

TITLE = "The benchmark"
# Tasks, seeds and steps.
FULL = tuple(TASKS), SEEDS, STEPS
QUICK = ("CMLAPP-React-v0", "CMLAPP-Explore-v0"), 2, 2000


def run(settings: Settings) -> Report:
    require_train_extra()
    tasks, count, steps = QUICK if settings.quick else FULL
    seeds = list(range(settings.seed, settings.seed + count))
    entries = list(map(_best_agents_entry, tasks))
    for name, baseline in BASELINES.items():
        entries += entries_of(name, send(baseline.train), [t for t in tasks if t in baseline.tasks], seeds, steps)
    if any(entry.agent == RECURRENT for entry in entries):
        require_extra("train", "Recurrent policies", "sb3_contrib")
    swept = run_sweep(entries, settings.out, settings.workers, settings.scheduler, settings.progress)
    if swept.failed:
        return sweep_report(TITLE, entries, swept)

    rows: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))  # by agent, then task
    for row in swept.rows:
        rows[row["agent"]][row["market"]].append(row)
    agents = {}
    for name, (title, _, _, described, keeps_the_protocol) in BASELINES.items():
        if shares := {task: [row["share"] for row in each] for task, each in rows[name].items()}:
            agents[name] = Runs(title, shares, steps, seeds, described, swept.versions, keeps_the_protocol)
    fair = {name: runs for name, runs in agents.items() if runs.keeps_the_protocol}
    means = [_mean(task, fair, rows[best_agent(TASKS[task])][task][0]["share"]) for task in tasks]
    overall = {name: {**page.means_of(agents[name], tasks), "tasks": len(tasks)} for name in (PLAIN, OURS)}
    profile = page.profile_chart({name: agents[name] for name in overall}, tasks)
    curves = [_curve(settings, mean, rows[OURS][mean["task"]]) for mean in means]
    on_curves = "What our trainer's episodes earned while it still explored, for each seed."
    sections = [
        page.by_task(fair, tasks),
        Section("All runs", "A line that lies above another everywhere belongs to the better agent.", charts=[profile]),
        *page.outside_the_protocol(agents, tasks),
        Section("Learning curves", on_curves, charts=curves),
        page.settings_section(agents),
    ]
    data = {"rows": swept.rows, "tasks": means, "overall": overall, "versions": swept.versions}
    return Report(TITLE, _finding(means, overall), sections, data)


def _best_agents_entry(task: str) -> Entry:
    jobs, best = Jobs(market_of(task)), best_agent(TASKS[task])
    return Entry(task, {}, best, jobs.new(Player(best, task=task)), jobs.new(Player(REFERENCE, task=task)))


def _mean(task: str, agents: Mapping[str, Runs], best: float) -> dict[str, Any]:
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
        "best": best,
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


def _curve(settings: Settings, mean: Mapping[str, Any], rows: Sequence[Any]) -> Chart:
    series = {}
    for row in rows:
        curve = open_folder(settings.out / AGENTS / row["cell"])[0].curve
        shares = 100 * np.array([point["value"] for point in curve]) / row["reference"]
        series[f"seed {row['seed']}"] = [point["step"] for point in curve], shares
    marks, name = {"the reference": 100, "simple rules": 100 * mean["simple"]}, page.short(mean["task"])
    return charts.lines(f"learning-{name.lower()}", name, ("Training steps", "Percent of the reference"), series, marks)


if __name__ == "__main__":
    run_as_script("benchmark")
