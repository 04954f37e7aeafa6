"""Shops that do and do not follow our model, with the truth about each. This shares no code with the product.

A display is a row of product numbers, one for each position, with −1 for a gap. Time runs from 0 to 1 over the log.
"""

from collections.abc import Callable
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

Array = np.ndarray
HORIZON = 1000  # the customers that advice is for


def logit(weights: Array) -> Array:
    return weights / (1 + weights.sum(axis=1, keepdims=True))


def of(values: Array, displays: Array) -> Array:
    """Each shown product's value, from one list or from a list for each display. A gap has 0."""
    values = np.broadcast_to(values, (len(displays), values.shape[-1]))
    return np.take_along_axis(values, displays, axis=1) * (displays >= 0)


def picks_from(chances: Array, rng: np.random.Generator) -> Array:
    slot = (chances.cumsum(axis=1) <= rng.random((len(chances), 1))).sum(axis=1)
    return slot[:, None] == np.arange(chances.shape[1])


class Shop:
    """The model itself: 20,000 visits to 4 slots of 12 products, shuffled."""

    products, slots, visits = 12, 4, 20_000
    sound = True  # whether its advice should be acted on
    drifts = lifts = False

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.appeal = self.rng.lognormal(np.log(0.12), 0.7, self.products)
        self.profit = self.rng.lognormal(1.5, 0.6, self.products).round(2)
        self.visibility = np.arange(1, self.slots + 1) ** -self.rng.uniform(0.4, 1)
        self.names = np.array([f"item{number}" for number in range(self.products)])
        self.best_earners = np.argsort(-self.appeal * self.profit)
        self.prepare()

    def prepare(self) -> None:
        pass

    def appeal_at(self, time: Array) -> Array:
        return self.appeal

    def conversion_at(self, time: Array) -> Array:
        return np.ones(self.products)

    def chances(self, displays: Array, time: Array) -> Array:
        """Of a pick in each position, over all kinds of customer."""
        return logit(self.visibility * of(self.appeal_at(time), displays))

    def displays(self, count: int) -> Array:
        return self.rng.random((count, self.products)).argsort(axis=1)[:, : self.slots]

    def log(self) -> pd.DataFrame:
        displays, time = self.displays(self.visits), np.linspace(0, 1, self.visits)[:, None]
        chosen = picks_from(self.chances(displays, time), self.rng)
        sold = chosen & (self.rng.random(chosen.shape) < of(self.conversion_at(time), displays))
        return self.frame(displays, chosen, **({} if (sold == chosen).all() else {"converted": sold}))

    def frame(self, displays: Array, chosen: Array, **columns: Array) -> pd.DataFrame:
        visit, slot = shown = np.nonzero(displays >= 0)
        extra = {name: np.broadcast_to(values, displays.shape)[shown] for name, values in columns.items()}
        product = displays[shown]
        basics = {"visit": visit, "product": self.names[product], "position": slot + 1, "chosen": 1 * chosen[shown]}
        return pd.DataFrame({**basics, "profit": self.profit[product], **extra})

    def earns(self, displays: Array) -> Array:
        """From a customer, as the log ends."""
        now = np.ones((len(displays), 1))
        return (self.chances(displays, now) * of(self.profit * self.conversion_at(now), displays)).sum(axis=1)

    def usually_earns(self) -> float:
        return self.earns(self.displays(100_000)).mean()

    def earns_at_best(self) -> float:
        sizes = range(1, self.slots + 1)
        rows = [
            [*row, *[-1] * (self.slots - size)] for size in sizes for row in permutations(range(self.products), size)
        ]
        return self.earns(np.array(rows)).max()


class EightyProducts(Shop):
    products = 80


class Conversions(Shop):
    def prepare(self) -> None:
        self.conversion = self.rng.beta(4, 8, self.products)

    def conversion_at(self, time: Array) -> Array:
        return self.conversion


class WeeklyRhythm(Shop):
    """Weekends bring twice the demand, and the log has a column for the day."""

    def log(self) -> pd.DataFrame:
        day = np.arange(self.visits)[:, None] * 7 * self.rng.integers(2, 10) // self.visits % 7
        displays = self.displays(self.visits)
        return self.frame(displays, picks_from(self._on(day, displays), self.rng), weekday=day)

    def _on(self, day: Any, displays: Array) -> Array:
        return logit(np.where(day >= 5, 1.6, 0.8) * self.visibility * of(self.appeal, displays))

    def chances(self, displays: Array, time: Array) -> Array:
        return (5 * self._on(0, displays) + 2 * self._on(6, displays)) / 7


