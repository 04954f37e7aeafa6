"""The reference table: plain PPO, recurrent PPO and our trainer on every task, under the protocol."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from cmlapp_agents.agent_folder import open_folder
from cmlapp_agents.episodes.estimates import estimate
from cmlapp_agents.evaluation.on_tasks import baselines
from cmlapp_agents.installation import require_extra, require_train_extra
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Chart, Records, Report, Section, TextTable
from cmlapp_experiments.report.figures import half_width, interval, percent, versions_text
from cmlapp_experiments.studies import Settings, run_as_script
from cmlapp_experiments.sweeps.jobs import REFERENCE, Jobs, Player
from cmlapp_experiments.sweeps.page import sweep_report
from cmlapp_experiments.sweeps.plan import Entry
from cmlapp_experiments.sweeps.sweep import AGENTS, run_sweep
from cmlapp_experiments.tasks.protocol import SEEDS, STEPS, summed_up
from cmlapp_experiments.tasks.rivals import best_agent
from cmlapp_experiments.tasks.scoring import rivals
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.tasks import TASKS
from cmlapp_gym.market.true_market import true_market

TITLE = "The benchmark"
# Tasks, seeds and steps.
FULL = tuple(TASKS), SEEDS, STEPS
QUICK = ("CMLAPP-React-v0", "CMLAPP-Explore-v0"), 2, 2000
PLAIN, RECURRENT, OURS = "plain-ppo", "recurrent-ppo", "ppo"
NAMES = {PLAIN: "SB3 PPO", RECURRENT: "Recurrent PPO", OURS: "Our trainer"}


def run(settings: Settings) -> Report:
    require_train_extra()
    tasks, seeds, steps = QUICK if settings.quick else FULL
    entries = [entry for task in tasks for entry in _entries(task, range(settings.seed, settings.seed + seeds), steps)]
    if any(entry.agent == RECURRENT for entry in entries):
        require_extra("train", "Recurrent policies", "sb3_contrib")
    swept = run_sweep(entries, settings.out, settings.workers, settings.scheduler, settings.progress)
    if swept.failed:
        return sweep_report(TITLE, entries, swept)

    runs: dict[tuple[str, str], list[Any]] = defaultdict(list)
    for row in swept.rows:
        runs[row["market"], row["agent"]].append(row)
    means = [_mean(task, {agent: rows for (on, agent), rows in runs.items() if on == task}) for task in tasks]
    overall = {}
    for agent in (PLAIN, OURS):
        shares = [[row["share"] for row in rows] for (_, by), rows in runs.items() if by == agent]
        overall[agent] = dict(
            zip(("iqm", "low", "high", "tasks"), (*summed_up(np.array(shares)), len(shares)), strict=True)
        )
    text = (
        f"Shares of each task's reference, for the final policy after {steps:,} steps. ± is a 95% interval across "
        f"{seeds} seeds. SB3's PPO and the recurrent one have their defaults, but for γ = 1 and a scaled reward. Our "
        "trainer is PPO with our networks, settings and control variate. "
        "† It trained on the expected reward, which this task withholds."
    )
    curves = [_curve(settings, mean, runs[mean["task"], OURS]) for mean in means if OURS in mean["agents"]]
    on_curves = "Of our trainer, on validation episodes, scaled to each final policy's score, with 95% intervals."
    sections = [
        Section("All tasks", text, _table(means), [_overview(means)]),
        Section("Learning curves", on_curves, charts=curves),
        Section("To repeat this", f"Seeds from {settings.seed}. Versions: {versions_text(swept.versions)}."),
    ]
    data = {"rows": swept.rows, "tasks": means, "overall": overall, "versions": swept.versions}
    return Report(TITLE, _finding(means, overall), sections, data)


def _entries(task: str, seeds: range, steps: int) -> Iterator[Entry]:
    trainings: dict[str, dict[str, Any]] = {PLAIN: {"library": "PPO"}}
    if TASKS[task].observation == "last-visit":
        trainings[RECURRENT] = {"library": "RecurrentPPO"}
    else:
        trainings[OURS] = {"algo": "ppo", "observation": TASKS[task].observation, "final": True}
    jobs, best = Jobs(true_market(task)), best_agent(TASKS[task])
    reference = jobs.new(Player(REFERENCE, task=task))
    yield Entry(task, {}, best, jobs.new(Player(best, task=task)), reference)
    for (agent, training), seed in product(trainings.items(), seeds):
        yield Entry(
            task, {}, agent, jobs.new(Player(training={**training, "steps": steps}, task=task), seed), reference
        )


def _mean(task: str, runs: Mapping[str, Records]) -> dict[str, Any]:
    """Its own share is our trainer's, or else the recurrent policy's."""
    shipped, agents = baselines()[task], {}
    for agent in filter(runs.__contains__, NAMES):
        shares = estimate(np.array([row["share"] for row in runs[agent]]))
        agents[agent] = {"share": shares.value, "half_width": half_width(shares.stderr, len(runs[agent]))}
    fixed, lead = shipped.fixed / shipped.reference, agents.get(OURS) or agents[RECURRENT]
    return {
        "task": task,
        **lead,
        "gap_closed": (lead["share"] - fixed) / (1 - fixed),
        "agents": agents,
        "best": runs[best_agent(TASKS[task])][0]["share"],
        "simple": rivals()[task].simple / shipped.reference,
        "fixed": fixed,
        "greedy": shipped.greedy / shipped.reference,
    }


def _finding(means: Records, overall: Mapping[str, Any]) -> str:
    parts = []
    for agent, whole in overall.items():
        found = [(mean["agents"][agent], mean["simple"]) for mean in means if agent in mean["agents"]]
        ahead = sum(shares["share"] - shares["half_width"] > simple for shares, simple in found)
        parts.append(
            f"{NAMES[agent]} has an interquartile mean of {percent(whole['iqm'])} ({percent(whole['low'])} to "
            f"{percent(whole['high'])}), and clearly beats the simple rules on {ahead} of {whole['tasks']} tasks."
        )
    return " ".join(parts)


def _short(task: str) -> str:
    return task.split("-")[1]


def _table(means: Records) -> TextTable:
    def cell(mean: Mapping[str, Any], agent: str) -> str:
        if not (shares := mean["agents"].get(agent)):
            return "–"
        withheld = agent == OURS and TASKS[mean["task"]].reward != "expected"
        return interval(100 * shares["share"], max(100 * shares["half_width"], 0.01)) + "%" + " †" * withheld

    rows = [
        (_short(mean["task"]), percent(mean["simple"]), percent(mean["best"]), *(cell(mean, agent) for agent in NAMES))
        for mean in means
    ]
    return TextTable(("Task", "Simple", "Our best", *NAMES.values()), rows)


def _overview(means: Records) -> Chart:
    def shares(agent: str, key: str = "share") -> list[float]:
        return [100 * mean["agents"].get(agent, {}).get(key, np.nan) for mean in means]

    series = {NAMES[agent]: shares(agent) for agent in NAMES if not np.isnan(shares(agent)).all()}
    series |= {name: [100 * mean[key] for mean in means] for name, key in (("Our best", "best"), ("Simple", "simple"))}
    rows = [_short(mean["task"]) for mean in means]
    return charts.dots("tasks", "All tasks", "Percent of the reference", rows, series, shares(PLAIN, "half_width"))


def _curve(settings: Settings, mean: Any, rows: Sequence[Any]) -> Chart:
    records = [open_folder(settings.out / AGENTS / row["cell"])[0] for row in rows]
    curves: Floats = 100 * np.array(
        [
            [point["value"] * row["share"] / record.curve[-1]["value"] for point in record.curve]
            for row, record in zip(rows, records, strict=True)
        ]
    )
    steps, name = [point["step"] for point in records[0].curve], _short(mean["task"])
    errors = [half_width(estimate(shares).stderr, len(shares)) for shares in curves.T]
    marks = {"the reference": 100, "simple rules": 100 * mean["simple"]}
    labels = ("Training steps", "Percent of the reference")
    return charts.lines(
        f"learning-{name.lower()}", name, labels, {NAMES[OURS]: (steps[1:], curves.mean(axis=0)[1:])}, marks, errors[1:]
    )


if __name__ == "__main__":
    run_as_script("benchmark")
