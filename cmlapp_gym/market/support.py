"""What each solver and agent can take. Their refusals, and the table in docs/limits.md, come from this."""

from collections.abc import Mapping
from enum import Flag, auto
from typing import NamedTuple

import numpy as np

from cmlapp_gym.checks import MOST_PRODUCTS
from cmlapp_gym.errors import TooLargeError
from cmlapp_gym.market.market import Market


class Trait(Flag):
    SCARCE_STOCK = auto()
    SHOWN_DRAWS = auto()
    HIDDEN_CONVERSIONS = auto()
    HIDDEN_APPEALS = auto()
    SEGMENTS = auto()
    ONE_DISPLAY_OF_MANY = auto()  # for segments that differ, so that a step is a local search
    OTHER_CUSTOMERS = auto()
    PINS_AND_CAPS = auto()
    FORCED_CHOICE = auto()
    HIDDEN = HIDDEN_CONVERSIONS | HIDDEN_APPEALS


def traits_of(market: Market) -> Trait:
    present = {
        Trait.SCARCE_STOCK: market.can_run_out.any(),
        Trait.SHOWN_DRAWS: market.shows_draw,
        Trait.HIDDEN_CONVERSIONS: market.hides_draw and np.isfinite(market.spreads.trials).any(),
        Trait.HIDDEN_APPEALS: market.hides_draw and market.spreads.appeal.any(),
        Trait.SEGMENTS: market.segments,
        Trait.ONE_DISPLAY_OF_MANY: not market.audience.steps_are_proven,
        Trait.OTHER_CUSTOMERS: market.has_other_customers,
        Trait.PINS_AND_CAPS: market.allowed.has_rules,
        Trait.FORCED_CHOICE: not market.outside_weight,
    }
    return Trait(sum(trait.value for trait in present if present[trait]))


class Support(NamedTuple):
    name: str
    refuses: Mapping[Trait, str] = {}  # with the reason, and what to do
    most_products: int = MOST_PRODUCTS
    remade: bool = False  # whether an agent is made anew for each shown draw
    meant_for: Trait | None = None  # elsewhere an agent is only another's twin
    is_told_the_customers: bool = False  # the other agents plan for the logit's
    only_when_asked: bool = False  # for an agent that takes too long to be in every comparison

    def obstacle(self, market: Market) -> str | None:
        if market.n_products > self.most_products:
            return f"{self.name} takes at most {self.most_products:,} products, not {market.n_products:,}"
        traits = traits_of(market)
        return next((f"beyond {self.name}: {why}" for trait, why in self.refuses.items() if trait & traits), None)

    def require(self, market: Market) -> None:
        if obstacle := self.obstacle(market):
            raise TooLargeError(obstacle)


# It stands here so that the table can be written without JAX.
IN_JAX = Support("the environment in JAX", {Trait.PINS_AND_CAPS: "it has no pins or caps. Use the Gymnasium form."})
