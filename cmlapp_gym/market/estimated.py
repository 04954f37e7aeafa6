"""Spreads as the errors of an estimate, and what they mean for advice. In ``drawn.py`` they are drawn from."""

import math
from enum import Enum
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from cmlapp_gym.errors import brief, listing
from cmlapp_gym.kernels.arrays import Flags, Ints
from cmlapp_gym.market.fields.influence import Influence, scaled
from cmlapp_gym.market.market import Market

_VERDICTS = {
    "act": "its checks passed or were allowed for, and its gain was clear",
    "test": "try any display from this market on some customers first",
    "none": "the log showed no gain, or could not be trusted",
}
_THIN_SPREAD = 0.45  # of what a product earns in a given slot
_INFLUENCES = 30  # the second and the last but one are then the ends of a 90% range


class Kind(Enum):
    """Each with its wording. Stored files hold only the words, so their openings may not change."""

    READING = "In reading {}."
    THIN = "These rest on little evidence: {}."
    NEVER_PICKED = "Never picked: {}. The log says little of the appeal of each."
    NEVER_SOLD = "Picked but never sold: {}. Conversion is at its limit of 0."
    NEVER_MOVED = (
        "Never moved from one position: {}. The log can hardly tell the appeal of each from that position's visibility."
    )
    GENERAL = "{}"


class Remark(NamedTuple):
    subject: str  # for most kinds, a listing of products
    kind: Kind = Kind.GENERAL

    def __str__(self) -> str:
        return self.kind.value.format(self.subject)

    @classmethod
    def from_words(cls, words: str) -> "Remark":
        kind = next(kind for kind in Kind if words.startswith(kind.value.partition("{}")[0]))
        opening, _, ending = kind.value.partition("{}")
        return cls(words.removeprefix(opening).removesuffix(ending), kind)

    def bears_on(self, names: list[str]) -> bool:
        """Whether advice to show these products should repeat it. What is thin is worked out anew for those."""
        if self.kind in (Kind.READING, Kind.THIN):
            return False
        return self.kind is Kind.GENERAL or any(brief(name) in self.subject for name in names)


def is_estimated(market: Market) -> bool:
    """Whether it has spreads that stand for what is not known of it, and not for a family of markets."""
    on_customers = any(alone.spreads.on_customers for alone in market.segment_markets)
    unsure = on_customers or market.spreads.profit.any() or (market.influenced and market.influence_spread)
    return market.draw == "none" and bool(unsure)


def plausible_influences(market: Market) -> list[Influence]:
    """Equally likely ones, whose mean is the stated one."""
    spread = market.influence_spread * market.influenced
    places = [NormalDist().inv_cdf((index + 0.5) / _INFLUENCES) for index in range(_INFLUENCES)] if spread else [0]
    return [scaled(market.influence, math.exp(spread * place - spread**2 / 2)) for place in places]


def if_exact(market: Market) -> str | None:
    caution = "That holds only if the market's estimates are right. cmlapp compare gives ranges."
    return caution if is_estimated(market) else None


def verdict_text(market: Market) -> str | None:
    return market.verdict and f"The fit's verdict on its advice was {market.verdict}: {_VERDICTS[market.verdict]}."


def thin_products(market: Market) -> Flags:
    spreads, attraction = market.spreads, market.appeal + market.influence(market.downloads)
    of_appeal = spreads.appeal * market.appeal / np.maximum(attraction, 1e-300)
    of_conversion = (1 - market.conversion) / np.maximum(market.conversion, 1e-300) / (spreads.trials + 1)
    return of_appeal**2 + of_conversion + spreads.profit**2 > _THIN_SPREAD**2


def thin_remark(market: Market, among: Ints | None = None) -> list[Remark]:
    """None, or one."""
    thin = thin_products(market) & (True if among is None else np.isin(np.arange(market.n_products), among))
    return [Remark(listing(market.name, thin), Kind.THIN)] if thin.any() else []


def warnings_on(market: Market, shown: Ints) -> list[str]:
    """Those that bear on advice to show these products."""
    names = [market.name[product] for product in shown]
    kept = [warning for warning in market.warnings if Remark.from_words(warning).bears_on(names)]
    return [*map(str, thin_remark(market, shown) if is_estimated(market) else ()), *kept]
