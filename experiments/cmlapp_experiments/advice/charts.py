"""The charts of a fitted market."""

import numpy as np

from cmlapp_experiments.report.charts import lines
from cmlapp_experiments.report.content import Chart
from cmlapp_gym import Fit

CHART_NAMES = ("visibility", "influence")


def fit_charts(stem: str, fit: Fit) -> list[Chart]:
    market = fit.market
    positions = np.arange(1, len(market.visibility) + 1)
    counts = np.linspace(0, max(1, fit.highest_count), 200)
    return [
        lines(
            f"{stem}-{CHART_NAMES[0]}",
            "Fitted visibility, ± 2 standard errors",
            ("Screen position", "Visibility"),
            {"visibility": (positions, market.visibility)},
            errors=2 * fit.stderr["visibility"],
        ),
        lines(
            f"{stem}-{CHART_NAMES[1]}",
            "Fitted influence, over the counts in the log",
            ("Downloads", "Added to appeal"),
            {"influence": (counts, market.influence(counts))},
            {"median appeal": float(np.median(market.appeal))},
        ),
    ]
