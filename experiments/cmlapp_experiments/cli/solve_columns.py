"""What solve adds to a display: the planner's shadow prices, the learner's trials, and the stock."""

import math
from typing import Any, NamedTuple

from cmlapp_agents import Agent
from cmlapp_agents.built_in.learner import Learner
from cmlapp_agents.built_in.planner import Planner, SolvingPlanner
from cmlapp_agents.elsewhere import Believer
from cmlapp_experiments.report.figures import amount
from cmlapp_gym import Display, Market
from cmlapp_gym.market.states import States


class Addition(NamedTuple):
    """A further column of the display, with its JSON and what it means."""

    column: str
    cells: list[str]
    data: dict[str, Any]
    note: str | None


def additions(market: Market, player: Agent | None, state: States, display: Display) -> list[Addition]:
    player = player.inner if isinstance(player, Believer) else player
    found = _shadow_prices(player, state, display), _trials(player, state, display), _stock(market, state, display)
    return list(filter(None, found))


def _shadow_prices(player: Agent | None, state: States, display: Display) -> Addition | None:
    if not isinstance(player, Planner | SolvingPlanner):
        return None
    market, prices = player.market, player.shadow_prices(state.downloads[0], int(state.steps[0]))
    note = "A shadow price is the later profit that one more sale brings. The planner adds it to the profit."
    if market.has_stock:
        note += " Stock pulls it down: it is negative for a scarce product, since a unit sold now cannot be sold later."
    data = {"shadow_prices": dict(zip(market.name, prices.tolist(), strict=True))}
    return Addition("Shadow price", [amount(price) for price in prices[display.ranking]], data, note)


def _trials(player: Agent | None, state: States, display: Display) -> Addition | None:
    if not isinstance(player, Learner):
        return None
    tried = player.on_trial(state)[display.ranking]
    names = [player.market.name[product] for product in display.ranking[tried]]
    note = (
        "A product that is there to be tried may prove much better than it is believed to be, and its picks will tell."
    )
    cells = ["to be tried" if on_trial else "on merit" for on_trial in tried]
    return Addition("Shown", cells, {"to_try": names}, note if names else "No product is there only to be tried.")


def _stock(market: Market, state: States, display: Display) -> Addition | None:
    if not market.has_stock:
        return None
    left = [
        int(units) if units < math.inf else None for units in market.stock_left(state.downloads[0])[display.ranking]
    ]
    return Addition(
        "Left", ["no limit" if units is None else f"{units:,}" for units in left], {"stock_left": left}, None
    )
