"""The commands simulate and fit."""

from pathlib import Path
from typing import Any

import click
import numpy as np

import cmlapp_agents
from cmlapp_experiments.cli.agents import agent_option
from cmlapp_experiments.cli.options import (
    PATH,
    form_options,
    json_option,
    overwrite_option,
    seed_option,
    table_options,
    takes_market,
    whole_option,
)
from cmlapp_experiments.cli.output import show
from cmlapp_experiments.report.content import Table, amount, interval
from cmlapp_experiments.report.fitted import CHART_NAMES, fit_charts
from cmlapp_experiments.report.writing import chart_paths, with_charts
from cmlapp_gym import Fit, Market, fit_market
from cmlapp_gym.files.market_file import require_toml_name
from cmlapp_gym.files.paths import require_writable

_PRODUCT_FIELDS = ("appeal", "conversion", "profit")


@click.command()
@takes_market
@agent_option
@form_options
@whole_option("--episodes", "Each is a world of the log.", default=1)
@seed_option
@click.option("--out", type=PATH, required=True, metavar="LOG", help="A .csv or .parquet file.")
@overwrite_option
@json_option
def simulate(market: Market, agent: str, out: Path, as_json: bool, **options: Any) -> None:
    """Write an agent's episodes as a log, with a row for each product shown in a visit.

    \b
    Examples:
      cmlapp simulate retail --agent random --episodes 1000 --out log.csv
    """
    visits = cmlapp_agents.simulate(agent, market, out, progress=True, **options)
    show(as_json, {"visits": visits}, f"Wrote {visits:,} visits to {out}.")


@click.command()
@click.argument("log", type=PATH)
@click.option(
    "--out", type=PATH, required=True, metavar="MARKET_FILE", help="The .toml file to write. Two charts go beside it."
)
@click.option("--holdout", type=PATH, metavar="LOG", help="A log to score, not to fit.")
@click.option("--catalogue", type=PATH, metavar="FILE", help="A table of names and profits.")
@whole_option("--horizon", "The fitted market's customers.  [default: the visits in a world, at most 1000]")
@table_options
@overwrite_option
@json_option
def fit(log: Path, out: Path, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Fit a market to a log of what was shown and picked.

    A log has the columns visit, product, position and chosen; and optionally world, downloads, converted
    and profit.

    \b
    Examples:
      cmlapp fit log.csv --out shop.toml
      cmlapp fit may.xlsx --holdout june.xlsx --catalogue products.csv --column chosen=Clicked --out shop.toml
    """
    require_toml_name(out)
    require_writable([out, *chart_paths((f"{out.stem}-{name}" for name in CHART_NAMES), out.parent)], overwrite)
    result = fit_market(log, progress=True, **options)
    with with_charts(fit_charts(out.stem, result), out, overwrite) as stage:
        result.market.save(stage / out.name)
    show(
        as_json,
        _as_data(result),
        *_as_text(result),
        f"Wrote {out}, and charts of its visibility and influence beside it.",
    )


def _as_data(result: Fit) -> dict[str, Any]:
    market, scores = result.market, ("log_likelihood_per_visit", "holdout_log_likelihood_per_visit")
    return {
        **{key: getattr(result, key) for key in ("visits", *scores, "warnings")},
        "models": {name: dict(zip(scores, both, strict=True)) for name, both in result.models.items()},
        "estimates": {
            "name": market.name,
            **{field: getattr(market, field).tolist() for field in (*_PRODUCT_FIELDS, "visibility")},
            "strength": market.influence.strength or 0.0,
            "exponent": market.influence.exponent,
        },
        "stderr": {field: np.asarray(errors).tolist() for field, errors in result.stderr.items()},
    }


def _as_text(result: Fit) -> list[str | Table]:
    market, errors = result.market, result.stderr
    products = [
        (name, *(interval(getattr(market, field)[index], errors[field][index]) for field in _PRODUCT_FIELDS))
        for index, name in enumerate(market.name)
    ]
    shared = [
        (f"visibility {at}", interval(*pair))
        for at, pair in enumerate(zip(market.visibility, errors["visibility"], strict=True), 1)
    ]
    if market.influence.kind != "none":
        shared[:0] = [
            (f"influence {key}", interval(getattr(market.influence, key), errors[key]))
            for key in ("strength", "exponent")
        ]
    models = [
        (name, amount(own), "–" if held_out is None else amount(held_out))
        for name, (own, held_out) in result.models.items()
    ]
    return [
        f"Fitted to {result.visits:,} visits. ± is one standard error.",
        Table(("Product", "Appeal", "Conversion", "Profit"), products),
        Table(("Parameter", "Estimate"), shared),
        Table(("Model", "Log-likelihood per visit", "Held out"), models),
        *(f"Warning: {warning}" for warning in result.warnings),
    ]