class Influenced(Shop):
    """Each sale makes its product more popular."""

    strength, exponent = 0.006, 0.5

    def rank(self, sales: Array, count: int) -> Array:
        return self.displays(count)

    def _visit(self, sales: Array, displays: Array) -> tuple[Array, Array]:
        chances = logit(self.visibility * of(self.appeal + self.strength * sales**self.exponent, displays))
        chosen = picks_from(chances, self.rng)
        sales[np.nonzero(chosen)[0], displays[chosen]] += 1
        return chances, chosen

    def log(self) -> pd.DataFrame:
        self.sales, displays, chosen = np.zeros((1, self.products)), [], []
        for _ in range(self.visits):
            displays.append(self.rank(self.sales, 1))
            chosen.append(self._visit(self.sales, displays[-1])[1])
        return self.frame(np.vstack(displays), np.vstack(chosen))

    def _over_the_horizon(self, show: Callable[[Array], Array]) -> float:
        sales, total = self.sales.repeat(100, axis=0), 0.0
        for _ in range(HORIZON):
            displays = show(sales)
            total += (self._visit(sales, displays)[0] * of(self.profit, displays)).sum(axis=1).mean()
        return total / HORIZON

    def earns(self, displays: Array) -> Array:
        return np.array([self._over_the_horizon(lambda sales: displays.repeat(len(sales), axis=0))])

    def usually_earns(self) -> float:
        return self._over_the_horizon(lambda sales: self.rank(sales, len(sales)))


class Departure(Shop):
    sound = False


class LongTail(Departure):
    """The model holds, but most products are seldom shown."""

    products, slots = 300, 6

    def prepare(self) -> None:
        self.appeal = self.rng.lognormal(np.log(0.008), 1, self.products)
        self.profit = self.rng.lognormal(2, 0.8, self.products).round(2)

    def displays(self, count: int) -> Array:
        keys = (
            self.rng.standard_exponential((count, self.products), np.float32) * np.arange(1, self.products + 1) ** 1.6
        )
        return self.rng.permuted(np.argpartition(keys, self.slots, axis=1)[:, : self.slots], axis=1)

    def usually_earns(self) -> float:
        return self.earns(self.displays(20_000)).mean()


class RankedBySales(Influenced):
    sound, strength = False, 0.0

    def rank(self, sales: Array, count: int) -> Array:
        """With some noise, so that every product has had its turn."""
        return np.argsort(-np.log(sales + 30) - self.rng.gumbel(0, 0.7, sales.shape), axis=1)[:, : self.slots]


class Scanning(Departure):
    """Customers go down from the top, take the first thing that they like, and may give up."""

    def chances(self, displays: Array, time: Array) -> Array:
        likes = of(self.appeal / (1 + self.appeal), displays)
        return likes * np.cumprod(np.insert(0.75 * (1 - likes[:, :-1]), 0, 1, axis=1), axis=1)


class TwoTastes(Departure):
    kinds, difference, column = 2, 0.8, None

    def prepare(self) -> None:
        self.tastes = self.appeal * self.rng.lognormal(0, self.difference, (self.kinds, self.products))

    def shown_to(self, kind: Array) -> Array:
        return self.displays(len(kind))

    def _for(self, kind: Any, displays: Array) -> Array:
        return logit(self.visibility * of(self.tastes[kind], displays))

    def chances(self, displays: Array, time: Array) -> Array:
        return sum(self._for(kind, displays) for kind in range(self.kinds)) / self.kinds

    def log(self) -> pd.DataFrame:
        kind = self.rng.integers(self.kinds, size=self.visits)
        displays = self.shown_to(kind)
        column = {self.column: np.char.add("kind ", kind.astype(str))[:, None]} if self.column else {}
        return self.frame(displays, picks_from(self._for(kind, displays), self.rng), **column)

    def earns_from(self, kind: int, display: Array) -> float:
        return (self._for(kind, display) * of(self.profit, display)).sum()

    def usually_earns(self) -> float:
        kind = np.arange(100_000) % self.kinds
        displays = self.shown_to(kind)
        return (self._for(kind, displays) * of(self.profit, displays)).sum(axis=1).mean()


class Regulars(TwoTastes):
    kinds, column = 200, "customer"


