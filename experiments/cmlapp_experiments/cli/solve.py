"""The commands solve, dp, adp and bound."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from cmlapp_agents import Agent, make_agent
from cmlapp_agents.built_in import AGENT_NAMES, support_of
from cmlapp_agents.evaluation.method import default_episodes
from cmlapp_agents.evaluation.ranges import plausible_range
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.held import holding
from cmlapp_experiments.cli import flags
from cmlapp_experiments.cli.export import write_display
from cmlapp_experiments.cli.output import show
from cmlapp_experiments.cli.solve_columns import additions
from cmlapp_experiments.comparison.what_if import Sides, Worth, cost_data, cost_table
from cmlapp_experiments.report.content import TextTable
from cmlapp_experiments.report.figures import amount, as_known, percent, span
from cmlapp_gym import Display, InputError, InputWarning, Market, best_display, solve_adp, solve_dp, upper_bound
from cmlapp_gym.errors import brief, listing
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.arguments import checked_states, one_state
from cmlapp_gym.market.drawn import with_values_of, without_draws
from cmlapp_gym.market.estimated import if_exact, is_estimated, verdict_text, warnings_on
from cmlapp_gym.market.problem import Problem
from cmlapp_gym.market.variants import with_rules_lifted
from cmlapp_gym.solvers.bound.upper_bound import why_loose
from cmlapp_gym.solvers.one_step import describe_display, describe_to_other_customers
from cmlapp_gym.storage.paths import require_room_for_arrays, require_writable


@click.command()
@flags.market
@flags.agent
@flags.forms
@flags.numbers("--downloads", "The counts now, if not the market's starting counts.")
@flags.numbers("--misses", "For an agent that learns: each product's picks that did not sell.")
@flags.whole("--step", "The customers so far.", default=0)
@click.option("--segment", metavar="NAME", help="The arriving customer's. A personalised market lists all without it.")
@flags.effort
@flags.export
@flags.overwrite
@flags.as_json
def solve(problem: Problem, agent: str, downloads: Any, misses: Any, step: int, as_json: bool, **options: Any) -> None:
    """What to show now.

    Greedy's display is the one-step optimum: best for the next customer alone. The planner looks ahead,
    and gives the shadow prices that explain its choice. The learner takes the market's spreads as what is not
    known yet, and says which products it shows to try them. Here --stock is what is left now.

    \b
    Examples:
      cmlapp solve products.csv --capacity 12
      cmlapp solve retail --agent planner
      cmlapp solve audiences --segment locals
      cmlapp solve launch --agent learner
      cmlapp solve scarce --agent planner --step 30 --downloads 2,5,4,9 --stock 4,5,7,2
    """
    export, overwrite, segment = map(options.pop, ("export", "overwrite", "segment"))
    require_writable(filter(None, [export]), overwrite)
    market = problem.market
    lists_all = market.personalised and segment is None
    if export and lists_all:
        raise InputError("an export holds one display, so give the --segment that it is for")
    counts, step = one_state(market, market.downloads if downloads is None else downloads, step)
    market = _with_stock_now(market, counts)
    now = Now(_as_the_seller_knows_it(market, agent), without_draws(market), counts, step, misses)
    player = (
        None if agent == "greedy" else make_agent(agent, problem._replace(market=now.market), progress=True, **options)
    )
    if lists_all:
        each = {name: _answer(now, player, name) for name in market.audience.names}
        profit = float(market.audience.shares @ [data["expected_profit"] for data, _ in each.values()])
        data: dict[str, Any] = {"segments": {name: data for name, (data, _) in each.items()}, "expected_profit": profit}
        parts = [part for _, parts in each.values() for part in (*parts, " ")]
        parts.append(f"Over all segments, the expected profit is {amount(profit)} from a customer.")
    else:
        data, parts = _answer(now, player, segment)
    if export:
        write_display(export, zip(data["positions"], data["ranking"], strict=True), overwrite)
    if market.verdict:
        data["verdict"] = market.verdict
    heading, costs = _rule_costs(now, agent, player, segment, options["effort"])
    on_rules = [heading, cost_table(costs, Worth.as_cost)] if costs else []
    show(as_json, data | cost_data(costs), *parts, *on_rules, verdict_text(market))


@click.command()
@flags.market
@flags.as_json
def dp(problem: Problem, as_json: bool) -> None:
    """The exact optimum over the horizon, for small markets.

    \b
    Examples:
      cmlapp dp small
      cmlapp dp small --horizon 60 --no-purchase stop
    """
    solution = solve_dp(market := problem.market, progress=True)
    text = f"Exact optimum {solution.value:.10g} over a horizon of {market.horizon:,}. Backups: {solution.backups:,}."
    show(as_json, {"value": solution.value, "backups": solution.backups}, text, if_exact(market))


@click.command()
@flags.market
@flags.effort
@flags.seed
@click.option("--out", type=flags.PATH, metavar="FILE.npz", help="Save the solution, which --agent then takes.")
@flags.overwrite
@flags.as_json
def adp(problem: Problem, effort: float, seed: int, out: Path | None, overwrite: bool, as_json: bool) -> None:
    """A policy from learned values, for markets that are too large to solve, under any customers.

    It prints what that policy earns on fresh episodes. Another policy may earn more. Fitting needs the train extra.

    \b
    Examples:
      cmlapp adp retail --out retail.npz
      cmlapp adp retail --customers cascade --effort 0.2
    """
    if out:
        require_room_for_arrays(out, overwrite)
    solution = solve_adp(market := problem.market, effort=effort, seed=seed, progress=True)
    if out:
        solution.save(out, overwrite=overwrite)
    show(
        as_json,
        {"value": solution.value, "stderr": solution.stderr, "out": out and str(out)},
        f"The learned policy earns {solution.value:.7g} over a horizon of {market.horizon:,}, with a standard error of "
        f"{solution.stderr:.2g}. This is no upper bound: another policy may earn more.",
        if_exact(market),
        f"Saved to {out}." if out else "Give --out to keep it.",
    )


@click.command()
@flags.market
@flags.effort
@flags.as_json
def bound(problem: Problem, effort: float, as_json: bool) -> None:
    """A proven bound on every policy, for markets of any size.

    \b
    Examples:
      cmlapp bound retail
      cmlapp bound large --effort 0.2
    """
    value = upper_bound(market := problem.market, effort=effort, progress=True).value
    caution = why_loose(market, effort)
    text = f"No policy can expect more than {value:.10g} over a horizon of {market.horizon:,}."
    show(as_json, {"value": value, "caution": caution}, text, caution, if_exact(market))


class Now(NamedTuple):
    market: Market  # as the seller knows it
    estimated: Market  # with its spreads as errors
    counts: Ints
    step: int
    misses: Any


def _answer(now: Now, player: Agent | None, segment: str | None) -> tuple[dict[str, Any], list[str | TextTable]]:
    """One display, as JSON and as text."""
    market, estimated, counts, step, misses = now
    state, _ = checked_states(market, counts, step, misses, segment)
    if not player:
        display = best_display(market, counts, step=step, segment=segment)
    elif market.has_other_customers:
        (display,) = describe_to_other_customers(
            market, state, player.act(counts, step, segment=segment)[None], segment
        )
    else:
        believed = with_values_of(market, state.known) if player.needs.learns else market
        display = describe_display(believed, player.act(counts, step, misses=misses, segment=segment), counts, segment)

    data: dict[str, Any] = {
        "ranking": [market.name[product] for product in display.ranking.tolist()],
        "positions": display.positions.tolist(),
        "expected_profit": display.expected_profit,
        "no_purchase": display.no_purchase,
        **({} if player else {"proven": display.proven}),
    }
    cells, notes = {"Profit": [amount(profit) for profit in market.profit[display.ranking]]}, list[str]()
    for addition in additions(market, player, state, display):
        cells[addition.column] = addition.cells
        data |= addition.data
        notes += filter(None, [addition.note])
    rows = [
        (str(position), name, *figures)
        for position, name, *figures in sorted(zip(data["positions"], data["ranking"], *cells.values(), strict=True))
    ]
    earns, leaves = f"{display.expected_profit:.8g}", percent(display.no_purchase)
    estimated = estimated if segment is None else estimated.segment(segment)
    if is_estimated(estimated) and misses is None and not market.has_other_customers:
        data["range"] = low, high = _range_of(estimated, counts, display)
        earns = f"about {as_known(display.expected_profit, low, high)} (90% range {span(low, high)})"
        leaves = f"{display.no_purchase:.0%}"
    if cautions := warnings_on(estimated, display.ranking):
        data["warnings"] = cautions
    return data, [
        _heading(market, player, segment, display, "range" in data),
        TextTable(("Position", "Product", *cells), rows, labels=2) if rows else "Show nothing.",
        f"Expected profit {earns} from this customer, who picks nothing with chance {leaves}.",
        *notes,
        *(f"Warning: {caution}" for caution in cautions),
    ]


def _rule_costs(
    now: Now, agent: str, player: Agent | None, segment: str | None, effort: float
) -> tuple[str, dict[str, Worth]]:
    """To a built-in agent, over the customers to come. To any other, or one that learns or fits, for the next."""
    if not now.market.allowed.has_rules or now.market.has_other_customers:  # who would count their steps anew from here
        return "", {}
    market, counts = now.market, now.counts
    if market.is_drawn:
        market = with_values_of(market, checked_states(market, counts, now.step, now.misses, None)[0].known)
    is_quick_to_make = agent in AGENT_NAMES and not support_of(agent).only_when_asked
    plans = player is not None and is_quick_to_make and not player.needs.learns
    to_come = market.horizon - now.step if plans else 1
    market = market.replace(downloads=counts, stock=market.stock_left(counts), horizon=to_come)
    if not plans and market.personalised and segment is not None:
        market = market.segment(segment)
    sides = Sides(agent if plans else "greedy", max(2, default_episodes(market)), 0, True, effort=effort)
    whom = f"{agent} over the {to_come:,} customers to come" if plans else "the next customer's best display"
    doubt = ", if the market's estimates are right" * is_estimated(now.estimated)
    return f"What the rules cost {whom}{doubt}:", {
        rule: sides.worth(without, market) for rule, without in with_rules_lifted(market).items()
    }


def _heading(market: Market, player: Agent | None, segment: str | None, display: Display, estimated: bool) -> str:
    if player:
        heading = f"What {player.name} shows now"
    elif not display.proven:
        heading = "The best display that a local search found for the next customer, though not proven the best"
    elif estimated:
        heading = "The best display for the next customer, by the market's estimates"
    else:
        heading = "The one-step optimum, best for the next customer"
    if market.personalised:
        return f"{heading}, in the segment {brief(segment)}:"
    return f"{heading}{'. It is one display for all segments' * bool(market.segments)}:"


def _range_of(market: Market, counts: Ints, display: Display) -> tuple[float, float]:
    if not len(shown := display.ranking):
        return 0.0, 0.0
    now = {"downloads": counts[shown], "stock": market.stock_left(counts)[shown], "horizon": 1}
    shelf = market.among(shown, visibility=market.visibility[display.positions - 1]).replace(**now)
    return plausible_range(CompiledAgent("shown", shelf, holding(shelf, np.arange(len(shown)))))


def _as_the_seller_knows_it(market: Market, agent: str) -> Market:
    """There is no episode here to draw for. What is shown stands at its stated values."""
    learns = (
        market.spreads.on_customers
        and not (market.segments or market.has_other_customers)
        and (market.draw == "hidden" or agent in ("learner", "thompson"))
    )
    return market.replace(draw="hidden", profit_spread=None) if learns else without_draws(market)


def _with_stock_now(market: Market, counts: Ints) -> Market:
    """A market's stock is that at its start, but the flag gives what is left at these counts."""
    if "stock" in click.get_current_context().meta["overrides"] and market.has_stock:
        start = np.minimum(market.downloads, counts)
        return market.replace(downloads=start, stock=market.stock + (counts - start))
    if (oversold := counts - market.downloads > market.stock).any():
        cause = f"--downloads passes the stock of {listing(market.name, oversold)}, which is taken as sold out"
        warnings.warn(f"{cause}. Give --stock for what is left now.", InputWarning, 2)
    return market
