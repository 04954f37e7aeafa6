"""A comparison in one sentence, one table and one JSON object."""

from dataclasses import asdict
from typing import Any

from cmlapp_agents.episodes.estimates import MONTE_CARLO
from cmlapp_agents.evaluation.reference import NAMES, name_of
from cmlapp_agents.installation import versions
from cmlapp_agents.training.trained import TrainedAgent
from cmlapp_experiments.comparison.standings import NOT_AGENTS, Row, Standings
from cmlapp_experiments.comparison.what_if import cost_data
from cmlapp_experiments.report.content import TextTable
from cmlapp_experiments.report.figures import amount, as_known, gap_text, half_width, interval, percent, span
from cmlapp_gym.market.estimated import if_exact, verdict_text
from cmlapp_gym.market.variants import ALL_RULES

_NEAR = 0.1  # within this share of the bound, the best agent shows that it is tight


def finding(comparison: Standings) -> str:
    """The best agent that a shop could run, against greedy and against the best possible."""
    no_longer_the_best = {"optimal"} if comparison.market.has_other_customers else set()
    rows = [row for row in comparison.rows if row.agent not in {*NOT_AGENTS} - no_longer_the_best]
    found = _best_agent(comparison, rows) + _looseness(comparison, rows[0])
    found += f" {worth}" if (worth := personalising_text(comparison)) else ""
    found += f" {cost}" if (cost := rules_text(comparison)) else ""
    found += f" {verdict}" if (verdict := verdict_text(comparison.market)) else ""
    if not comparison.ranges:
        return f"{found} {caution}" if (caution := if_exact(comparison.market)) else found
    best = rows[0].agent
    doubt = f"The market is only estimated, so {best} may earn {span(*comparison.ranges[best])} (90% range)."
    return f"{doubt} If the estimates are right: {found[0].lower()}{found[1:]}"


def personalising_text(comparison: Standings) -> str | None:
    if comparison.personalising is None:
        return None
    worth, adds = comparison.personalising.worth, "adds" if comparison.market.personalised else "would add"
    return f"Against one display for all, personalising {adds} {worth} {worth.method}."


def rules_text(comparison: Standings) -> str | None:
    if not (cost := comparison.rule_costs.get(ALL_RULES)):
        return None
    return f"The shop's rules cost {cost.as_cost()} {cost.method}."


def _earned(comparison: Standings, row: Row) -> str:
    return as_known(row.value, *comparison.ranges[row.agent]) if comparison.ranges else amount(row.value)


def _looseness(comparison: Standings, best: Row) -> str:
    top = comparison.rows[0].value
    if comparison.share_of != "bound" or best.value >= top - _NEAR * abs(top):
        return ""
    return (
        f" The bound may be loose here: the optimum lies anywhere from {amount(best.value)} to "
        f"{amount(top)}, so a low share need not mean a bad agent."
    )


def _best_agent(comparison: Standings, rows: list[Row]) -> str:
    best, greedy = rows[0], next(row for row in rows if row.agent == "greedy")
    noise = half_width(best.difference_stderr, comparison.episodes)
    if best.difference <= noise:
        standing = _against_best(comparison, greedy, ", or")
        return f"No agent clearly beats greedy, which earns {_earned(comparison, greedy)}{standing}."
    gain = percent(best.difference / greedy.value) if greedy.value > 0 else amount(best.difference)
    return (
        f"The best agent, {best.agent}, earns {_earned(comparison, best)}: "
        f"{gain} more than greedy{_against_best(comparison, best, ', and')}.{_against_fixed(comparison, best)}"
    )


def _against_fixed(comparison: Standings, best: Row) -> str:
    fixed = next(row for row in comparison.rows if row.agent == "fixed")
    if best is fixed or fixed.share is None:
        return ""
    closes = f", and {best.agent} closes {percent(best.gap_closed)} of the gap above that" if best.gap_closed else ""
    held = "The agent fixed" if comparison.market.has_other_customers else "The best fixed display"
    return f" {held} earns {percent(fixed.share)}{closes}."


