"""Kinds of customer. Each has its own values, and may choose in its own way. All add to the same counts.

Before each visit, chance decides which segment comes. The seller sees that only if the market is personalised.
"""

from collections.abc import Sequence
from typing import Any

from cmlapp_gym.definition import market as plain
from cmlapp_gym.definition.market import Array, Customers
from cmlapp_gym.definition.varied import Varied

OWN_VALUES = ("appeal", "conversion", "outside_weight")


def each(market: Any) -> list[Varied]:
    """Each segment alone, as a plain market."""
    return [Varied(market, **{key: table[key] for key in OWN_VALUES if key in table}) for table in market.segments]


def arrival(market: Any, luck: Array) -> Array:
    """The segment that comes, for each of B uniform numbers from 0 to 1."""
    shares = luck.__array_namespace__().asarray([table["share"] for table in market.segments])
    return (shares.cumsum()[:-1] <= luck[:, None]).sum(axis=1)


def arriving(market: Any, segment: Array) -> Varied:
    """The market that each state's next customer sees."""
    xp = segment.__array_namespace__()
    values = {key: xp.asarray([getattr(alone, key) for alone in each(market)])[segment] for key in OWN_VALUES}
    return Varied(market, **values | {"outside_weight": values["outside_weight"][:, None]})


def on_average(market: Any) -> Varied:
    """With the mean of each value. It is what an observation tells of customers whose segment is not seen."""
    pairs = list(zip(market.segments, each(market), strict=True))
    return Varied(
        market, **{key: sum(table["share"] * getattr(alone, key) for table, alone in pairs) for key in OWN_VALUES}
    )


def pick_chances(market: Any, ranking: Array, downloads: Array, step: Array, customers: Sequence[Customers]) -> Array:
    """(B, S, c) for each of the S segments, which choose as their ``customers`` do."""
    pairs = zip(each(market), customers, strict=True)
    chances = [plain.pick_chances(alone, ranking, downloads, step, its_own) for alone, its_own in pairs]
    return ranking.__array_namespace__().stack(chances, axis=1)


def expected_profit(market: Any, ranking: Array, chances: Array, segment: Array) -> Array:
    """Given what the seller knows: from the segment that comes if that is seen, and otherwise the mean by share."""
    profits = [plain.expected_profit(alone, ranking, chances[:, index]) for index, alone in enumerate(each(market))]
    if market.personalised:
        return sum((segment == index) * profit for index, profit in enumerate(profits))
    return sum(table["share"] * profit for table, profit in zip(market.segments, profits, strict=True))
