"""Customers who differ, and one count of sales for all: when it lowers profit, and what personalising wins back."""

from itertools import product
from typing import Any

import numpy as np

from cmlapp_agents import evaluate
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Report, Section, TextTable
from cmlapp_experiments.report.figures import percent
from cmlapp_experiments.studies import Settings, run_as_script
from cmlapp_gym import Market, solve_dp
from cmlapp_gym.runtime.progress import progress_bar

PRODUCTS, SLOTS = 4, 2
# How far apart the tastes are, the horizon, and the markets at each.
FULL = (0, 0.25, 0.5, 0.75, 1), 30, 60
QUICK = (0, 1), 8, 3
AGENTS = {"quality": "Ranked by quality", "optimal": "At the optimum"}
SHOPS = {"free": "Customers may leave", "forced": "Every customer tries something"}


def two_tastes(seed: int, apart: float, horizon: int, shop: str) -> Market:
    """At 0 both segments like the same. At 1, what one likes to try and to buy the other likes least."""
    rng = np.random.default_rng(seed)
    liking = np.sort(rng.uniform(0.05, 0.95, PRODUCTS))
    looks, profit, share = rng.lognormal(0, 0.3, PRODUCTS), rng.uniform(1, 2, PRODUCTS), rng.uniform(0.5, 0.7)
    tastes = liking, (1 - apart) * liking + apart * liking[::-1]
    return Market(
        profit=profit,
        visibility=[1, 0.6],
        horizon=horizon,
        influence="linear:0.5",
        **({"outside_weight": 0, "display": "exactly"} if shop == "forced" else {}),  # type: ignore[arg-type]
        segments=[
            {"name": name, "share": part, "appeal": looks * taste**2, "conversion": taste}
            for name, part, taste in zip(("most", "rest"), (share, 1 - share), tastes, strict=True)
        ],
    )


def changes(market: Market, agent: str) -> list[float]:
    """Against one display with no influence: one display with it; and a display each, with it and without."""

    def earns(**fields: Any) -> float:
        changed = market.replace(**fields)
        return (solve_dp(changed) if agent == "optimal" else evaluate(agent, changed, exact=True)).value

    values = earns(), earns(personalised=True), earns(personalised=True, influence="none")
    return list(np.divide(values, earns(influence="none")) - 1)


def run(settings: Settings) -> Report:
    distances, horizon, count = QUICK if settings.quick else FULL
    seeds = np.random.default_rng(settings.seed).integers(2**32, size=count).tolist()
    cells = list(product(SHOPS, AGENTS, distances))
    rows: list[dict[str, Any]] = []
    with progress_bar("markets", len(cells), settings.progress) as advance:
        for shop, agent, apart in cells:
            found = [changes(two_tastes(seed, apart, horizon, shop), agent) for seed in seeds]
            shared, personalised, calm = np.transpose(found)
            lowered = shared < -1e-9
            rows.append(
                {
                    "shop": shop,
                    "agent": agent,
                    "apart": apart,
                    "influence": float(shared.mean()),
                    "lowers": float(lowered.mean()),
                    "personalised": float(personalised.mean()),
                    "won_back": float(np.mean(personalised[lowered] >= 0)) if lowered.any() else None,
                    "lowers_if_personalised": float(np.mean(personalised < calm - 1e-9)),
                }
            )
            advance(1)
    text = (
        f"Each figure is exact in each of {count} random markets of {PRODUCTS} products, {SLOTS} slots and {horizon} "
        f"customers, from seed {settings.seed}. Profit is against one display for all with no influence. "
        "Lower in is the share of the markets where influence lowers it; the last column, the share of those "
        "where personalising makes that good."
    )
    source = (
        'Berbeglia, Berbeglia and Van Hentenryck, in "Market segmentation in online platforms", find that a shared '
        "count can lower sales. Their theorems are of the long run under a ranking by quality. These figures are of "
        "profit over a short horizon, and neither prove nor test them."
    )
    sections = [_section(shop, [row for row in rows if row["shop"] == shop], text) for shop in SHOPS]
    sections.append(Section("What this does not show", source))
    return Report("One count for customers who differ", _finding(rows), sections, {"rows": rows, "seed": settings.seed})


def _finding(rows: list[dict[str, Any]]) -> str:
    def at(shop: str, apart: float) -> dict[str, Any]:
        return next(row for row in rows if (row["shop"], row["agent"], row["apart"]) == (shop, "optimal", apart))

    free, near, far = at("free", 1), at("forced", 0), at("forced", 1)
    return (
        f"At the optimum with opposite tastes, a shared count lowers profit in {far['lowers']:.0%} of the markets "
        f"where every customer tries something ({near['lowers']:.0%} with like tastes), and in {free['lowers']:.0%} "
        f"of those where they may leave. In the first, it changes profit by {far['influence']:+.1%} on average, and "
        f"personalising brings that to {far['personalised']:+.1%}."
    )


def _section(shop: str, rows: list[dict[str, Any]], text: str) -> Section:
    cells = [
        (
            AGENTS[row["agent"]],
            f"{row['apart']:g}",
            f"{row['influence']:+.1%}",
            f"{row['lowers']:.0%}",
            f"{row['personalised']:+.1%}",
            percent(row["won_back"]),
        )
        for row in rows
    ]
    columns = "Display", "Tastes apart", "With influence", "Lower in", "And personalised", "Loss won back in"
    drawn = []
    for agent, title in AGENTS.items():
        played = [row for row in rows if row["agent"] == agent]
        series = {
            name: ([100 * row["apart"] for row in played], [100 * row[key] for row in played])
            for name, key in (("one display", "influence"), ("personalised", "personalised"))
        }
        labels = "Tastes apart, in percent", "Change in profit, in percent"
        drawn.append(charts.lines(f"{shop}-{agent}", title, labels, series, {"no influence": 0.0}))
    return Section(SHOPS[shop], text, TextTable(columns, cells), drawn)


if __name__ == "__main__":
    run_as_script("segments")
