"""The commands solve, dp and bound."""

import math
import warnings
from typing import Any

import click
import numpy as np

from cmlapp_agents import make_agent
from cmlapp_agents.built_in.planner import Planner, SolvingPlanner
from cmlapp_experiments.cli.agents import agent_option
from cmlapp_experiments.cli.options import (
    effort_option,
    form_options,
    json_option,
    numbers_option,
    takes_market,
    whole_option,
)
from cmlapp_experiments.cli.output import show
from cmlapp_experiments.report.content import Table, amount, percent
from cmlapp_gym import InputWarning, Market, best_display, solve_dp, upper_bound
from cmlapp_gym.errors import listing
from cmlapp_gym.kernels.model import Ints
from cmlapp_gym.market.arguments import one_state
from cmlapp_gym.solvers.bound.upper_bound import why_loose
from cmlapp_gym.solvers.one_step import describe_display


@click.command()
@takes_market
@agent_option
@form_options
@numbers_option("--downloads", "The counts now, if not the market's starting counts.")
@whole_option("--step", "The customers so far.", default=0)
@effort_option
@json_option
def solve(market: Market, agent: str, downloads: Any, step: int, as_json: bool, **options: Any) -> None:
    """What to show now.

    Greedy's display is the one-step optimum: best for the next customer alone. The planner looks ahead,
    and gives the shadow prices that explain its choice. Here --stock is what is left now.

    \b
    Examples:
      cmlapp solve products.csv --capacity 12
      cmlapp solve retail --agent planner
      cmlapp solve scarce --agent planner --step 30 --downloads 2,5,4,9 --stock 4,5,7,2
    """
    counts, step = one_state(market, market.downloads if downloads is None else downloads, step)
    market = _with_stock_now(market, counts)
    player = None if agent == "greedy" else make_agent(agent, market, progress=True, **options)
    display = describe_display(market, player.act(counts, step), counts) if player else best_display(market, counts)
    data: dict[str, Any] = {
        "ranking": [market.name[product] for product in display.ranking.tolist()],
        "positions": display.positions.tolist(),
        "expected_profit": display.expected_profit,
        "no_purchase": display.no_purchase,
    }
    columns, explanation = {"Profit": market.profit}, None
    if isinstance(player, Planner | SolvingPlanner):
        columns["Shadow price"] = prices = player.shadow_prices(counts, step)
        data["shadow_prices"] = dict(zip(market.name, prices.tolist(), strict=True))
        explanation = "A shadow price is the later profit that one more sale brings. The planner adds it to the profit."
        if market.has_stock:
            explanation += (
                " Stock pulls it down: it is negative for a scarce product, since a unit sold now cannot be sold later."
            )
    cells = {title: [amount(values[product]) for product in display.ranking] for title, values in columns.items()}
    if market.has_stock:
        left = market.stock_left(counts)[display.ranking].tolist()
        data["stock_left"] = [int(units) if units < math.inf else None for units in left]
        cells["Left"] = [f"{units:,.0f}" if units < math.inf else "no limit" for units in left]
    rows = [
        (str(position), name, *own)
        for position, name, *own in sorted(zip(data["positions"], data["ranking"], *cells.values(), strict=True))
    ]
    show(
        as_json,
        data,
        f"What {player.name} shows now:" if player else "The one-step optimum, best for the next customer:",
        Table(("Position", "Product", *cells), rows, labels=2) if rows else "Show nothing.",
        f"Expected profit {display.expected_profit:.8g} from this customer, "
        f"who picks nothing with chance {percent(display.no_purchase)}.",
        explanation,
    )


def _with_stock_now(market: Market, counts: Ints) -> Market:
    """A market's stock is that at its start, but the flag gives what is left at these counts."""
    if "stock" in click.get_current_context().meta["overrides"] and market.has_stock:
        start = np.minimum(market.downloads, counts)
        return market.replace(downloads=start, stock=market.stock + (counts - start))
    if (oversold := counts - market.downloads > market.stock).any():
        cause = f"--downloads passes the stock of {listing(market.name, oversold)}, which is taken as sold out"
        warnings.warn(f"{cause}. Give --stock for what is left now.", InputWarning, 2)
    return market


@click.command()
@takes_market
@json_option
def dp(market: Market, as_json: bool) -> None:
    """The exact optimum over the horizon, for small markets.

    \b
    Examples:
      cmlapp dp small
      cmlapp dp small --horizon 60 --no-purchase stop
    """
    solution = solve_dp(market, progress=True)
    text = f"Exact optimum {solution.value:.10g} over a horizon of {market.horizon:,}. Backups: {solution.backups:,}."
    show(as_json, {"value": solution.value, "backups": solution.backups}, text)


@click.command()
@takes_market
@effort_option
@json_option
def bound(market: Market, effort: float, as_json: bool) -> None:
    """A proven bound on every policy, for markets of any size.

    \b
    Examples:
      cmlapp bound retail
      cmlapp bound large --effort 0.2
    """
    value, caution = upper_bound(market, effort=effort, progress=True).value, why_loose(market, effort)
    text = f"No policy can expect more than {value:.10g} over a horizon of {market.horizon:,}."
    show(as_json, {"value": value, "caution": caution}, text, caution)
