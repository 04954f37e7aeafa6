"""Spreads as a family of markets, from which each episode draws one. In ``estimated.py`` they are errors."""

from typing import TYPE_CHECKING

import numpy as np

from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.kernels.arrivals import first_arrivals, new_arrivals
from cmlapp_gym.kernels.compiler import kernel, uncompiled
from cmlapp_gym.kernels.draws import Truth, draw_markets, new_truth, true_model, updated_conversion
from cmlapp_gym.kernels.dynamics import POINT, Worlds
from cmlapp_gym.kernels.knowledge import Knowledge
from cmlapp_gym.kernels.model import Model, fill_attraction
from cmlapp_gym.kernels.streams import Streams
from cmlapp_gym.market.states import States

if TYPE_CHECKING:
    from cmlapp_gym.market.market import Market

_DRAWN = ("profit", "appeal", "conversion")
_SPREAD_OF = {"appeal": "appeal_spread", "conversion": "conversion_trials"}


class Family:
    """False where every episode is in the stated market."""

    def __init__(self, market: "Market") -> None:
        self._market, spreads = market, market.spreads
        self.hides = market.draw == "hidden" and spreads.on_customers  # there is something to learn
        shows = market.draw == "shown" and spreads.on_customers
        self.tells = shows or (market.draw != "none" and bool(spreads.profit.any()))  # other values in each episode

    def __bool__(self) -> bool:
        return self.hides or self.tells

    @property
    def stated(self) -> "Market":
        """At the stated means."""
        return self._market.replace(draw=None) if self._market.draw != "none" else self._market

    def draw(self, streams: Streams) -> Truth:
        """The first market of each stream."""
        market = self._market
        truth, no_sales = new_truth(len(streams), market.n_products), np.zeros((len(streams), market.n_products), int)
        model = market.replace(segments=None).model if market.segments else market.model
        draw_markets(model, market.spreads, streams.copy(), no_sales, np.arange(len(streams)), truth)
        return truth

    def member(self, values: Truth | Knowledge | None, world: int = 0) -> "Market":
        """With one world's values in place of the spreads."""
        if values is None:
            return self._market
        certain = dict.fromkeys(("appeal_spread", "conversion_trials", "profit_spread", "influence_spread", "draw"))
        return self._market.replace(**{field: getattr(values, field)[world] for field in _DRAWN}, **certain)

    def first_member(self, stream: Streams) -> "Market":
        """Of one stream. Each segment is drawn too: by numbers of its own, for the values that it has of its own."""
        market, tables = self._market, []
        for index, (table, alone) in enumerate(zip(market.segments, market.audience.markets, strict=False), 1):
            drawn = alone.family.draw(stream ^ np.uint64(index << 32))
            own = {key: getattr(drawn, key)[0] for key, spread in _SPREAD_OF.items() if {key, spread} & table.keys()}
            tables.append({key: table[key] for key in table if key not in _SPREAD_OF.values()} | own)
        member = self.member(self.draw(stream))
        return member.replace(segments=tables) if tables else member

    def as_told(self, values: Truth | Knowledge, world: int = 0) -> "Market":
        """Likewise, for the values that this world's seller is told."""
        if self.hides:
            return self._market.replace(profit=values.profit[world], profit_spread=None)
        return self.member(values, world)

    def knowledge(self, downloads: Ints, misses: Ints | int = 0) -> Knowledge:
        """The stated values. Under `hidden`, the added sales and the misses tell of the conversions."""
        market = self._market
        sales, rows = np.maximum(downloads - market.downloads, 0), np.ones((len(downloads), 1), np.int64)
        trials, doubt = (market.spreads.trials, market.spreads.appeal**2) if self.hides else (np.inf, 0 * market.appeal)
        posterior = uncompiled(updated_conversion)(market.conversion, trials, sales, misses)
        stated = rows * market.profit, rows * market.appeal, rows * doubt
        return Knowledge._make((self.hides, *stated, *posterior, misses + 0 * sales))

    def states(self, downloads: Ints, steps: Ints, misses: Ints | int = 0) -> States:
        return States(downloads, steps, self.knowledge(downloads, misses) if self else None)


class Draws:
    """What chance decides of each world before a display is chosen.

    That is its market, and what its seller knows of it; or the segment of its next customer. Else they are None.
    """

    def __init__(self, market: "Market", worlds: Worlds, streams: Streams) -> None:
        self._market, self._streams, self._worlds = market, streams, worlds
        self.truth = new_truth(*worlds.downloads.shape) if market.family else None
        self.known = market.family.states(worlds.downloads, worlds.step).known
        self.arrivals = market.audience.values and new_arrivals(market.audience.values, streams)
        self.seen = self.arrivals.segment if self.arrivals and market.personalised else None  # by the seller

    def begin(self, rows: Ints) -> None:
        """Give these worlds their next markets, or their first customers."""
        market, truth, known = self._market, self.truth, self.known
        if self.arrivals:
            first_arrivals(self.arrivals, rows, self._worlds.ended, self._worlds.work[POINT])
        if truth is None or known is None:
            return
        counts = self._worlds.downloads[rows]
        evidence = np.maximum(counts - market.downloads, 0) * known.hidden
        draw_markets(market.model, market.spreads, self._streams, evidence, rows, truth)
        _attract(market.model, truth, rows, self._worlds)
        start = market.family.knowledge(counts if evidence.any() else counts[:1])
        for values, stated in zip(known.arrays, start.arrays, strict=True):
            values[rows] = stated
        for field in ("profit",) if known.hidden else _DRAWN:
            getattr(known, field)[rows] = getattr(truth, field)[rows]


@kernel
def _attract(model: Model, truth: Truth, rows: Ints, worlds: Worlds) -> None:
    for world in rows:
        fill_attraction(true_model(model, truth, world), worlds.downloads[world], worlds.attraction[world])
