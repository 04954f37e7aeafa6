"""The commands compare, study and sweep."""

from importlib import import_module
from pathlib import Path
from typing import Any

import click

from cmlapp_experiments.cli import flags
from cmlapp_experiments.cli.output import show, show_report
from cmlapp_experiments.comparison import summary
from cmlapp_experiments.comparison.compare import compare as compare_agents
from cmlapp_experiments.comparison.page import reserve_with_market, save_comparison
from cmlapp_experiments.comparison.what_if import Worth, cost_table
from cmlapp_experiments.report.writing import reserve, write_report
from cmlapp_experiments.studies import STUDIES, SWEEPS, Settings
from cmlapp_experiments.sweeps.page import sweep_report
from cmlapp_experiments.sweeps.plan import read_plan
from cmlapp_experiments.sweeps.sweep import JOBS, run_sweep
from cmlapp_gym import InputError, checks
from cmlapp_gym.market.problem import Problem

_REPORT = "Write report.html, its data and its charts here."


@click.command()
@flags.market
@click.option("--agent", "agents", multiple=True, metavar="AGENT", help=f"Add {flags.USERS_AGENT} May be repeated.")
@flags.forms
@flags.whole("--episodes", "Evaluate the agents by Monte Carlo over this many episodes.")
@flags.seed
@flags.report
@flags.overwrite
@flags.as_json
def compare(
    problem: Problem, agents: tuple[str, ...], out: Path | None, overwrite: bool, as_json: bool, **options: Any
) -> None:
    """The baselines, the planner and trained agents, against the optimum or the bound.

    \b
    Examples:
      cmlapp compare small --agent runs/ppo --out runs/report
      cmlapp compare products.csv --visibility 1,0.6,0.4 --influence linear:0.5 --horizon 100
    """
    if out:
        reserve_with_market(problem.market, out, overwrite)
    comparison = compare_agents(problem, agents, progress=True, **options)
    page = out and save_comparison(
        comparison, out, click.get_current_context().meta["market"], overwrite, progress=True
    )
    data = {**summary.as_data(comparison), "report": page and str(page)}
    show(
        as_json,
        data,
        data["finding"],
        summary.table(comparison),
        summary.method(comparison),
        cost_table(comparison.rule_costs, Worth.as_cost),
        *(f"Warning: {warning}" for warning in comparison.warnings),
        f"Report: {page}" if page else None,
    )


@click.command()
@click.argument("name", type=click.Choice(STUDIES))
@click.option("--out", type=flags.PATH, required=True, metavar="DIR", help=_REPORT)
@click.option("--quick", is_flag=True, help="A small version that takes seconds.")
@click.option("--data", type=flags.PATH, metavar="DIR", help="For musiclab: the download files of its public release.")
@flags.cluster
@flags.seed
@flags.overwrite
@flags.as_json
def study(
    name: str, out: Path, quick: bool, data: Path | None, seed: int, overwrite: bool, as_json: bool, **where: Any
) -> int:
    """Run a ready-made experiment.

    \b
    benchmark   plain PPO and our trainer on every task, across seeds
    paper       the paper's claims, computed on random markets
    learned     trained agents against the baselines, across seeds
    greedy-gap  what greedy loses, by influence strength and horizon
    musiclab    parallel worlds under five rankings
    segments    one count of sales for customers who differ
    robustness  what a wrong model of the customers costs, and whether learning wins it back

    \b
    Examples:
      cmlapp study paper --out runs/paper
      cmlapp study musiclab --data musiclab-files --out runs/musiclab
    """
    if data and name != "musiclab":
        raise InputError(f"the study {name} takes no --data")
    if any(where.values()) and name not in SWEEPS:
        raise InputError(f"the study {name} is no sweep, so it takes no --workers or --scheduler")
    settings = Settings(out, quick, checks.seed_value(seed), data, progress=True, **where)
    if name in ("benchmark", "robustness") and (out / JOBS).is_dir():
        overwrite = True  # as a sweep's, its report is made again from its jobs
    reserve(out, overwrite)
    report = import_module(f"cmlapp_experiments.studies.{name.replace('-', '_')}").run(settings)
    return show_report(report, write_report(report, out, overwrite), as_json)


@click.command()
@click.argument("file", type=flags.PATH)
@click.option(
    "--out",
    type=flags.PATH,
    metavar="DIR",
    help="Where the jobs and the report go.  [default: FILE's name with -results]",
)
@flags.cluster
@flags.as_json
def sweep(file: Path, out: Path | None, workers: int | None, scheduler: str | None, as_json: bool) -> int:
    """Run a TOML grid of markets, agents and seeds into one table and a report.

    Each finished job is saved at once, and a rerun does only what is missing. If a job fails, the
    others go on, and the exit code is 1.

    \b
    A sweep file:
      markets = ["small", "retail"]
      agents = ["greedy", "planner", "ppo"]
      seeds = [0, 1, 2]

    \b
    Examples:
      cmlapp sweep grid.toml --out runs/grid
      cmlapp sweep grid.toml --scheduler tcp://127.0.0.1:8786
    """
    entries = read_plan(file)
    out = out or file.with_name(f"{file.stem}-results")
    swept = run_sweep(entries, out, workers, scheduler, progress=True)
    report = sweep_report(f"Sweep: {file.name}", entries, swept)
    counts = {key: getattr(swept, key) for key in ("ran", "reused", "outdated")}
    click.echo(f"Jobs: {swept.ran} ran, {swept.reused} reused, {swept.failed} failed.", err=True)
    if swept.outdated:
        click.echo(f"The sweep has changed: {swept.outdated} saved jobs no longer belong, and are left out.", err=True)
    return show_report(report, write_report(report, out, overwrite=True), as_json, **counts)
