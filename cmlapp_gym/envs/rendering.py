"""Draw the shelf and the counts."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.kernels.arrays import Indices, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.storage.safe_text import label, text_style

_MOST_ROWS = 12


class Scene(NamedTuple):
    market: Market
    downloads: Ints
    ranking: Indices  # the last display, with N in the empty slots
    step: int
    picked: int


class _Row(NamedTuple):
    name: str
    value: float
    picked: bool
    left: float = math.inf  # in stock


def _panels(scene: Scene) -> dict[str, list[_Row]]:
    """The shelf in screen order with each position's visibility, and the most downloaded products."""
    market = scene.market

    def title(text: str, rows: int) -> str:
        return f"{text} ({_MOST_ROWS} of {rows:,})" if rows > _MOST_ROWS else text

    shelf, left = [], np.append(market.stock_left(scene.downloads), math.inf)
    for slot in np.argsort(market.positions)[:_MOST_ROWS]:
        product, position = scene.ranking[slot], market.positions[slot]
        name = label(market.name[product]) if product < market.n_products else "(empty)"
        shelf.append(
            _Row(f"{position}. {name}", market.visibility[position - 1], product == scene.picked, left[product])
        )
    leaders = np.argsort(-scene.downloads, kind="stable")[:_MOST_ROWS]
    counts = [
        _Row(label(market.name[index]), scene.downloads[index], index == scene.picked, left[index]) for index in leaders
    ]
    return {title("Shelf visibility", market.capacity): shelf, title("Downloads", market.n_products): counts}


def _heading(scene: Scene) -> str:
    if scene.step == 0:
        return f"Before the first of {scene.market.horizon:,} customers"
    pick = label(scene.market.name[scene.picked]) if scene.picked >= 0 else "nothing"
    return f"Customer {scene.step:,} of {scene.market.horizon:,} picked {pick}"


def _amount(row: _Row) -> str:
    amount = f"{row.value:.3g}" if isinstance(row.value, float) else f"{row.value:,}"
    if row.left == math.inf:
        return amount
    return f"{amount} ({row.left:,.0f} left)" if row.left else f"{amount} (sold out)"


def as_text(scene: Scene) -> str:
    from rich.cells import set_cell_size

    lines = [_heading(scene)]
    for title, rows in _panels(scene).items():
        longest = max(row.value for row in rows) or 1
        lines += ["", title]
        for row in rows:
            bar = "#" * round(20 * row.value / longest)
            lines.append(f"{'>' if row.picked else ' '} {set_cell_size(row.name, 28)} {bar:20} {_amount(row)}")
    return "\n".join(lines) + "\n"


def as_image(scene: Scene) -> NDArray[np.uint8]:
    import matplotlib
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    with matplotlib.rc_context({**text_style(), "font.size": 9}):
        figure, room = Figure((8, 4), dpi=100), 2.2 if scene.market.has_stock else 1.4  # for the labels
        figure.suptitle(_heading(scene), fontsize=12)
        for left, (title, rows) in zip((0.25, 0.73), _panels(scene).items(), strict=True):
            axes = figure.add_axes((left, 0.04, 0.24, 0.78))
            colours = ["#d55e00" if row.picked else "#0072b2" for row in rows]
            bars = axes.barh(range(len(rows)), [row.value for row in rows], color=colours)
            axes.bar_label(bars, list(map(_amount, rows)), padding=3)
            axes.set_yticks(range(len(rows)), [row.name for row in rows])
            axes.set(
                xticks=[], xlim=(0, room * (max(row.value for row in rows) or 1)), ylim=(max(len(rows), 6) - 0.4, -0.6)
            )
            axes.set_title(title, loc="left", fontsize=10)
            axes.spines[["top", "right", "bottom"]].set_visible(False)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
