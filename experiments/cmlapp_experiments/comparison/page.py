"""The report of a comparison."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from cmlapp_agents import Agent
from cmlapp_agents.agent_folder import MARKET, RECORD, holds_market
from cmlapp_agents.evaluation.method import PLANNED_DRAWS, affordable_repeats, has_a_small_table
from cmlapp_agents.evaluation.reference import as_played, name_of, optimal_agent
from cmlapp_agents.training.trained import TrainedAgent
from cmlapp_experiments.comparison import summary
from cmlapp_experiments.comparison.standings import Standings
from cmlapp_experiments.comparison.stock_section import stock_records, stock_section
from cmlapp_experiments.comparison.summary import personalising_text
from cmlapp_experiments.comparison.traces import Trace, leaders, trace
from cmlapp_experiments.comparison.what_if import EACH_BY_ITSELF, Worth, cost_table
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.charts import learning_curve
from cmlapp_experiments.report.content import Records, Report, Section, TextTable
from cmlapp_experiments.report.figures import half_width, versions_text
from cmlapp_experiments.report.writing import reserve, write_report
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.solvers.blocks import centres
from cmlapp_gym.storage.paths import require_writable

_BESIDE_AN_AGENT = "report-market.toml"
_MOST_EPISODES_TRACED = 500
_MOST_REGRETS = 4
_MOST_COLUMNS = 7
_MOST_ROWS = 14
_FOR_ALL = "one for all"


def market_file_in(folder: Path, market: Market) -> str:
    """The name of a report's, which never replaces a trained agent's."""
    return _BESIDE_AN_AGENT if (folder / RECORD).exists() and not holds_market(folder, market) else MARKET


def reserve_with_market(market: Market, folder: Path, overwrite: bool) -> str:
    """Returns the name of the report's market file."""
    name = market_file_in(folder, market)
    reserve(folder, overwrite)
    if not holds_market(folder, market):
        require_writable([folder / name], overwrite)
    return name


def save_comparison(comparison: Standings, folder: Path, title: str, overwrite: bool, progress: bool) -> Path:
    market = comparison.market
    market_file = reserve_with_market(market, folder, overwrite)
    episodes = min(comparison.episodes, PLANNED_DRAWS if market.is_drawn else _MOST_EPISODES_TRACED)
    agents = dict(_agents_to_trace(comparison))
    repeats = min(map(affordable_repeats, agents.values())) if market.is_drawn else 1
    traces = {name: trace(agent, episodes, comparison.seed, progress, repeats) for name, agent in agents.items()}
    data = summary.as_data(comparison)
    tables, by_segment = _tables(market, traces), []
    if comparison.personalising:
        section, tables["segments"] = segment_section(comparison, episodes, progress)
        by_segment.append(section)
    sections = [
        _standings(comparison),
        *([Section("Cautions", "", points=comparison.warnings)] if comparison.warnings else []),
        *_rules(comparison),
        *by_segment,
        _profit(traces, episodes * repeats),
        *([_regret(comparison, traces)] if market.hides_draw else []),
        _shelves(market, traces),
        _shares(market, traces),
        *([stock_section(market, traces)] if market.has_stock else []),
        *_learning(comparison),
        _recipe(comparison, data["versions"], market_file),
    ]
    markets = {} if holds_market(folder, market) else {market_file: market}
    report = Report(f"Agents compared: {title}", data["finding"], sections, data, tables, markets)
    return write_report(report, folder, overwrite)


def _agents_to_trace(comparison: Standings) -> Iterator[tuple[str, Agent]]:
    for row in comparison.rows:
        if row.agent in comparison.agents:
            yield row.agent, comparison.agents[row.agent]
            continue
        agent, market = as_played(row.agent, comparison.market)
        if agent in ("optimal", "true-optimum") and has_a_small_table(market) and not market.shows_draw:
            yield row.agent, optimal_agent(market)


