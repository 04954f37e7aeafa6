"""The report of a sweep: for each market, every agent's mean across the seeds."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cmlapp_agents.episodes.estimates import estimate
from cmlapp_agents.evaluation.method import default_episodes
from cmlapp_agents.evaluation.reference import BEST_KNOWN, Reference, name_of
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Records, Report, Section, TextTable
from cmlapp_experiments.report.figures import gap_text, half_width, interval, percent, versions_text
from cmlapp_experiments.sweeps.plan import Entry
from cmlapp_experiments.sweeps.sweep import Swept
from cmlapp_gym import Market
from cmlapp_gym.solvers.bound.upper_bound import why_loose

_MOST_CHARTS = 24


class Mean(NamedTuple):
    market: str
    agent: str
    seeds: int
    value: float
    half_width: float  # of the 95% interval across the seeds, or over the episodes if there is one seed
    share: float | None
    share_of: str
    reference: float
    gap_closed: float | None = None  # from `fixed` up to the reference, if the sweep has that agent


def sweep_report(title: str, entries: Sequence[Entry], swept: Swept) -> Report:
    means = _means(entries, swept.rows)
    by_market = defaultdict(list)
    for mean in means:
        by_market[mean.market].append(mean)
    markets = {_place(entry): entry.job.market for entry in entries}
    sections = [_section(number, markets[place], group) for number, (place, group) in enumerate(by_market.items(), 1)]
    failures = [
        (_place(entry), f"{entry.agent}, seed {entry.job.seed}", row["error"])
        for entry, row in zip(entries, swept.rows, strict=True)
        if row["error"]
    ]
    if failures:
        table = TextTable(("Market", "Job", "Cause"), failures, labels=3)
        sections.insert(0, Section("Jobs that failed", "The next run tries them again.", table))
    data = {
        "rows": swept.rows,
        "means": [mean._asdict() for mean in means],
        "failed": swept.failed,
        "versions": swept.versions,
    }
    sections.append(
        Section("To repeat this", f"Each row of the results has its seed. Versions: {versions_text(swept.versions)}.")
    )
    return Report(title, _finding(means, len(by_market), swept.failed), sections, data)


def _place(entry: Entry) -> str:
    return ", ".join([entry.market, *(f"{key} {value}" for key, value in entry.settings.items())])


def _means(entries: Sequence[Entry], rows: Records) -> list[Mean]:
    groups: dict[tuple[str, str], list[Any]] = defaultdict(list)
    for entry, row in zip(entries, rows, strict=True):
        if not row["error"]:
            groups[_place(entry), entry.agent].append((entry.job, row))
    means = []
    for (market, agent), group in groups.items():
        job, first = group[0]
        values = np.array([row["value"] for _, row in group])
        if len(values) > 1:
            spread = half_width(estimate(values).stderr, len(values))
        else:
            spread = half_width(first["stderr"], job.episodes or default_episodes(job.market))
        reference = Reference(first["share_of"], float(np.mean([row["reference"] for _, row in group])))
        value = float(values.mean())
        means.append(
            Mean(market, agent, len(values), value, spread, reference.share(value), reference.kind, reference.value)
        )
    fixed = {mean.market: mean for mean in means if mean.agent == "fixed"}
    return [_with_gap(mean, fixed.get(mean.market)) for mean in means]


def _with_gap(mean: Mean, fixed: Mean | None) -> Mean:
    if fixed is None or mean.agent == "no-influence":
        return mean
    reference = Reference(mean.share_of, mean.reference)
    return mean._replace(gap_closed=reference.gap_closed(mean.value, fixed.value, fixed.half_width / 2))


def _section(number: int, market: Market, means: list[Mean]) -> Section:
    means, first = sorted(means, key=lambda mean: -mean.value), means[0]
    rows = [
        (
            mean.agent,
            interval(mean.value, mean.half_width),
            percent(mean.share),
            gap_text(mean.gap_closed),
            str(mean.seeds),
        )
        for mean in means
    ]
    table = TextTable(("Agent", "Expected profit", f"Share of {first.share_of}", "Gap closed", "Seeds"), rows)
    bars = [(mean.agent, mean.value, mean.half_width) for mean in means]
    chart = charts.bars(f"market-{number}", first.market, "Expected profit", bars, {first.share_of: first.reference})
    text = "± is a 95% interval across the seeds, or over the episodes where there is one seed."
    text += f" The gap is from the agent fixed, if the sweep has it, up to {name_of(first.share_of, market)}."
    if first.share_of == "bound" and (caution := why_loose(market)):
        text += f" {caution}"
    return Section(first.market, text, table, [chart] if number <= _MOST_CHARTS else [])


def _finding(means: list[Mean], markets: int, failed: int) -> str:
    shares = defaultdict(list)
    for mean in means:
        if mean.share is not None and mean.agent not in ("optimal", "no-influence"):
            shares[mean.agent].append(mean.share)
    average = {agent: float(np.mean(values)) for agent, values in shares.items() if len(values) == markets}
    failures = f"; {failed:,} of the jobs failed" if failed else ""
    if not average:
        return f"No agent has a share of the optimum or bound in every market{failures}."
    best = max(average, key=average.__getitem__)
    kinds = sorted({mean.share_of for mean in means}, reverse=True)
    reference = " or ".join(kinds).replace("informed", "informed planner").replace(BEST_KNOWN, "best known policy")
    where = f"Over {markets:,} markets" if markets > 1 else "In this market"
    greedy = f", against {percent(average['greedy'])} for greedy" if best != "greedy" and "greedy" in average else ""
    return f"{where}, {best} does best, with {percent(average[best])} of the {reference} on average{greedy}{failures}."
