"""The commands solve, dp and bound."""

from typing import Any

import click

from cmlapp_agents import make_agent
from cmlapp_agents.built_in.planner import Planner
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
from cmlapp_gym import Market, best_display, solve_dp, upper_bound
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
    and gives the shadow prices that explain its choice.

    \b
    Examples:
      cmlapp solve products.csv --capacity 12
      cmlapp solve retail --agent planner
    """
    counts, step = one_state(market, market.downloads if downloads is None else downloads, step)
    player = None if agent == "greedy" else make_agent(agent, market, progress=True, **options)
    display = describe_display(market, player.act(counts, step), counts) if player else best_display(market, counts)
    data: dict[str, Any] = {
        "ranking": [market.name[product] for product in display.ranking.tolist()],
        "positions": display.positions.tolist(),
        "expected_profit": display.expected_profit,
        "no_purchase": display.no_purchase,
    }
    columns, explanation = {"Profit": market.profit}, None
    if isinstance(player, Planner):
        columns["Shadow price"] = prices = player.shadow_prices(counts, step)
        data["shadow_prices"] = dict(zip(market.name, prices.tolist(), strict=True))
        explanation = "A shadow price is the later profit that one more sale brings. The planner adds it to the profit."
    rows = [
        (str(position), market.name[product], *(amount(values[product]) for values in columns.values()))
        for position, product in sorted(zip(data["positions"], display.ranking.tolist(), strict=True))
    ]
    show(
        as_json,
        data,
        f"What {player.name} shows now:" if player else "The one-step optimum, best for the next customer:",
        Table(("Position", "Product", *columns), rows, labels=2) if rows else "Show nothing.",
        f"Expected profit {display.expected_profit:.8g} from this customer, "
        f"who picks nothing with chance {percent(display.no_purchase)}.",
        explanation,
    )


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
