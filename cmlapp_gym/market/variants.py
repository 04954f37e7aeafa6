"""Markets that are made from another: without its rules, or for one segment of its customers at a time."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cmlapp_gym.errors import brief
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.pins_and_caps import NO_RULES, caps_by_name
from cmlapp_gym.market.states import States

ALL_RULES = "all rules"
_MOST_APART = 6  # pins, or caps, that count as a rule each


def without_rules(market: Market) -> Market:
    return market.replace(**NO_RULES) if market.allowed.has_rules else market


def with_rules_lifted(market: Market) -> dict[str, Market]:
    """The market without all of its rules, and without each, by that rule in words. Empty if it has none."""
    return {ALL_RULES: without_rules(market), **dict(_without_each(market))} if market.allowed.has_rules else {}


def _without_each(market: Market) -> Iterator[tuple[str, Market]]:
    """Many of one kind count as one."""
    pinned, caps = np.flatnonzero(market.pin), caps_by_name(market)
    if len(pinned) > _MOST_APART:
        yield f"the {len(pinned):,} pins", market.replace(pin=None)
    else:
        for product in pinned:
            name = market.name[product]
            yield f"the pin of {brief(name)} at position {market.pin[product]}", market.replace(pin={name: 0})
    if not isinstance(market.category_cap, Mapping):
        if caps:
            yield f"the cap of {market.category_cap} on every category", market.replace(category_cap=None)
    elif len(caps) > _MOST_APART:
        yield f"the {len(caps):,} caps", market.replace(category_cap=None)
    else:
        for name, cap in caps.items():
            yield f"the cap of {cap} on {brief(name)}", market.replace(category_cap={**caps, name: None})


def without_idle_segments(market: Market) -> Market:
    """The same market, as a plain one if its segments are all alike."""
    return market if market.audience.differs else market.segment_markets[0]


def display_markets(market: Market) -> tuple[Market, ...]:
    """The market that each display of a state is for: a segment's if the seller sees who comes, or else the whole."""
    return market.segment_markets if market.personalised else (market,)


def by_display(market: Market, states: States) -> Iterator[tuple[int, Market, Any]]:
    """The index and the market of each display that these states call for, and their rows."""
    if states.segments is None:
        yield 0, market, slice(None)
    elif len(states.segments) == 1:
        yield (index := states.segments.item()), market.segment_markets[index], slice(None)
    else:
        for index in np.flatnonzero(np.bincount(states.segments)).tolist():
            yield index, market.segment_markets[index], np.flatnonzero(states.segments == index)
