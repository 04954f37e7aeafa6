"""The report that sets a training function's runs beside the published ones."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmlapp_agents.episodes.estimates import estimate
from cmlapp_agents.evaluation.reference import NAMES, baselines
from cmlapp_experiments.benchmarking.aggregates import COVERAGE, Estimate, chance_of_improvement, profile, summed_up
from cmlapp_experiments.benchmarking.published import Runs, published
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Chart, Records, Report, Section, TextTable
from cmlapp_experiments.report.figures import half_width, percent, versions_text
from cmlapp_experiments.tasks.rivals import rivals
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.tasks import FIRST_ELEVEN, SEEDS, STEPS, TASKS

YOURS = "yours"
OUTSIDE = "Outside the protocol: trained with the market's model"


class History(NamedTuple):
    """How a set of runs came about, as far as we know."""

    rows: Records  # one for each run
    versions: dict[str, str]
    name: str | None = None  # of the training function
    label: str | None = None  # by which its saved runs are found
    steps: int | None = None
    seeds: Sequence[int] = ()
    cautions: Sequence[str] = ()


def benchmark_report(
    shares: Mapping[str, Sequence[float]], kinds: Mapping[str, str], history: History, reused: int
) -> Report:
    """``kinds`` are those of the references."""
    title, listed = f"Yours ({history.name})" if history.name else "Yours", {task: [*shares[task]] for task in shares}
    own = Runs(title, listed, history.steps, list(history.seeds), "", history.versions)
    tasks, everyone = list(shares), {YOURS: own, **published()}
    everyone = {name: runs for name, runs in everyone.items() if runs.shares.keys() & tasks}
    fair = {name: runs for name, runs in everyone.items() if runs.keeps_the_protocol}
    whole = {name: runs for name, runs in fair.items() if runs.shares.keys() >= set(tasks)}
    overall = {name: means_of(runs, tasks) for name, runs in whole.items()}
    chances = {
        name: chance_of_improvement(table_of(own, tasks), table_of(runs, tasks))
        for name, runs in whole.items()
        if name != YOURS
    }
    failed = [row for row in history.rows if row["error"]]
    sections = [
        *_failures(failed),
        _overall(whole, overall, chances, tasks, [*_departures(own, len(everyone) > 1), *history.cautions]),
        by_task(fair, tasks, Counter(row["market"] for row in failed), kinds),
        *outside_the_protocol(everyone, tasks),
        settings_section(everyone),
    ]
    data = {
        "rows": history.rows,
        **overall[YOURS],
        "shares": own.shares,
        "reference_kinds": dict(kinds),
        "failed": len(failed),
        "steps": own.steps,
        "function": history.label,
        "reused": reused,
        "published": {name: runs._asdict() | overall.get(name, {}) for name, runs in everyone.items() if name != YOURS},
        "chance_of_improvement": {name: chance._asdict() for name, chance in chances.items()},
        "versions": own.versions,
    }
    of_own_markets = [f"On {task}, shares are of {NAMES[kind]}." for task, kind in kinds.items() if task not in TASKS]
    parts = *_finding(own, whole, overall, len(failed)), *of_own_markets, reuse_text(reused, history)
    finding = " ".join(filter(None, parts))
    return Report(f"The benchmark: {history.name or 'your runs'}", finding, sections, data)


def reuse_text(reused: int, history: History) -> str | None:
    if not reused:
        return None
    return (
        f"{reused} of the {len(history.rows)} runs were reused from an earlier call. If a data file or an installed "
        "package has changed since, run them again: in another folder, or with benchmark's resume=False "
        "(--no-resume)."
    )


def table_of(runs: Runs, tasks: Sequence[str]) -> Floats:
    return np.array([runs.shares[task] for task in sorted(tasks)])


def means_of(runs: Runs, tasks: Sequence[str]) -> dict[str, Any]:
    """The interquartile mean over these tasks; and over the first eleven, if they are among them."""

    def over(some: Sequence[str]) -> dict[str, float]:
        return dict(zip(("iqm", "low", "high"), summed_up(table_of(runs, some)), strict=True))

    return {**over(tasks), "first_eleven": over(FIRST_ELEVEN) if set(FIRST_ELEVEN) <= set(tasks) else None}


def mean_text(mean: Mapping[str, float]) -> str:
    return f"{percent(mean['iqm'])} ({percent(mean['low'])} to {percent(mean['high'])})"


def _finding(own: Runs, whole: Mapping[str, Runs], overall: Mapping[str, Any], failed: int) -> list[str]:
    tasks = f"{len(own.shares)} tasks" if len(own.shares) > 1 else "one task"
    after = f" after {own.steps:,} steps," if own.steps else ""
    parts = [f"On {tasks},{after} your interquartile mean is {mean_text(overall[YOURS])}."]
    if failed:
        parts.append(f"That counts a share of 0 for {failed} failed run{'s' * (failed > 1)}.")
    budget = f" after {STEPS:,} steps" if own.steps != STEPS else ""
    parts += [f"{whole[name].title} has {percent(overall[name]['iqm'])}{budget}." for name in whole if name != YOURS]
    return parts


def _departures(own: Runs, is_compared: bool) -> Iterator[str]:
    if own.steps is None:
        yield f"This is an even comparison only if your runs kept the protocol, and its {STEPS:,} steps."
    elif own.steps != STEPS and is_compared:
        yield f"Your runs had {own.steps:,} steps and the published ones {STEPS:,}, so this is no even comparison."
    if (seeds := min(map(len, own.shares.values()))) < SEEDS:
        yield f"With {seeds} seeds in place of {SEEDS}, the bootstrap's intervals are likely too narrow."


def _failures(failed: Records) -> Iterator[Section]:
    if failed:
        points = [f"{row['market']}, seed {row['seed']}: {row['error']}" for row in failed]
        yield Section("Failed runs", "Each counts as a share of 0. The same call tries them again.", points=points)


def _overall(
    whole: Mapping[str, Runs],
    overall: Mapping[str, Any],
    chances: Mapping[str, Estimate],
    tasks: Sequence[str],
    notes: Sequence[str],
) -> Section:
    has_both = overall[YOURS]["first_eleven"] and len(tasks) > len(FIRST_ELEVEN)
    rows = []
    for name, runs in whole.items():
        first = [mean_text(overall[name]["first_eleven"])] if has_both else []
        chance = "{:.0%} ({:.0%} to {:.0%})".format(*chances[name]) if name in chances else "–"
        rows.append((runs.title, mean_text(overall[name]), *first, chance))
    columns = (
        "Agent",
        "Interquartile mean",
        *(["On the first eleven"] if has_both else []),
        "Chance that yours is better",
    )
    text = (
        "The interquartile mean is the mean of the middle half of all runs' shares. The chance is that one of your "
        "runs beats one of that agent's on the same task. Intervals come from drawing each task's runs anew. "
        f"They are nominally 95% ones, but {COVERAGE}. "
        "In the profile, a line that lies above another everywhere belongs to the better agent."
    )
    return Section("Overall", text, TextTable(columns, rows), [profile_chart(whole, tasks)], notes=notes)


def profile_chart(agents: Mapping[str, Runs], tasks: Sequence[str]) -> Chart:
    tables = {runs.title: table_of(runs, tasks) for runs in agents.values()}
    least, most = min(map(np.min, tables.values())), max(map(np.max, tables.values()))
    levels = np.linspace(least - 0.02, max(most, 1), 201)
    series = {title: 100 * np.array(profile(table, levels)) for title, table in tables.items()}
    labels = ("Percent of the reference", "Percent of runs above that")
    return charts.bands("profile", "Performance profile", labels, 100 * levels, series)


def by_task(
    agents: Mapping[str, Runs], tasks: Sequence[str], failed: Mapping[str, int] = {}, kinds: Mapping[str, str] = {}
) -> Section:
    """``failed`` counts the user's runs that did, by task. ``kinds`` has the references of their own markets."""
    # Those that lack a task come last, so that the others keep the colours that they have in the profile.
    agents = dict(sorted(agents.items(), key=lambda named: not named[1].shares.keys() >= set(tasks)))
    kinds = {task: each.kind for task, each in baselines().items()} | dict(kinds)
    simple = [rivals()[task].simple / baselines()[task].reference if task in TASKS else np.nan for task in tasks]
    rows = []
    for task, share in zip(tasks, simple, strict=True):
        cells = (share_text(runs, task, failed.get(task, 0) if name == YOURS else 0) for name, runs in agents.items())
        rows.append((short(task), *cells, percent(share if task in TASKS else None)))
    means = {runs.title: 100 * np.array([mean_share(runs, task) for task in tasks]) for runs in agents.values()}
    series = {title: each[:, 0] for title, each in means.items()} | {"Simple rules": 100 * np.array(simple)}
    columns = "Task", *series
    series = {title: shares for title, shares in series.items() if not np.isnan(shares).all()}
    errors = next(iter(means.values()))[:, 1]
    chart = charts.dots("tasks", "Each task", "Percent of the reference", list(map(short, tasks)), series, errors)
    text = "The final policy's share of each task's reference. ± is a 95% interval for the mean across the seeds."
    return Section("Each task", text, TextTable(columns, rows), [chart], notes=list(_references(tasks, kinds)))


