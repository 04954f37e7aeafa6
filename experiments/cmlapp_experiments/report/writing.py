"""Write a report's folder: one offline page, with its data and charts beside it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from cmlapp_experiments.report.charts import render
from cmlapp_experiments.report.content import Chart, Records, Report
from cmlapp_gym import Market
from cmlapp_gym.runtime.memory import without_collection
from cmlapp_gym.storage.paths import require_writable, write_bytes, write_json, write_text
from cmlapp_gym.storage.results import locked, staged
from cmlapp_gym.storage.safe_text import as_cell, printable

FORMAT = 1
_PATIENCE = 60.0  # seconds to wait for another writer of the same report
PAGE, DATA, TABLE = "report.html", "results.json", "results.csv"


def reserve(folder: Path, overwrite: bool) -> None:
    """Refuse now, not after the work, if the report could not be written."""
    require_writable([folder / name for name in (PAGE, DATA, TABLE)], overwrite)


def write_report(report: Report, folder: Path, overwrite: bool) -> Path:
    """The report takes the place of any earlier one whole, or not at all."""
    charts = _chart_files(chart for section in report.sections for chart in section.charts)
    tables = {TABLE: report.data["rows"], **{f"{name}.csv": rows for name, rows in report.more_tables.items()}}
    page = _page(report, charts, [DATA, *tables, "each chart"])

    anchor = folder / PAGE
    with locked(anchor, _PATIENCE), staged(anchor, overwrite, lambda: _files_of_page(anchor)) as stage:
        for name, content in charts.items():
            write_bytes(stage / name, content)
        for name, rows in tables.items():
            write_text(stage / name, _as_csv(rows))
        for name, market in report.markets.items():
            market.save(stage / name)
        write_json(stage / DATA, {"format": FORMAT, "finding": report.finding, **report.data})
        write_text(stage / PAGE, page)
    return anchor


def write_beside(market: Market, anchor: Path, report: Report, page: str, kept: Sequence[str], overwrite: bool) -> None:
    """A market file, with a report's page and the charts named in ``kept``."""
    charts = _chart_files((chart for section in report.sections for chart in section.charts), kept)
    files = {name: content for name, content in charts.items() if Path(name).stem in kept}
    files[page] = _page(report, charts, [anchor.name]).encode()
    with _staged_files(files, anchor, overwrite) as stage:
        market.save(stage / anchor.name)


def chart_paths(names: Iterable[str], folder: Path) -> list[Path]:
    return [folder / f"{name}{suffix}" for name in names for suffix in (".svg", ".png")]


def write_chart(chart: Chart, folder: Path, overwrite: bool) -> None:
    with _staged_files(_chart_files([chart]), folder / f"{chart.name}.svg", overwrite):
        pass


@contextmanager
def _staged_files(files: Mapping[str, bytes], anchor: Path, overwrite: bool) -> Iterator[Path]:
    outdated = [f"{Path(name).stem}.png" for name in files if name.endswith(".svg")]  # a chart may lose its PNG
    with locked(anchor, _PATIENCE), staged(anchor, overwrite, lambda: outdated) as stage:
        for name, content in files.items():
            write_bytes(stage / name, content)
        yield stage


def _page(report: Report, charts: Mapping[str, bytes], beside: Sequence[str]) -> str:
    import jinja2

    drawings = {Path(name).stem: _drawing(content) for name, content in charts.items() if name.endswith(".svg")}
    loader = jinja2.PackageLoader("cmlapp_experiments.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["printable"] = printable
    return environment.get_template("report.html").render(report=report, drawings=drawings, files=beside)


def _chart_files(charts: Iterable[Chart], with_png: Sequence[str] | None = None) -> dict[str, bytes]:
    """``with_png`` names those that need one, if not all do."""
    with without_collection():
        rendered = {chart.name: render(chart, with_png is None or chart.name in with_png) for chart in charts}
    return {name + suffix: content for name, files in rendered.items() for suffix, content in files.items()}


def _drawing(svg: bytes) -> str:
    """The ``<svg>`` element, which a page embeds."""
    return "".join(svg.decode(errors="replace").partition("<svg")[1:])


def _files_of_page(page: Path) -> Iterator[str]:
    """The tables that a saved page lists, and the charts that it shows. Other files in its folder are the user's."""
    with suppress(OSError):
        text = page.read_bytes().decode(errors="replace")
        yield from re.findall(r"[\w-]+\.csv", text.partition("<footer>")[2])
        for path in filter(Path.is_file, page.parent.glob("*.svg")):
            if (drawing := _drawing(path.read_bytes())) and drawing in text:
                yield from (path.name, f"{path.stem}.png")


def _as_csv(rows: Records) -> str:
    lines = [list(rows[0]), *(row.values() for row in rows)] if rows else []
    cells = [[as_cell(cell) if isinstance(cell, str) else cell for cell in line] for line in lines]
    csv.writer(text := io.StringIO()).writerows(cells)
    # Excel reads UTF-8 only after a byte-order mark. Plain ASCII goes without, for the sake of other readers.
    return text.getvalue() if text.getvalue().isascii() else "\ufeff" + text.getvalue()