def _standings(comparison: Standings) -> Section:
    marks = {name_of(kind, comparison.market): comparison.rows[0].value} if (kind := comparison.share_of) else {}
    rows = [
        (row.agent, row.value, half_width(row.stderr, comparison.episodes)) for row in comparison.rows[len(marks) :]
    ]
    chart = charts.bars("agents", "Expected profit by agent", "Over the horizon", rows, marks)
    return Section("The agents", summary.method(comparison), summary.table(comparison), [chart])


def _rules(comparison: Standings) -> list[Section]:
    if not (text := summary.rules_text(comparison)):
        return []
    table = cost_table(comparison.rule_costs, Worth.as_cost)
    return [Section("What the rules cost", f"{text} {EACH_BY_ITSELF}", table)]


def _profit(traces: Mapping[str, Trace], episodes: int) -> Section:
    series = {name: (centres(history.edges) + 1, history.profit) for name, history in traces.items()}
    chart = charts.lines("profit", "Profit per customer", ("Customer", "Expected profit"), series)
    text = f"Looking ahead may earn less at first. This and what follows are means over {episodes:,} episodes."
    return Section("Profit per customer over time", text, charts=[chart])


def _regret(comparison: Standings, traces: Mapping[str, Trace]) -> Section:
    rivals = [name for name in traces if name not in ("informed", "no-influence")]
    edges = traces["informed"].edges
    series = {
        name: (edges, np.append(0, np.cumsum((traces["informed"].profit - traces[name].profit) * np.diff(edges))))
        for name in dict.fromkeys([*rivals[:_MOST_REGRETS], "thompson", "mnl-ucb", "greedy"])
        if name in traces
    }
    chart = charts.lines(
        "regret", "Cumulative regret against the informed planner", ("Customers so far", "Profit lost"), series
    )
    text = f"{summary.cost_text(comparison)} A line that levels off belongs to an agent that has learned what sells."
    return Section("What not knowing costs", text, charts=[chart])


def _shelves(market: Market, traces: Mapping[str, Trace]) -> Section:
    drawn = []
    for number, (name, history) in enumerate(traces.items(), 1):
        top = leaders(history.exposure.sum(axis=0), 8)
        names = [market.name[product] for product in top]
        drawn.append(charts.timeline(f"shown-{number}", name, names, history.edges, history.exposure[:, top].T))
    text = "Each agent's most shown products, up to eight. Dark is always in the best slot, and white is not shown."
    return Section("What each agent shows", text, charts=drawn)


def _shares(market: Market, traces: Mapping[str, Trace]) -> Section:
    shares = np.array([_share_of_sales(history) for history in traces.values()]).T
    top = leaders(shares.max(axis=1), 12)
    names, shown = [market.name[product] for product in top], shares[top]
    if len(top) < market.n_products:
        names.append(f"{market.n_products - len(top):,} others")
        shown = np.vstack([shown, shares.sum(axis=0) - shown.sum(axis=0)])
    chart = charts.shaded_table("shares", "Share of sales, in percent", ("", ""), names, list(traces), shown)
    return Section("Final market shares", "Of the sales made over the horizon, under each agent.", charts=[chart])


def _share_of_sales(history: Trace) -> Floats:
    return history.sales / (history.sales.sum() or 1)


def _trained(comparison: Standings) -> dict[str, TrainedAgent]:
    return {name: agent for name, agent in comparison.agents.items() if isinstance(agent, TrainedAgent)}


def _learning(comparison: Standings) -> Iterator[Section]:
    values = {row.agent: row.value for row in comparison.rows}
    marks = {comparison.share_of: comparison.rows[0].value} if comparison.share_of else {}
    marks |= {name: values[name] for name in ("fixed", "greedy")}
    trained = enumerate(_trained(comparison).items(), 1)
    drawn = [
        learning_curve(
            f"learning-{number}", name, agent.record, marks, values[name] if comparison.market.is_drawn else None
        )
        for number, (name, agent) in trained
    ]
    if drawn:
        text = "Each checkpoint's profit, ± 2 standard errors, on episodes that the table above does not use."
        yield Section("Learning curves", text, charts=drawn)


