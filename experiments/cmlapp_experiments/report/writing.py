"""Write a report's folder: one offline page, with its data and charts beside it."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

from cmlapp_experiments.report.charts import render
from cmlapp_experiments.report.content import Chart, Records, Report
from cmlapp_gym.files.paths import atomic, require_writable, write_json, write_text
from cmlapp_gym.files.safe_text import guard_formula, printable

FORMAT = 1
PAGE, DATA, TABLE = "report.html", "results.json", "results.csv"


def reserve(folder: Path, overwrite: bool) -> None:
    """Refuse now, not after the work, if the report could not be written."""
    require_writable([folder / name for name in (PAGE, DATA, TABLE)], overwrite)


def write_report(report: Report, folder: Path, overwrite: bool) -> Path:
    import jinja2

    charts = [chart for section in report.sections for chart in section.charts]
    tables = {TABLE: report.data["rows"], **{f"{name}.csv": rows for name, rows in report.more_tables.items()}}
    reserve(folder, overwrite)
    require_writable([folder / name for name in tables], overwrite)
    drawings = write_charts(charts, folder, overwrite)
    for name, rows in tables.items():
        write_text(folder / name, _as_csv(rows))
    write_json(folder / DATA, {"format": FORMAT, "finding": report.finding, **report.data})

    loader = jinja2.PackageLoader("cmlapp_experiments.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["printable"] = printable
    page = environment.get_template("report.html").render(report=report, drawings=drawings, files=[DATA, *tables])
    write_text(folder / PAGE, page)
    return folder / PAGE


def chart_paths(names: Iterable[str], folder: Path) -> list[Path]:
    return [folder / f"{name}{suffix}" for name in names for suffix in (".svg", ".png")]


def write_charts(charts: list[Chart], folder: Path, overwrite: bool) -> dict[str, str]:
    """Returns each chart's ``<svg>`` element by name."""
    require_writable(chart_paths((chart.name for chart in charts), folder), overwrite)
    drawings = {}
    for chart in charts:
        files = render(chart)
        for suffix, content in files.items():
            with atomic(folder / f"{chart.name}{suffix}") as draft:
                draft.write_bytes(content)
        svg = files[".svg"].decode()
        drawings[chart.name] = svg[svg.index("<svg") :]
    return drawings


def _as_csv(rows: Records) -> str:
    lines = [list(rows[0]), *(row.values() for row in rows)] if rows else []
    cells = [[guard_formula(cell) if isinstance(cell, str) else cell for cell in line] for line in lines]
    csv.writer(text := io.StringIO()).writerows(cells)
    # Excel reads UTF-8 only after a byte-order mark. Plain ASCII goes without, for the sake of other readers.
    return text.getvalue() if text.getvalue().isascii() else "\ufeff" + text.getvalue()
