"""The commands dp and bound."""

import click

from cmlapp_experiments.cli import flags
from cmlapp_experiments.cli.output import show
from cmlapp_gym import Market, solve_dp, upper_bound
from cmlapp_gym.market.estimated import if_exact
from cmlapp_gym.solvers.bound.upper_bound import why_loose


@click.command()
@flags.market
@flags.as_json
def dp(market: Market, as_json: bool) -> None:
    """The exact optimum over the horizon, for small markets.

    \b
    Examples:
      cmlapp dp small
      cmlapp dp small --horizon 60 --no-purchase stop
    """
    solution = solve_dp(market, progress=True)
    text = f"Exact optimum {solution.value:.10g} over a horizon of {market.horizon:,}. Backups: {solution.backups:,}."
    show(as_json, {"value": solution.value, "backups": solution.backups}, text, if_exact(market))


@click.command()
@flags.market
@flags.effort
@flags.as_json
def bound(market: Market, effort: float, as_json: bool) -> None:
    """A proven bound on every policy, for markets of any size.

    \b
    Examples:
      cmlapp bound retail
      cmlapp bound large --effort 0.2
    """
    value = upper_bound(market, effort=effort, progress=True).value
    caution = why_loose(market, effort)
    text = f"No policy can expect more than {value:.10g} over a horizon of {market.horizon:,}."
    show(as_json, {"value": value, "caution": caution}, text, caution, if_exact(market))
