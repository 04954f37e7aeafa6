"""What a wrong model of the customers costs, and whether learning wins it back."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from cmlapp_agents.built_in import suited_names
from cmlapp_agents.episodes.estimates import estimate
from cmlapp_agents.installation import require_train_extra
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Records, Report, Section, TextTable
from cmlapp_experiments.report.figures import half_width, interval, percent, versions_text
from cmlapp_experiments.studies import Settings, run_as_script
from cmlapp_experiments.sweeps.jobs import REFERENCE, Jobs, Player
from cmlapp_experiments.sweeps.page import sweep_report
from cmlapp_experiments.sweeps.plan import Entry
from cmlapp_experiments.sweeps.sweep import run_sweep
from cmlapp_gym.market.problem import resolve

TITLE = "A wrong model of the customers"
CASES = {"cascade": ("race", "cascade"), "season": ("CMLAPP-Season-v0", None), "fad": ("CMLAPP-Fad-v0", None)}
ON_THE_MODEL, ON_THE_TRUTH = "PPO on the logit", "PPO on the truth"

Shares = Mapping[str, Mapping[str, Mapping[str, float]]]  # by agent, then case: the share and its half-width


def run(settings: Settings) -> Report:
    require_train_extra()
    seeds = range(settings.seed, settings.seed + (2 if settings.quick else 5))
    steps, changes = (4000, {"horizon": 6}) if settings.quick else (300_000, {})
    entries = [entry for case in CASES for entry in _entries(case, seeds, steps, changes)]
    swept = run_sweep(entries, settings.out, settings.workers, settings.scheduler, settings.progress)
    if swept.failed:
        return sweep_report(TITLE, entries, swept)

    shares = _mean_shares(swept.rows)
    text = (
        "Shares of the optimum for the true customers. The built-in agents all believe in the logit rule, for which "
        f"the agent optimal is the best. PPO is our trainer after {steps:,} steps among the logit's customers or the "
        f"true ones, with a 95% interval across {len(seeds)} seeds. The agent random has that of its episodes, and all "
        "else is exact."
    )
    leading = (ON_THE_TRUTH, ON_THE_MODEL, "planner", "greedy")
    series = {agent: [100 * shares[agent][case]["share"] for case in CASES] for agent in leading}
    errors = [100 * shares[ON_THE_TRUTH][case]["half_width"] for case in CASES]
    chart = charts.dots(
        "robustness", "Under each kind of customer", "Percent of the true optimum", list(CASES), series, errors
    )
    sections = [
        Section("All agents", text, _table(shares), [chart]),
        Section("To repeat this", f"Seeds from {settings.seed}. Versions: {versions_text(swept.versions)}."),
    ]
    return Report(TITLE, _finding(shares), sections, {"rows": swept.rows, "shares": shares, "versions": swept.versions})


def _entries(case: str, seeds: range, steps: int, changes: Mapping[str, Any]) -> Iterator[Entry]:
    source, customers = CASES[case]
    jobs = Jobs(market := resolve(source, customers=customers, **changes).market)
    reference = jobs.new(Player(REFERENCE))
    for name in suited_names(market):
        yield Entry(case, {}, name, jobs.new(Player(name), seeds.start), reference)
    trainings: dict[str, dict[str, Any]] = {ON_THE_MODEL: {"believed": True}, ON_THE_TRUTH: {}}
    for (name, training), seed in product(trainings.items(), seeds):
        yield Entry(
            case, {}, name, jobs.new(Player(training={"algo": "ppo", "steps": steps, **training}), seed), reference
        )


def _mean_shares(rows: Records) -> Shares:
    runs: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        runs[row["agent"]][row["market"]].append(row)
    means = {agent: {case: _mean(each) for case, each in cases.items()} for agent, cases in runs.items()}
    return dict(sorted(means.items(), key=lambda pair: -sum(mean["share"] for mean in pair[1].values())))


def _mean(rows: Records) -> dict[str, float]:
    if len(rows) == 1:
        return {"share": rows[0]["share"], "half_width": 1.96 * rows[0]["stderr"] / rows[0]["reference"]}
    mean = estimate(np.array([row["share"] for row in rows]))
    return {"share": mean.value, "half_width": half_width(mean.stderr, len(rows))}


def _table(shares: Shares) -> TextTable:
    def cell(share: float, half_width: float) -> str:
        return f"{interval(100 * share, max(100 * half_width, 0.1))}%" if half_width else percent(share)

    rows = [(agent, *(cell(**cases[case]) for case in CASES)) for agent, cases in shares.items()]
    return TextTable(("Agent", *map(str.capitalize, CASES)), rows)


def _finding(shares: Shares) -> str:
    planner, learned = shares["planner"], shares[ON_THE_TRUTH]
    ahead = sum(learned[case]["share"] - learned[case]["half_width"] > planner[case]["share"] for case in CASES)

    def spread(cases: Mapping[str, Mapping[str, float]]) -> str:
        low, *_, high = sorted(each["share"] for each in cases.values())
        return f"{percent(low)} to {percent(high)}"

    return (
        f"With a wrong model of the customers, the planner earns {spread(planner)} of the true optimum, and PPO that "
        f"trained on that model {spread(shares[ON_THE_MODEL])}. Trained on the true customers, PPO earns "
        f"{spread(learned)}, and clearly beats the planner under {ahead} of the {len(CASES)} kinds."
    )


if __name__ == "__main__":
    run_as_script("robustness")