class TwoQueries(TwoTastes):
    """Each is shown mostly its own half of the products, and hardly wants the others."""

    def prepare(self) -> None:
        self.wanted = np.arange(self.products) % 2 == np.arange(2)[:, None]
        self.tastes = self.appeal * np.where(self.wanted, 1.5, 0.1)

    def shown_to(self, kind: Array) -> Array:
        keys = self.rng.exponential(size=(len(kind), self.products)) / np.where(self.wanted[kind], 15, 1)
        return self.rng.permuted(keys.argsort(axis=1)[:, : self.slots], axis=1)


class TwoQueriesInAColumn(TwoQueries):
    column = "query"


class TwoNamedTastes(TwoTastes):
    column = "query"


class TwentyNamedTastes(TwoNamedTastes):
    kinds, difference = 20, 0.5


class FourNamesForOneTaste(TwoNamedTastes):
    kinds, difference = 4, 0.0


class Identical(Departure):
    """About 46 clicks in all."""

    products, slots, visits = 34, 3, 2000

    def prepare(self) -> None:
        self.appeal[:], self.profit[:] = 0.0235 / self.visibility.sum(), 1


class IdenticalWithSales(Departure):
    products, visits = 34, 5000

    def prepare(self) -> None:
        self.appeal[:], self.profit[:] = 0.1, 1

    def conversion_at(self, time: Array) -> Array:
        return np.full(self.products, 0.1)


class LostImpressions(Departure):
    def log(self) -> pd.DataFrame:
        return super().log().query("position <= 2 or chosen == 1")


class HalfTheImpressionsLost(Departure):
    def log(self) -> pd.DataFrame:
        log = super().log()
        return log[(log.position != 3) | (log.chosen == 1) | (self.rng.random(len(log)) < 0.2)]


class Bots(Departure):
    """Three visits in a hundred click everything."""

    def log(self) -> pd.DataFrame:
        log = super().log()
        return log.assign(chosen=log.chosen | (self.rng.random(self.visits) < 0.03)[log.visit])


class Fading(Departure):
    """The two best earners go from 4× to 0.2× their appeal."""

    drifts, changing = True, slice(2)

    def factor(self, time: Array) -> Array:
        return 4 * 0.05**time

    def appeal_at(self, time: Array) -> Array:
        changes = np.isin(np.arange(self.products), self.best_earners[self.changing])
        return self.appeal * np.where(changes, self.factor(time), 1)


class FadingInALine(Fading):
    def factor(self, time: Array) -> Array:
        return 4 - 3.8 * time


class SuddenFall(Fading):
    def factor(self, time: Array) -> Array:
        return np.where(time < 0.9, 2, 0.1)


class RisingSeason(Fading):
    changing = slice(5, 8)

    def factor(self, time: Array) -> Array:
        return 0.3 * 20**time


class FallingDemand(Fading):
    changing = slice(None)

    def factor(self, time: Array) -> Array:
        return 2 * 0.15**time


class Sale(Fading):
    """The three most profitable were 25% off, at 4× the appeal, in the middle half."""

    def prepare(self) -> None:
        self.best_earners, self.changing = np.argsort(-self.profit), slice(3)

    def factor(self, time: Array) -> Array:
        return np.where(np.abs(time - 0.5) < 0.25, 4, 1)


class SaleWithPrices(Sale):
    def log(self) -> pd.DataFrame:
        log = super().log()
        cheap = log["product"].isin(self.names[self.best_earners[:3]]) & (abs(log.visit / self.visits - 0.5) < 0.25)
        return log.assign(price=(3 * log.profit * np.where(cheap, 0.75, 1)).round(2))


class Badges(Departure):
    """The most profitable often had a badge that made them five times as appealing. None has it now."""

    def log(self) -> pd.DataFrame:
        displays, may = self.displays(self.visits), self.profit > np.quantile(self.profit, 0.7)
        recent = np.arange(self.visits)[:, None] > 0.99 * self.visits
        badge = may[displays] & (self.rng.random(displays.shape) < 0.6) & ~recent
        chances = logit(self.visibility * of(self.appeal, displays) * np.where(badge, 5, 1))
        return self.frame(displays, picks_from(chances, self.rng), badge=1 * badge)


class FadingConversion(Departure):
    drifts = True

    def conversion_at(self, time: Array) -> Array:
        return np.where(np.isin(np.arange(self.products), self.best_earners[:2]) & (time > 0.7), 0.05, 0.6)


