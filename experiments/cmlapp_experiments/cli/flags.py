"""The arguments and options that commands share."""

import functools
import json
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import click

from cmlapp_agents.built_in import AGENT_NAMES
from cmlapp_agents.policies.loading import import_function
from cmlapp_gym.errors import brief
from cmlapp_gym.market.fields.declared import FIELDS, ON_OR_OFF, ONE_OR_EACH, OVERRIDES
from cmlapp_gym.market.pins_and_caps import warn_of_idle_caps
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.storage.encoding import TableOptions

Command = Callable[..., Any]
PATH = click.Path(path_type=Path, readable=False)
_A_FAD = """'{"kind": "fad", "peak": 1.5}'"""


def _whole(text: str | int) -> int:
    try:
        value = Decimal(text)
        if value.is_finite() and value.adjusted() < 100 and value == int(value):
            return int(value)
    except InvalidOperation:
        pass
    raise ValueError(f"{brief(text)} is not a whole number")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{brief(text)} is not a list of numbers such as 1,0.6,0.4") from None


def _one_or_each(text: str) -> float | list[float]:
    values = _numbers(text)
    return values if len(values) > 1 else values[0]


def pairs(_: click.Context, option: click.Parameter, given: tuple[str, ...]) -> dict[str, str] | None:
    example = "opened=picked" if option.name == "events" else "profit=Margin"
    for pair in given:
        if "=" not in pair:
            raise click.BadParameter(f"{brief(pair)} must look like {option.metavar}, as in {example}")
    return dict(pair.split("=", 1) for pair in given) or None


def _rules(_: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    """A table by name, which may itself hold a =. A cap may also be one number."""
    pairs = [text.rpartition("=") for text in given]
    one_for_all = option.name == "category_cap" and len(pairs) == 1 and not pairs[0][1]
    try:
        if not (one_for_all or all(name for name, _, _ in pairs)):
            raise ValueError
        table = {name: value if option.name == "category" else float(value) for name, _, value in pairs}
    except ValueError:
        raise click.BadParameter(f"{' '.join(map(brief, given))} must look like {option.metavar}") from None
    if len(table) < len(pairs):
        raise click.BadParameter("one name is given twice")
    return table[""] if one_for_all else table or None


def _customers(_: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text and text.lstrip().startswith("{"):
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            raise click.BadParameter(f"{brief(text)} is not JSON such as {_A_FAD}") from None
    return import_function(text) if text and ":" in text and text.partition(":")[2][:1].isidentifier() else text


def whole(name: str, text: str, **settings: Any) -> Callable[[Command], Command]:
    """An integer that may be written as 5e5 or 500_000."""
    return click.option(name, type=_whole, metavar="N", help=text, show_default=True, **settings)


def numbers(name: str, text: str) -> Callable[[Command], Command]:
    return click.option(name, type=_numbers, metavar="A,B,…", help=text)


def _field_option(name: str) -> Callable[[Command], Command]:
    spelling, text = FIELDS[name].flag or ("", "")
    if spelling == ON_OR_OFF:
        return click.option(f"--{name}/--no-{name}", default=None, help=text)
    if "=" in spelling:
        settings = {"multiple": True, "callback": _rules, "metavar": spelling, "help": f"{text} May be repeated."}
        return click.option(f"--{name.replace('_', '-')}", **settings)  # type: ignore[arg-type]
    read = {"N": _whole, "A,B,…": _numbers, ONE_OR_EACH: _one_or_each, "WEIGHT": float}.get(spelling, str)
    text += " One for all products, or one each." * (spelling == ONE_OR_EACH)
    return click.option(f"--{name.replace('_', '-')}", type=read, metavar=spelling, help=text)


def _stacked(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda inner, option: option(inner), reversed(options), command)


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace results that are already there.")
export = click.option("--export", type=PATH, metavar="FILE", help="Write the display as CSV: position,product.")
report = click.option("--out", type=PATH, metavar="DIR", help="Write report.html, its data and its charts here.")
seed = whole("--seed", "The seed of the random numbers.", default=0)
effort = click.option("--effort", default=1.0, show_default=True, help="Scales the search or the fit, from 0 to 100.")
forms = _stacked(
    click.option("--action", metavar="FORM", help="What your own policy gives: ranking, scores, prices or index."),
    click.option(
        "--observation", metavar="FORM", help="What your own policy takes: downloads, features, products or last-visit."
    ),
)
sample = click.option("--sample", is_flag=True, help="Let a model sample its actions, and not take the most likely.")
customers = click.option(
    "--customers",
    callback=_customers,
    metavar="KIND",
    help=f"How customers really choose: cascade, JSON such as {_A_FAD}, or module:name, which runs its code.",
)
cluster = _stacked(
    whole("--workers", "Local processes.  [default: one a core]"),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler. Needs the cluster extra."),
)
USERS_AGENT = (
    "a trained agent's folder, a file from cmlapp adp, module:name, or an SB3 zip. "
    "Loading either of the last two runs its code."
)
agent = click.option(
    "--agent", default="greedy", show_default=True, metavar="AGENT", help=f"{', '.join(AGENT_NAMES)}; or {USERS_AGENT}"
)
table = _stacked(
    click.option(
        "--column",
        "columns",
        multiple=True,
        callback=pairs,
        metavar="FIELD=HEADER",
        help="Read a field from the column with this header.",
    ),
    click.option("--encoding", metavar="NAME", help="A text table's encoding, such as cp1251."),
    click.option("--decimal", metavar="MARK", help="A table's decimal mark: a point or a comma."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
)
rules = _stacked(*map(_field_option, ("pin", "category", "category_cap")))
_market_options = _stacked(click.argument("source", metavar="MARKET"), *map(_field_option, OVERRIDES), table, customers)
_TO_RESOLVE = (*OVERRIDES, *TableOptions._fields, "customers", "action", "observation")


def market(command: Command) -> Command:
    """Give a command MARKET, its overrides and --customers, and call it with the ``Problem`` first."""

    @functools.wraps(command)
    def resolving(source: str, **options: Any) -> Any:
        given = {key: value for key in _TO_RESOLVE if (value := options.pop(key, None)) is not None}
        click.get_current_context().meta.update(market=Path(source).name, overrides=given)
        problem = resolve(source, **given)
        warn_of_idle_caps(problem.market)
        return command(problem, **options)

    return _market_options(resolving)
