"""Markets that are drawn anew for each episode from their spreads. In ``estimated.py``, the spreads are errors."""

import numpy as np

from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.kernels.arrivals import first_arrivals, new_arrivals
from cmlapp_gym.kernels.compiler import kernel, uncompiled
from cmlapp_gym.kernels.draws import Truth, draw_markets, first_draws, new_truth, true_model, updated_conversion
from cmlapp_gym.kernels.dynamics import POINT, Worlds
from cmlapp_gym.kernels.knowledge import Knowledge
from cmlapp_gym.kernels.model import Model, fill_attraction
from cmlapp_gym.kernels.streams import Streams
from cmlapp_gym.market.market import DRAWN_FIELDS, NO_SPREADS, Market
from cmlapp_gym.market.states import States


def without_draws(market: Market) -> Market:
    """At the stated means."""
    return market if market.draw == "none" else market.replace(draw=None)


def with_values_of(market: Market, values: Truth | Knowledge | None, world: int = 0) -> Market:
    """With one world's values in place of the spreads."""
    if values is None:
        return market
    return market.replace(**{field: getattr(values, field)[world] for field in DRAWN_FIELDS}, **NO_SPREADS)


def as_told(market: Market, values: Truth | Knowledge, world: int = 0) -> Market:
    """Likewise, for the values that this world's seller is told."""
    if market.hides_draw:
        return market.replace(profit=values.profit[world], profit_spread=None)
    return with_values_of(market, values, world)


def first_told(market: Market, stream: int | np.uint64) -> Market:
    """What the seller is told in the first episode of this stream of random numbers."""
    return as_told(market, first_draws(market.model, market.spreads, np.array([stream], np.uint64)))


def knowledge_at(market: Market, downloads: Ints, misses: Ints | int = 0) -> Knowledge:
    """The stated values. Under `hidden`, the added sales and the misses tell of the conversions."""
    sales, rows = np.maximum(downloads - market.downloads, 0), np.ones((len(downloads), 1), np.int64)
    prior_trials = market.spreads.trials if market.hides_draw else np.inf
    conversion, trials = uncompiled(updated_conversion)(market.conversion, prior_trials, sales, misses)
    return Knowledge(
        hidden=market.hides_draw,
        profit=rows * market.profit,
        appeal=rows * market.appeal,
        appeal_variance=rows * market.spreads.appeal**2 * market.hides_draw,
        conversion=conversion,
        conversion_trials=trials,
        misses=misses + np.zeros_like(sales),
    )


def states_at(market: Market, downloads: Ints, steps: Ints, misses: Ints | int = 0) -> States:
    return States(downloads, steps, knowledge_at(market, downloads, misses) if market.is_drawn else None)


class Draws:
    """What chance decides of each world before a display is chosen.

    That is its market, and what its seller knows of it; or the segment of its next customer. Else they are None.
    """

    def __init__(self, market: Market, worlds: Worlds, streams: Streams) -> None:
        self._market, self._streams, self._worlds = market, streams, worlds
        self.truth = new_truth(*worlds.downloads.shape) if market.is_drawn else None
        self.known = states_at(market, worlds.downloads, worlds.step).known
        self.arrivals = market.audience.values and new_arrivals(market.audience.values, streams)
        self.seen = self.arrivals.segment if self.arrivals and market.personalised else None  # by the seller

    def begin(self, rows: Ints, misses: Ints | int = 0) -> None:
        """Give these worlds their next markets, or their first customers."""
        market, truth, known = self._market, self.truth, self.known
        if self.arrivals:
            first_arrivals(self.arrivals, rows, self._worlds.ended, self._worlds.work[POINT])
        if truth is None or known is None:
            return
        counts = self._worlds.downloads[rows]
        sales = np.maximum(counts - market.downloads, 0) * known.hidden
        missed = misses + np.zeros_like(sales)
        draw_markets(market.model, market.spreads, self._streams, sales, missed, rows, truth)
        _fill_true_attraction(market.model, truth, rows, self._worlds)
        start = (
            knowledge_at(market, counts, missed) if sales.any() or missed.any() else knowledge_at(market, counts[:1])
        )
        for values, stated in zip(known.arrays, start.arrays, strict=True):
            values[rows] = stated
        for field in ("profit",) if known.hidden else DRAWN_FIELDS:
            getattr(known, field)[rows] = getattr(truth, field)[rows]


@kernel
def _fill_true_attraction(model: Model, truth: Truth, rows: Ints, worlds: Worlds) -> None:
    for world in rows:
        fill_attraction(true_model(model, truth, world), worlds.downloads[world], worlds.attraction[world])
