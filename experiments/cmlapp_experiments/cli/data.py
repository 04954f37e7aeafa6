"""The commands simulate and fit."""

from pathlib import Path
from typing import Any

import click

import cmlapp_agents
from cmlapp_experiments.cli import flags
from cmlapp_experiments.cli.export import write_display
from cmlapp_experiments.cli.output import show
from cmlapp_experiments.fit_report import summary
from cmlapp_experiments.fit_report.charts import CHART_NAMES
from cmlapp_experiments.fit_report.page import fit_report, next_steps
from cmlapp_experiments.report.writing import chart_paths, write_beside
from cmlapp_gym import InputError
from cmlapp_gym.market.market_file import require_toml_name
from cmlapp_gym.market.problem import Problem
from cmlapp_gym.storage.paths import require_writable
from cmlapp_shop.advice.advice import advise
from cmlapp_shop.fitting.checking.check import Outcome
from cmlapp_shop.fitting.fit import all_warnings, fit_market

_MOST_ROWS = 8
_ATTRIBUTE = "A column that acts on appeal; log:NAME takes its logarithm. May be repeated."
_EVENT = "What an unusual event means: shown, picked, bought or ignored. May be repeated."


@click.command()
@flags.market
@flags.agent
@flags.forms
@flags.whole("--episodes", "Each is a world of the log.", default=1)
@flags.seed
@click.option("--out", type=flags.PATH, required=True, metavar="LOG", help="A .csv or .parquet file.")
@flags.overwrite
@flags.as_json
def simulate(problem: Problem, agent: str, out: Path, as_json: bool, **options: Any) -> None:
    """Write an agent's episodes as a log, with a row for each product shown in a visit.

    \b
    Examples:
      cmlapp simulate retail --agent random --episodes 1000 --out log.csv
    """
    visits = cmlapp_agents.simulate(agent, problem, out, progress=True, **options)
    show(as_json, {"visits": visits}, f"Wrote {visits:,} visits to {out}.")


@click.command()
@click.argument("log", type=flags.PATH)
@click.option(
    "--out",
    type=flags.PATH,
    required=True,
    metavar="MARKET_FILE",
    help="The .toml file. A report and two charts go beside it.",
)
@click.option("--holdout", type=flags.PATH, metavar="LOG", help="A log to score, not to fit.")
@click.option("--catalogue", type=flags.PATH, metavar="FILE", help="A table of names and profits.")
@click.option("--attribute", "attributes", multiple=True, metavar="NAME", help=_ATTRIBUTE)
@click.option(
    "--segment", metavar="COLUMN", help="The column that names each visit's kind of customer, such as a query."
)
@click.option("--event", "events", multiple=True, callback=flags.pairs, metavar="WORD=KIND", help=_EVENT)
@click.option("--include-unseen", is_flag=True, help="Add the catalogue's products that the log never shows.")
@flags.whole("--horizon", "The customers to plan for.  [default: the visits in a world, at most 1000]")
@click.option("--share-who-picked", type=float, help="For a log of buyers only: their share of all visitors.")
@click.option("--no-shrink", is_flag=True, help="Plain maximum likelihood, which trusts thin evidence too much.")
@click.option("--no-scrolling", is_flag=True, help="Short displays are what the shop showed, and not cut short.")
@flags.rules
@flags.export
@flags.table
@flags.overwrite
@flags.as_json
def fit(
    log: Path,
    out: Path,
    export: Path | None,
    no_shrink: bool,
    no_scrolling: bool,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Fit a market to a log of what was shown and picked, and say what to show.

    A log has a row for each product shown, with the columns visit, product and chosen; or a row for each event, as
    trackers write them; or a row for each visit, with its display in one cell.

    \b
    Examples:
      cmlapp fit log.csv --out shop.toml
      cmlapp fit events.jsonl --catalogue products.csv --attribute badge --export display.csv --out shop.toml
      cmlapp fit may.xlsx --holdout june.xlsx --catalogue products.csv --column chosen=Clicked --out shop.toml
    """
    require_toml_name(out)
    page = out.with_name(f"{out.stem}-report.html")
    charts = [f"{out.stem}-{name}" for name in CHART_NAMES]
    results = [out, page, *chart_paths(charts, out.parent)]
    if export and export.resolve() in (path.resolve() for path in (log, options["catalogue"] or log, *results)):
        raise InputError(f"{export} is already an input or a result of this command. Export to another file.")
    require_writable([*results, *filter(None, [export])], overwrite)
    result = fit_market(log, shrink=not no_shrink, scrolling=not no_scrolling, progress=True, **options)
    advice = advise(result)
    market = result.market.replace(warnings=all_warnings(advice.checks, result.remarks), verdict=advice.verdict)
    write_beside(market, out, fit_report(out.stem, log.name, result, advice), page.name, charts, overwrite)
    if export:
        shown = zip(
            advice.display.positions.tolist(), map(market.name.__getitem__, advice.display.ranking), strict=True
        )
        write_display(export, shown, overwrite)
    listed = summary.products_that_matter(result, advice, _MOST_ROWS)
    show(
        as_json,
        {**summary.as_data(result, advice), "warnings": market.warnings, "report": str(page)},
        summary.finding(result, advice),
        summary.display_table(result, advice),
        *summary.display_notes(result, advice),
        summary.earnings(result, advice),
        summary.personalising(advice),
        summary.segment_table(result, advice),
        *summary.segment_doubts(advice),
        summary.rule_table(advice),
        " ",
        f"Checks passed: {sum(check.outcome is Outcome.PASSED for check in advice.checks)} of {len(advice.checks)}.",
        *("{}, {}: {}".format(*row) for row in summary.checks_table(advice).rows if row[1] != "passed"),
        " ",
        *(f"Next: {step}" for step in next_steps(result, advice)),
        " ",
        f"Fitted to {result.visits:,} visits. {len(listed)} of {market.n_products:,} products, ± one standard error:",
        summary.product_table(result, listed),
        summary.effect_table(result) if result.effects or market.influenced else None,
        summary.model_table(result) if options["holdout"] else None,
        *(f"Warning: {remark}" for remark in result.remarks),
        f"Wrote {out}, and the report {page}, which has all the estimates.",
        summary.scope(result, advice),
    )
