"""The part of a report that shows when each product runs out, and what is left unsold."""

from collections.abc import Mapping

import numpy as np

from cmlapp_experiments.comparison.traces import Trace, leaders
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Chart, Records, Section, TextTable
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Ints

_MOST_IN_THE_TABLE = 20
_MOST_DRAWN = 8


def stock_section(market: Market, traces: Mapping[str, Trace]) -> Section:
    """For the best agent and for greedy. ``traces`` has the best first."""
    best = next(name for name in traces if name not in ("informed", "no-influence"))
    shown, limited = dict.fromkeys((best, "greedy")), market.stock < np.inf
    top = _limited_leaders(market, [traces[name] for name in shown], _MOST_IN_THE_TABLE)
    rows = [
        (
            market.name[i],
            f"{market.stock[i]:,.0f}",
            *(cell for name in shown for cell in _cells(market, traces[name], i)),
        )
        for i in top
    ]
    columns = ("Product", "Stock", *(f"{name}: {what}" for name in shown for what in ("runs out", "unsold")))
    unsold = [(name, float(np.sum((market.stock - trace.sales)[limited])), 0.0) for name, trace in traces.items()]
    drawn = [_left(f"stock-{number}", name, market, traces[name], top) for number, name in enumerate(shown, 1)]
    drawn.append(charts.bars("unsold", "Stock left unsold, by agent", "Units", unsold, {}))
    text = "How often each product runs out, and then at which customer on average; and the units left at the end."
    if limited.sum() > len(top):
        text += f" These are the {len(top)} that sell most, of {limited.sum():,} with a limited stock."
    return Section("Stock", text, TextTable(columns, rows), drawn)


def stock_records(market: Market, traces: Mapping[str, Trace]) -> Records:
    return [
        {
            "agent": name,
            "product": market.name[i],
            "stock": int(market.stock[i]),
            "chance_to_run_out": trace.runs_out[i],
            "runs_out_at_customer": trace.last_customer[i] if trace.runs_out[i] else None,
            "unsold": max(0.0, market.stock[i] - trace.sales[i]),
        }
        for name, trace in traces.items()
        for i in _limited_leaders(market, [trace], 1000)
    ]


def _limited_leaders(market: Market, traces: list[Trace], most: int) -> Ints:
    return leaders((1.0 + np.sum([trace.sales for trace in traces], axis=0)) * (market.stock < np.inf), most)


def _cells(market: Market, trace: Trace, product: int) -> tuple[str, str]:
    chance = trace.runs_out[product]
    when = f"{chance:.0%}, at {trace.last_customer[product]:,.0f}" if chance else "never"
    return when if market.stock[product] else "off sale", f"{abs(market.stock[product] - trace.sales[product]):,.1f}"


def _left(name: str, agent: str, market: Market, trace: Trace, products: Ints) -> Chart:
    left = market.stock - np.vstack([0 * trace.sales, trace.sold.cumsum(axis=0)])
    series = {market.name[i]: (trace.edges, left[:, i]) for i in products[:_MOST_DRAWN]}
    return charts.lines(name, f"Stock left under {agent}", ("Customers so far", "Units, on average"), series)
