"""A market's pins and caps together: whether they can hold, and how kernels take them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from cmlapp_gym.errors import InputError, InputWarning, brief, listing, warn_of_look_alikes
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.kernels.house_rules import FREE, PINNED, HouseRules
from cmlapp_gym.kernels.model import NEVER
from cmlapp_gym.market.fields.record import Fields
from cmlapp_gym.market.fields.rule_values import no_such

NO_RULES: dict[str, Any] = {"pin": None, "category_cap": None}


def house_rules(market: Fields) -> HouseRules | None:
    """At the start, and with no scratch. Rules that cannot hold are refused."""
    caps = caps_by_name(market)
    if not (caps or market.pin.any()):
        return None
    number = dict(zip(caps, range(PINNED + 1, PINNED + 1 + len(caps)), strict=True))
    category = np.full(market.n_products + 1, FREE, np.uint32)
    if caps:
        category[:-1] = [number.get(name, FREE) for name in market.category]
    pinned, model = _pinned_by_slot(market).astype(np.uint32), market.model
    limits, pinned_category = np.array([NEVER, 0, *caps.values()]), category[pinned]
    _require_room(market, [*caps], category[:-1], limits)
    category[:-1][market.pin > 0] = PINNED
    return HouseRules(
        pinned=pinned,
        pinned_category=pinned_category,
        category=category,
        caps=limits,
        sold_out_at=model.sold_out_at,
        counts=model.downloads,
        room=np.empty(0, np.int64),
        queue=np.empty(0, np.uint32),
    )


def has_caps(market: Fields) -> bool:
    return bool(caps_by_name(market))


def warn_of_idle_caps(market: Fields) -> None:
    if market.category_cap is not None and not has_caps(market):
        advice = "Give the catalogue a column category, or say --category NAME=CATEGORY."
        warnings.warn(f"no product has a category, so the cap changes nothing. {advice}", InputWarning, 2)
    elif market.category_cap is not None:
        warn_of_look_alikes("under the cap", "categories", list(dict.fromkeys(market.category)))


def caps_by_name(market: Fields) -> dict[str, int]:
    if (cap := market.category_cap) is None:
        return {}
    known = dict.fromkeys(filter(None, market.category))
    if not isinstance(cap, Mapping):
        return dict.fromkeys(known, cap)
    for name in cap:
        if not known:
            raise InputError(f"category_cap names {brief(name)}, but no product has a category")
        if name not in known:
            raise no_such("category in category_cap", name, [*known])
    return dict(cap)


def _pinned_by_slot(market: Fields) -> Ints:
    pinned, slots = np.full(market.capacity, market.n_products), np.argsort(market.positions)
    for product in np.flatnonzero(market.pin):
        position = market.pin[product]
        slot = slots[min(np.searchsorted(market.positions, position, sorter=slots), len(slots) - 1)]
        if market.positions[slot] != position:
            positions = listing(market.positions[slots])
            raise InputError(
                f"{brief(market.name[product])} is pinned to position {position}, which is no slot. "
                f"The slots are the most visible positions: {positions}."
            )
        if pinned[slot] < market.n_products:
            both = " and ".join(brief(market.name[index]) for index in (pinned[slot], product))
            raise InputError(f"{both} are both pinned to position {position}")
        pinned[slot] = product
    return pinned


def _require_room(market: Fields, names: list[str], category: np.ndarray, caps: Ints) -> None:
    counted = np.where(market.stock > 0, category, FREE)
    pins = np.bincount(counted[market.pin > 0], minlength=len(caps))
    for number in np.flatnonzero(pins > caps):
        pinned = listing(market.name, (market.pin > 0) & (counted == number))
        raise InputError(f"the pins of {pinned} break the cap of {caps[number]} on {brief(names[number - PINNED - 1])}")
    members = np.bincount(counted, minlength=len(caps))
    if market.display == "exactly" and (most := np.minimum(members, caps).sum()) < market.capacity:
        raise InputError(
            f"the caps on {listing(market.name, (members > caps)[counted])} let only {most:,} products be shown, "
            f"but the display must have exactly {market.capacity:,}"
        )


def rules_among(market: Fields, products: Ints) -> dict[str, Any]:
    """The fields for a market of only these products, whose screen is this one's slots in order."""
    slot = np.zeros(len(market.visibility) + 1, np.int64)
    slot[market.positions] = np.arange(1, market.capacity + 1)
    cap = market.category_cap
    if isinstance(cap, Mapping):
        present = {market.category[product] for product in products}
        cap = {name: most for name, most in cap.items() if name in present}
    return {"pin": slot[market.pin[products]], "category_cap": cap}
