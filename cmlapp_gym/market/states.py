"""What an agent may go by, in each of many worlds; and the drawn markets behind them."""

from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.kernels.compiler import kernel
from cmlapp_gym.kernels.draws import Truth, draw_markets, new_truth, true_model, updated_conversion
from cmlapp_gym.kernels.dynamics import Worlds
from cmlapp_gym.kernels.knowledge import Knowledge
from cmlapp_gym.kernels.model import Model, fill_attraction
from cmlapp_gym.kernels.streams import Streams
from cmlapp_gym.market.market import Market


class States(NamedTuple):
    downloads: Ints  # (rows, N)
    steps: Ints  # (rows,)
    known: Knowledge | None = None  # None where the market is not drawn

    def among(self, rows: Any) -> "States":
        return States(self.downloads[rows], self.steps[rows], self.known and self.known.among(rows))


def stated_knowledge(market: Market, downloads: Ints, misses: Ints | int = 0) -> Knowledge:
    """The stated values. Under `hidden`, the added sales and the misses tell of the conversions."""
    spreads, sales = market.spreads, np.maximum(downloads - market.downloads, 0)
    trials = spreads.trials if market.hides else np.inf
    conversion, trials = updated_conversion.py_func(market.conversion, trials, sales, misses)  # type: ignore[attr-defined]
    rows = np.ones((len(downloads), 1), np.int64)
    doubt = rows * spreads.appeal**2 * market.hides
    return Knowledge(
        market.hides, rows * market.profit, rows * market.appeal, doubt, conversion, trials, misses + 0 * sales
    )


def states_at(market: Market, downloads: Ints, steps: Ints, misses: Ints | int = 0) -> States:
    return States(downloads, steps, stated_knowledge(market, downloads, misses) if market.drawn else None)


def told_market(market: Market, values: Truth | Knowledge, world: int) -> Market:
    """With the values that one world's seller is told in place of their spreads."""
    if market.hides:
        return market.replace(profit=values.profit[world], profit_spread=None)
    return market.with_values(values, world)


class Draws:
    """The market of each world, and what its seller knows of it."""

    def __init__(self, market: Market, worlds: Worlds, streams: Streams) -> None:
        self.market, self.streams, self._worlds = market, streams, worlds
        self.truth = new_truth(*worlds.downloads.shape)
        self.known = stated_knowledge(market, worlds.downloads)

    def begin(self, rows: Ints) -> None:
        """Give these worlds their next markets."""
        market, truth, known = self.market, self.truth, self.known
        counts = self._worlds.downloads[rows]
        evidence = np.maximum(counts - market.downloads, 0) * market.hides
        draw_markets(market.model, market.spreads, self.streams, evidence, rows, truth)
        _attract(market.model, truth, rows, self._worlds)
        start = stated_knowledge(market, counts if evidence.any() else counts[:1])
        for values, stated in zip(known[1:], start[1:], strict=True):
            values[rows] = stated
        for field in ("profit",) if market.hides else ("profit", "appeal", "conversion"):
            getattr(known, field)[rows] = getattr(truth, field)[rows]


@kernel
def _attract(model: Model, truth: Truth, rows: Ints, worlds: Worlds) -> None:
    for world in rows:
        fill_attraction(true_model(model, truth, world), worlds.downloads[world], worlds.attraction[world])