def _references(tasks: Sequence[str], kinds: Mapping[str, str]) -> Iterator[str]:
    for kind, name in NAMES.items():
        if own := [short(task) for task in tasks if kinds[task] == kind]:
            caution = " That is no optimum, so a share may pass 100%." * (kind not in ("optimum", "bound"))
            yield f"On {', '.join(own)}, the reference is {name}.{caution}"
    tops = {task: rivals()[task].tighter_bound for task in tasks if task in TASKS}
    if most := [f"{percent(top / baselines()[task].reference)} on {short(task)}" for task, top in tops.items() if top]:
        yield f"A tighter bound proves that none can pass {', '.join(most)}."


def outside_the_protocol(agents: Mapping[str, Runs], tasks: Sequence[str]) -> Iterator[Section]:
    if apart := [runs for runs in agents.values() if not runs.keeps_the_protocol]:
        rows = [(short(task), *(share_text(runs, task) for runs in apart)) for task in tasks]
        text = "These runs used what a task withholds, so they are no baseline to beat."
        yield Section(OUTSIDE, text, TextTable(("Task", *(runs.title for runs in apart)), rows))


def settings_section(agents: Mapping[str, Runs]) -> Section:
    points = [
        f"{runs.title}: {runs.settings} {runs.steps:,} steps, seeds {', '.join(map(str, runs.seeds))}; "
        f"{versions_text(runs.versions)}."
        for runs in agents.values()
        if runs.steps
    ]
    return Section("Settings", "The share of every run is in the data beside this page.", points=points)


def mean_share(runs: Runs, task: str) -> tuple[float, float]:
    """With the half-width of its interval."""
    if task not in runs.shares:
        return np.nan, np.nan
    mean = estimate(np.array(runs.shares[task]))
    return mean.value, half_width(mean.stderr, len(runs.shares[task]))


def share_text(runs: Runs, task: str, failed: int = 0) -> str:
    if task not in runs.shares:
        return "–"
    if failed == len(runs.shares[task]):
        return "all failed"
    share, error = mean_share(runs, task)
    return f"{100 * share:.1f} ± {max(error, 0.001):.1%}" + (f" ({failed} failed)" if failed else "")


def short(task: str) -> str:
    return task.split("-")[1] if task in TASKS else task
