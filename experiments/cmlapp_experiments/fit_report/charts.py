"""The charts of a fitted market."""

import numpy as np

from cmlapp_experiments.report.charts import lines, over_time
from cmlapp_experiments.report.content import Chart
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_shop.fitting.drift import PERIODS, periods_of
from cmlapp_shop.fitting.fit import Fit

CHART_NAMES = ("visibility", "influence")
_PICKS_IN_A_PERIOD = 5  # of an average product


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
            "Fitted influence, over the sales in the log",
            ("Sales so far", "Added to appeal"),
            {"influence": (counts, market.influence(counts))},
            {"median appeal": float(np.median(market.appeal))},
        ),
    ]


def picks_over_time(fit: Fit, products: Ints) -> list[Chart]:
    """None if the log has no order, or too few picks to cut up."""
    log = fit.evidence.log
    count = min(PERIODS, int(log.chosen.sum() / len(log.names) / _PICKS_IN_A_PERIOD))
    if count < 3 or not log.is_in_order:
        return []
    periods, shape = periods_of(log, count).repeat(log.sizes), (len(log.names), count)
    observed, expected, variance = fit.evidence.residuals.by(log.product, periods, shape)
    showings = np.bincount(log.product * np.int64(count) + periods, log.row_weight, observed.size).reshape(shape)
    per_100 = 100 / np.where(showings > 0, showings, np.nan)
    x = 100 * (np.arange(count) + 0.5) / count
    return [
        over_time(
            f"over-time-{number}",
            log.names[product],
            ("Through the log, in percent", "Picks for 100 showings"),
            x,
            *(values[product] * per_100[product] for values in (observed, expected, 2 * np.sqrt(variance))),
        )
        for number, product in enumerate(products, 1)
    ]
