"""The kinds of chart. Each is narrow enough to stay readable on a phone."""

import warnings
from collections.abc import Mapping, Sequence
from io import BytesIO
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cmlapp_agents.agent_folder import Record
from cmlapp_experiments.report.content import Chart
from cmlapp_gym.storage.safe_text import label, text_style

BLUE, GREY = "#0072b2", "#767676"
_PALETTE = (BLUE, "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", GREY)
_DASHES = ("-", "--", ":", "-.")
_WIDTH, _TITLE_HEIGHT, _AXIS_HEIGHT = 4.7, 0.2, 0.5  # inches
_STYLE = {
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.fonttype": "none",  # text stays text, which browsers draw in any script
}


def render(chart: Chart, with_png: bool = True) -> dict[str, bytes]:
    """The chart's files by suffix: SVG, and PNG too if the installed fonts have every letter."""
    import matplotlib

    style = {**text_style(), **_STYLE, "svg.hashsalt": chart.name}
    with matplotlib.rc_context(style), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = _laid_out(chart)
        figure.savefig(svg := BytesIO(), format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
        if not with_png or any("missing from" in str(warning.message) for warning in caught):
            return {".svg": svg.getvalue()}
        figure.savefig(png := BytesIO(), format="png", pil_kwargs={"compress_level": 2})
    return {".svg": svg.getvalue(), ".png": png.getvalue()}


def _laid_out(chart: Chart) -> Any:
    """A figure that keeps a layout engine is measured and drawn once more for each file, so this one keeps none."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import TightLayoutEngine

    figure = Figure((_WIDTH, chart.height), dpi=170)
    FigureCanvasAgg(figure)
    figure.text(0.01, 1 - 0.04 / chart.height, label(chart.title, 56), va="top", fontsize=10, fontweight="bold")
    chart.draw(figure.subplots())
    below = max((legend.get_window_extent().y1 for legend in figure.legends), default=0) / figure.bbox.height
    above = _TITLE_HEIGHT / chart.height
    figure.subplots_adjust(bottom=below + _AXIS_HEIGHT / chart.height, top=1 - above)  # so that the ticks are final
    TightLayoutEngine(pad=0.5).execute(figure)
    figure.subplots_adjust(bottom=figure.subplotpars.bottom + below, top=figure.subplotpars.top - above)
    return figure


def bars(
    name: str, title: str, unit: str, rows: Sequence[tuple[str, float, float]], marks: Mapping[str, float]
) -> Chart:
    """A bar for each (label, value, half-width), and a line at each mark."""

    def draw(axes: Any) -> None:
        names, values, errors = zip(*rows, strict=True)
        axes.barh(range(len(rows)), values, color=BLUE, height=0.65)
        axes.errorbar(values, range(len(rows)), xerr=errors, fmt="none", color="black", linewidth=1)
        axes.set_yticks(range(len(rows)), [label(row, 28) for row in names])
        axes.set(xlabel=unit, ylim=(len(rows) - 0.4, -0.6))
        axes.locator_params(axis="x", nbins=5)
        handles = [axes.axvline(value, color=_PALETTE[1], linestyle="--") for value in marks.values()]
        _legend(axes, handles, list(marks))

    return Chart(name, title, draw, 1.3 + 0.23 * len(rows))


def columns(
    name: str,
    title: str,
    labels: tuple[str, str],
    edges: ArrayLike,
    heights: ArrayLike,
    errors: ArrayLike | None = None,
) -> Chart:
    """A column over each run of whole numbers from one edge up to the next."""

    def draw(axes: Any) -> None:
        widths = np.diff(edges)
        axes.bar(np.asarray(edges)[:-1] + (widths - 1) / 2, heights, 0.85 * widths, yerr=errors, color=BLUE)
        axes.set(xlabel=labels[0], ylabel=labels[1], ylim=(0 if errors is None else None, None))
        axes.locator_params(axis="x", nbins=6, integer=True)

    return Chart(name, title, draw, 3.09)


def against(name: str, title: str, rows: Sequence[str], seen: ArrayLike, expected: ArrayLike) -> Chart:
    """A bar for each count in the log, and a mark where the model puts it."""

    def draw(axes: Any) -> None:
        drawn = axes.barh(range(len(rows)), seen, color=BLUE, height=0.65)
        marks = axes.plot(expected, range(len(rows)), "D", color=_PALETTE[1], markersize=4)
        axes.set_yticks(range(len(rows)), [label(row, 28) for row in rows])
        axes.set(xlabel="Picks", ylim=(len(rows) - 0.4, -0.6))
        axes.locator_params(axis="x", nbins=5)
        _legend(axes, [drawn, *marks], ["the log", "the model"])

    return Chart(name, title, draw, 1.3 + 0.23 * len(rows))


def dots(
    name: str, title: str, unit: str, rows: Sequence[str], series: Mapping[str, ArrayLike], errors: ArrayLike
) -> Chart:
    """In each row, a mark for each series. ``errors`` are the first one's."""

    def draw(axes: Any) -> None:
        places, handles = np.arange(len(rows)), []
        for index, values in enumerate(series.values()):
            style = {"fmt": "oDsv^"[index % 5], "color": _PALETTE[index], "markersize": 5}
            handles.append(
                axes.errorbar(values, places + 0.22 * (index == 0) - 0.1, xerr=None if index else errors, **style)
            )
        axes.set_yticks(places, list(map(label, rows)))
        axes.set_yticks(places[1:] - 0.5, minor=True)
        axes.tick_params(axis="y", which="both", length=0)
        axes.grid(axis="y", which="minor", color="#dde1e6")
        axes.set(xlabel=unit, ylim=(len(rows) - 0.5, -0.5))
        _legend(axes, handles, list(series))

    return Chart(name, title, draw, 1.5 + 0.33 * len(rows))


def lines(
    name: str,
    title: str,
    labels: tuple[str, str],
    series: Mapping[str, tuple[ArrayLike, ArrayLike]],
    marks: Mapping[str, float] | None = None,
    errors: ArrayLike | None = None,
) -> Chart:
    """A line for each (x, y), and a level line at each mark. ``errors`` shades the first line."""
    levels = marks or {}

    def draw(axes: Any) -> None:
        from matplotlib.ticker import EngFormatter, MaxNLocator

        handles = []
        for index, (x, y) in enumerate(series.values()):
            style = {"color": _PALETTE[index % 8], "linestyle": _DASHES[(index + index // 8) % 2]}
            handles += axes.plot(x, y, marker="o" if np.size(x) < 13 else None, markersize=3, **style)
            if index == 0 and errors is not None:
                axes.fill_between(x, np.subtract(y, errors), np.add(y, errors), color=BLUE, alpha=0.2, linewidth=0)
        for index, value in enumerate(levels.values()):
            handles.append(axes.axhline(value, color=GREY, linewidth=1, linestyle=_DASHES[(index + 1) % 4]))
        axes.set(xlabel=labels[0], ylabel=labels[1])
        axes.xaxis.set(
            major_locator=MaxNLocator(6, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1),
            major_formatter=EngFormatter(sep=""),
        )
        if len(handles) > 1:
            _legend(axes, handles, [*series, *levels])

    return Chart(name, title, draw, 2.9 + 0.19 * ((len(series) + len(levels) + 1) // 2))


def bands(name: str, title: str, labels: tuple[str, str], x: ArrayLike, series: Mapping[str, Any]) -> Chart:
    """A line in a shaded band for each (y, low, high)."""

    def draw(axes: Any) -> None:
        handles = []
        for (y, low, high), colour, dashes in zip(series.values(), _PALETTE, _DASHES, strict=False):
            handles += axes.plot(x, y, color=colour, linestyle=dashes)
            axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.set(xlabel=labels[0], ylabel=labels[1])
        _legend(axes, handles, list(series))

    return Chart(name, title, draw, 2.9 + 0.19 * ((len(series) + 1) // 2))


def learning_curve(name: str, agent: str, record: Record, marks: Mapping[str, float], kept: float | None) -> Chart:
    """Validation draws other markets. So the curve is scaled to what the checkpoint ``kept`` earns on the marks'."""
    scale, profit = 1.0, "Profit of the training episodes" if record.task else "Profit on validation episodes"
    if kept and not record.task and record.best["value"] * kept > 0:
        scale, profit = kept / record.best["value"], "Validation profit, rescaled"
    steps, values, errors = (np.array([point[key] for point in record.curve]) for key in ("step", "value", "stderr"))
    labels = ("Training steps", profit)
    return lines(name, f"Learning: {agent}", labels, {record.algo: (steps, scale * values)}, marks, 2 * scale * errors)


def over_time(
    name: str,
    title: str,
    labels: tuple[str, str],
    x: ArrayLike,
    seen: ArrayLike,
    expected: ArrayLike,
    errors: ArrayLike,
) -> Chart:
    """A mark for each period of the log, and a line for the model."""

    def draw(axes: Any) -> None:
        marks = axes.errorbar(x, seen, errors, fmt="o", color=BLUE, markersize=3.5, linewidth=0.8)
        line = axes.plot(x, expected, color=_PALETTE[1])
        axes.set(xlabel=labels[0], ylabel=labels[1], xlim=(0, 100), ylim=(0, None))
        _legend(axes, [marks, *line], ["the log", "the model"])

    return Chart(name, title, draw, 2.5)


def shaded_table(
    name: str, title: str, labels: tuple[str, str], rows: Sequence[str], columns: Sequence[str], shares: ArrayLike
) -> Chart:
    """Shares from 0 to 1, written in cells that darken with them."""
    values = np.asarray(shares)
    slanted = max(map(len, columns)) > 5

    def draw(axes: Any) -> None:
        darkest = values.max() or 1
        axes.pcolormesh(values, cmap="Blues", vmin=0, vmax=darkest)
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if value > 0.6 * darkest else "black"
            axes.text(
                column + 0.5, row + 0.5, f"{abs(100 * value):.0f}", ha="center", va="center", color=colour, fontsize=8
            )
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
        axes.set_xticks(np.arange(len(columns)) + 0.5, [label(column, 16) for column in columns], **slant)
        axes.set(xlabel=labels[0], ylabel=labels[1])
        _name_rows(axes, rows)

    return Chart(name, title, draw, 1.1 + 0.6 * slanted + 0.24 * len(rows))


def timeline(name: str, title: str, rows: Sequence[str], edges: ArrayLike, shares: ArrayLike) -> Chart:
    """A strip for each row over the customers, darker where its share is nearer 1."""

    def draw(axes: Any) -> None:
        axes.pcolormesh(edges, np.arange(len(rows) + 1), shares, cmap="Blues", vmin=0, vmax=1, rasterized=True)
        axes.set(xlabel="Customers so far. Darker is more visible.")
        axes.locator_params(axis="x", nbins=4, integer=True)
        _name_rows(axes, rows)

    return Chart(name, title, draw, 1.0 + 0.19 * len(rows))


def _name_rows(axes: Any, rows: Sequence[str]) -> None:
    axes.set_yticks(np.arange(len(rows)) + 0.5, list(map(label, rows)))
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _legend(axes: Any, handles: list[Any], names: list[str]) -> None:
    if handles:
        legend = axes.figure.legend(handles, ["-"] * len(names), loc="lower center", ncols=2, borderaxespad=0)
        for text, name in zip(legend.get_texts(), names, strict=True):  # matplotlib drops labels that start with _
            text.set_text(label(name))
