"""Print a result: as JSON, or as sentences and tables in which users' text stays text."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from cmlapp_experiments.report.content import Report, TextTable
from cmlapp_gym.storage.safe_text import printable

_MOST_ROWS = 60


def show(as_json: bool, data: Mapping[str, Any], *parts: str | TextTable | None) -> None:
    if as_json:
        click.echo(json.dumps(data, allow_nan=False))
        return
    for part in filter(None, parts):
        if isinstance(part, str):
            click.echo(printable(part))
        else:
            _print_table(part)


def _print_table(table: TextTable) -> None:
    from rich import box, console
    from rich import table as rich_table
    from rich.text import Text

    drawn = rich_table.Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, column in enumerate(table.columns):
        drawn.add_column(Text(column), justify="left" if index < table.labels else "right", overflow="fold")
    for row in table.rows[:_MOST_ROWS]:
        drawn.add_row(*(Text(printable(cell)) for cell in row))
    terminal = console.Console()
    if not terminal.is_terminal:
        terminal = console.Console(width=250)  # a file or a pipe has no edge to wrap at
    terminal.print(drawn)
    if len(table.rows) > _MOST_ROWS:
        click.echo(f"And {len(table.rows) - _MOST_ROWS:,} more rows; --json lists them all.")


def show_report(report: Report, page: Path | None, as_json: bool, **more: int) -> int:
    """Returns the exit code."""
    tables = [part for section in report.sections if section.table for part in (section.title, section.table)]
    data = {"finding": report.finding, **report.data, **more, "report": page and str(page)}
    show(as_json, data, report.finding, " ", *tables, f"Report: {page}" if page else None)
    return int(bool(report.data.get("failed")))