def _recipe(comparison: Standings, versions: Mapping[str, str], market_file: str) -> Section:
    market = comparison.market
    rows = [
        ("Products", f"{market.n_products:,}"),
        ("Slots", f"{market.display} {market.capacity:,}"),
        ("Customers", f"{market.horizon:,}"),
        ("Influence", str(market.influence)[:200]),
        ("Picking nothing", f"weight {market.outside_weight:g}, then {market.no_purchase}"),
        *([("--customers", str(market.customers)[:200])] if market.customers else []),
        *([("Draws", market.draw)] if market.is_drawn else []),
        *([("Segments", f"{len(market.segments)}{', personalised' * market.personalised}")] if market.segments else []),
        ("Evaluation", f"seed {comparison.seed}, {comparison.episodes:,} episodes where not exact"),
        *(
            (name, f"{agent.record.action} action, seed {agent.record.seed}, {agent.record.steps:,} steps")
            for name, agent in _trained(comparison).items()
        ),
        ("Versions", versions_text(versions)),
    ]
    text = f"The whole market is in {market_file}, beside this page. Give it to cmlapp compare with these settings."
    return Section("To repeat this", text, TextTable(("Setting", "Value"), rows, labels=2))


def _tables(market: Market, traces: Mapping[str, Trace]) -> dict[str, Records]:
    """The charts' data, for each agent's 100 leading products."""
    profit, shown, shares = [], [], []
    for name, history in traces.items():
        top, share = leaders(history.exposure.sum(axis=0), 100), _share_of_sales(history)
        for index, value in enumerate(history.profit):
            period = {
                "agent": name,
                "first_customer": history.edges[index] + 1,
                "last_customer": history.edges[index + 1],
            }
            profit.append({**period, "profit_per_customer": value})
            shown += [{**period, "product": market.name[i], "exposure": history.exposure[index, i]} for i in top]
        shares += [
            {"agent": name, "product": market.name[i], "sales": history.sales[i], "share": share[i]}
            for i in leaders(history.sales, 100)
        ]
    stock = {"stock": stock_records(market, traces)} if market.has_stock else {}
    return {"profit": profit, "shown": shown, "shares": shares, **stock}


def segment_section(comparison: Standings, episodes: int, progress: bool) -> tuple[Section, Records]:
    """Also its data."""
    market, personalising = comparison.market, comparison.personalising
    assert personalising
    agents = [personalising.agent(market.replace(personalised=seen)) for seen in (True, False)]
    each, common = (trace(agent, episodes, comparison.seed, progress, 1).by_segment for agent in agents)
    shares, names = market.audience.shares, market.audience.names
    largest = np.argsort(-shares, kind="stable")
    exposure, columns = np.vstack([each[largest], shares @ common]), [*(names[index] for index in largest), _FOR_ALL]

    rows = [
        (
            column,
            f"{share:.0%}",
            ", ".join(market.name[i] for i in leaders(row, market.capacity) if row[i]) or "nothing",
        )
        for column, share, row in zip(columns, [*shares[largest], 1.0], exposure, strict=True)
    ]
    drawn = [*range(min(len(names), _MOST_COLUMNS)), len(names)]
    top = leaders(exposure[drawn].max(axis=0), _MOST_ROWS)
    products, headings = [market.name[product] for product in top], [columns[index] for index in drawn]
    title = "Exposure by segment, in percent"
    chart = charts.shaded_table("segments", title, ("", ""), products, headings, exposure[drawn][:, top].T)
    text = f"{personalising_text(comparison)} Below is what the {agents[0].name} shows. 100 is always in the best slot."
    records = [
        {"segment": name, "product": market.name[i], "exposure": row[i], "exposure_if_one_for_all": exposure[-1, i]}
        for name, row in zip(names, each, strict=True)
        for i in leaders(row + exposure[-1], 100)
    ]
    table = TextTable(("Segment", "Share", "Most shown first"), rows, labels=3)
    return Section("What each segment is shown", text, table, [chart]), records