class Colours(Departure):
    """Four colours of one profitable product, in a nested logit."""

    likeness, nest = 0.15, 4

    def prepare(self) -> None:
        self.appeal[:4], self.profit[:4] = np.median(self.appeal), 2 * self.profit.max()

    def chances(self, displays: Array, time: Array) -> Array:
        weights, nested = self.visibility * of(self.appeal, displays), (displays >= 0) & (displays < self.nest)
        within = nested * weights ** (1 / self.likeness)
        whole = within.sum(axis=1, keepdims=True) + 1e-300
        return logit(np.where(nested, within / whole * whole**self.likeness, weights))


class OneNest(Colours):
    """Whether customers buy depends little on what is shown."""

    likeness, nest = 0.4, 12

    def prepare(self) -> None:
        pass


class LossLeader(Departure):
    """The least profitable product draws customers in: beside it, every other is four times as appealing."""

    lifts = True

    def prepare(self) -> None:
        self.lift = np.ones((self.products, self.products))  # [j, i] is j's factor on i's appeal
        self.lift[self.profit.argmin()] = 4

    def chances(self, displays: Array, time: Array) -> Array:
        lift = np.where(np.eye(self.products, dtype=bool), 1, self.lift)
        factors = np.where(displays[:, :, None] >= 0, lift[displays], 1).prod(axis=1)
        return logit(self.visibility * of(self.appeal * factors, displays))


class Accessories(LossLeader):
    """Two dear, obscure products each sell twenty times as well beside a cheap one of their own."""

    def prepare(self) -> None:
        self.lift, cheap, dear = np.ones((self.products,) * 2), *np.argsort(self.profit)[[[0, 1], [-1, -2]]]
        self.appeal[dear], self.profit[dear], self.lift[cheap, dear] = 0.01, 2 * self.profit.max(), 20


class MatchingSet(LossLeader):
    """Three dear, obscure products each make the other two five times as appealing."""

    def prepare(self) -> None:
        self.lift = np.ones((self.products, self.products))
        self.appeal[:3], self.profit[:3], self.lift[:3, :3] = 0.012, 1.5 * self.profit.max(), 5


class IndependentClicks(Departure):
    """Products do not compete, and a visit may have several picks."""

    def chances(self, displays: Array, time: Array) -> Array:
        return self.visibility * of(3 * self.appeal / (1 + 3 * self.appeal), displays)

    def log(self) -> pd.DataFrame:
        displays = self.displays(self.visits)
        return self.frame(displays, self.rng.random(displays.shape) < self.chances(displays, np.ones(1)))


class Scrolling(Departure):
    """Rows of 4, of which only those scrolled to are logged. After each, 35% scroll on."""

    products, slots = 24, 12
    _ROWS = np.array([0.65, 0.35 * 0.65, 0.35**2])

    def prepare(self) -> None:
        self.visibility = np.tile([1, 0.9, 0.8, 0.7], 3)

    def _cut(self, displays: Array, rows: Any) -> Array:
        return np.where(np.arange(self.slots) < 4 * rows, displays, -1)

    def chances(self, displays: Array, time: Array) -> Array:
        seen = (Shop.chances(self, self._cut(displays, rows), time) for rows in (1, 2, 3))
        return sum(share * chances for share, chances in zip(self._ROWS, seen, strict=True))

    def log(self) -> pd.DataFrame:
        displays = self._cut(self.displays(self.visits), self.rng.choice([1, 2, 3], (self.visits, 1), p=self._ROWS))
        return self.frame(displays, picks_from(Shop.chances(self, displays, np.ones(1)), self.rng))


class NeverShuffled(Departure):
    def displays(self, count: int) -> Array:
        return np.tile(np.arange(self.slots), (count, 1))


class BuyersOnly(Departure):
    def log(self) -> pd.DataFrame:
        log = super().log()
        return log[log.groupby("visit").chosen.transform("max") == 1]


SHOPS = (
    *(Shop, Influenced, EightyProducts, WeeklyRhythm, Conversions),
    *(Scanning, Regulars, TwoTastes, RankedBySales, LongTail, Identical, IdenticalWithSales),
    *(LostImpressions, HalfTheImpressionsLost, Bots),
    *(Fading, FadingInALine, SuddenFall, RisingSeason, FallingDemand, FadingConversion, Sale, SaleWithPrices, Badges),
    *(LossLeader, Accessories, MatchingSet),
    *(Colours, OneNest, IndependentClicks, TwoQueries, TwoQueriesInAColumn, Scrolling, NeverShuffled, BuyersOnly),
)