def _against_best(comparison: Standings, row: Row, joint: str) -> str:
    if comparison.share_of is None:
        return ""
    reference = name_of(comparison.share_of, comparison.market)
    if row.share is None:
        return f", where {reference} is {amount(comparison.rows[0].value)}"
    return f"{joint} {percent(row.share)} of {reference}"


def table(comparison: Standings) -> TextTable:
    def spread(value: float, stderr: float, sign: str = "") -> str:
        return interval(value, half_width(stderr, comparison.episodes), sign)

    def profit(row: Row) -> tuple[str, ...]:
        if not comparison.ranges:
            return (spread(row.value, row.stderr),)
        ends = comparison.ranges.get(row.agent)
        return as_known(row.value, *ends or comparison.ranges["greedy"]), span(*ends) if ends else "–"

    rows = [
        (
            row.agent,
            *profit(row),
            *((percent(row.share), gap_text(row.gap_closed)) if comparison.share_of else ()),
            spread(row.difference, row.difference_stderr, "+"),
            row.method,
        )
        for row in comparison.rows
    ]
    profits = ("Profit at the estimates", "90% range") if comparison.ranges else ("Expected profit",)
    shares = (f"Share of {comparison.share_of}", "Gap closed") if comparison.share_of else ()
    columns = "Agent", *profits, *shares, "Against greedy", "Method"
    return TextTable(columns, rows)


def method(comparison: Standings) -> str:
    market, parts = comparison.market, []
    if comparison.ranges:
        parts.append("The range is over the markets that the spreads allow. All else is at the estimates.")
    if not market.is_drawn and comparison.bound is not None:
        parts.append(f"No policy can earn more than {amount(comparison.bound)} (proven bound).")
    if any(row.method == MONTE_CARLO for row in comparison.rows):
        shared = "markets and customers" if market.is_drawn else "customers"
        sample = f"{comparison.episodes:,} {'draws' if market.is_drawn else 'episodes'}"
        parts.append(f"± is a 95% interval over {sample}, in which all agents meet the same {shared}.")
    if market.hides_draw:
        parts.append(f"informed is {NAMES['informed']}: a yardstick, and no proof. {cost_text(comparison)}")
    if market.has_other_customers:
        parts.append(f"The customers are {market.customers_text}, but the built-in agents take them for the logit's.")
    if comparison.share_of:
        top = name_of(comparison.share_of, market)
        parts.append(f"The gap is from fixed, the best display to hold throughout, up to {top}.")
    else:
        parts.append("There are no shares: their optimum is out of reach, and the bound holds only for the logit.")
    return " ".join([*parts, "no-influence is the optimum of this market with influence off.", *comparison.notes])


def cost_text(comparison: Standings) -> str:
    cost = comparison.cost_of_not_knowing
    informed = next(row for row in comparison.rows if row.agent == "informed")
    assert cost
    share = f", or {percent(cost.value / informed.value)} of that" if informed.value > 0 else ""
    best = "the best policy" if comparison.share_of == "optimum" else "the best agent here"
    return f"Not knowing costs {best} {interval(cost.value, half_width(cost.stderr, cost.episodes))}{share}."


def as_data(comparison: Standings) -> dict[str, Any]:
    trained = any(isinstance(agent, TrainedAgent) for agent in comparison.agents.values())
    return {
        "finding": finding(comparison),
        "rows": [row._asdict() for row in comparison.rows],
        **{
            key: getattr(comparison, key)
            for key in ("share_of", "optimum", "bound", "episodes", "seed", "notes", "ranges", "warnings")
        },
        **({"cost_of_not_knowing": asdict(cost)} if (cost := comparison.cost_of_not_knowing) else {}),
        **({"personalising": worth.worth._asdict()} if (worth := comparison.personalising) else {}),
        **cost_data(comparison.rule_costs),
        **({"verdict": verdict} if (verdict := comparison.market.verdict) else {}),
        **({"customers": customers} if (customers := comparison.market.customers_table) else {}),
        "versions": versions(trained),
    }
