"""Compute each claim of Abeliuk, Berbeglia, Cebrian and Van Hentenryck on random markets."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cmlapp_agents import evaluate
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Report, Section, TextTable
from cmlapp_experiments.report.figures import amount
from cmlapp_experiments.studies import Settings, run_as_script
from cmlapp_gym import Display, Market, best_display, candidate_displays, random_market, solve_dp
from cmlapp_gym.kernels.arrays import Floats
from cmlapp_gym.market.enumeration import numbered_displays
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.solvers.one_step import describe_display

ROUNDING = 1e-9
READINGS = ("continue", "stop")
# Capacity: the display, its expected profit and its chance of no purchase, as the paper prints them.
LEMMA_4 = {1: ([1], 0.8571, 0.1429), 2: ([2, 1], 0.9167, 0.1667)}


def all_displays(market: Market) -> list[Display]:
    rankings = numbered_displays(market)
    assert rankings is not None
    return [describe_display(market, ranking) for ranking in rankings]


def lemma_1(market: Market) -> bool:
    displays = all_displays(market)
    gap_free = [display for display in displays if display.positions.max(initial=0) == len(display.ranking)]
    return _best(gap_free) >= _best(displays) - ROUNDING


def lemma_3(market: Market) -> bool:
    displays = all_displays(market)
    unpositioned = market.replace(visibility=np.ones(market.capacity))
    candidates = [set(display.ranking) for display in candidate_displays(unpositioned)]
    levels = np.linspace(0.01, 11, 60)[:, None]
    scores = market.appeal * (market.profit - levels)
    totals = np.array([scores[:, display.ranking] @ market.visibility[display.positions - 1] for display in displays])
    return all(set(displays[best].ranking) in candidates for best in totals.argmax(axis=0))


def theorem_4_1(market: Market) -> bool:
    return abs(_best(candidate_displays(market)) - _best(all_displays(market))) <= ROUNDING


def theorem_5_1(market: Market) -> bool:
    return bool((np.diff(greedy_profit_by_customer(market)) >= -ROUNDING).all())


def corollary_1(market: Market) -> bool:
    return evaluate("greedy", market, exact=True).value >= solve_dp(market.replace(influence="none")).value - ROUNDING


CLAIMS: list[tuple[str, str, Callable[[Market], bool], tuple[str, ...]]] = [
    ("Lemma 1", "gaps never help", lemma_1, ("continue",)),
    ("Lemma 3", "positions add no candidate assortment", lemma_3, ("continue",)),
    ("Theorem 4.1", "the candidate sweep finds the optimum", theorem_4_1, ("continue",)),
    ("Theorem 5.1", "greedy's expected profit never falls", theorem_5_1, READINGS),
    ("Corollary 1", "greedy beats every policy without influence", corollary_1, READINGS),
]


def greedy_profit_by_customer(market: Market) -> Floats:
    """Exact. Greedy ignores the horizon, so each customer earns the difference between two horizons."""
    horizons = range(1, market.horizon + 1)
    return np.diff([evaluate("greedy", market.replace(horizon=t), exact=True).value for t in horizons], prepend=0)


def _best(displays: list[Display]) -> float:
    return max(display.expected_profit for display in displays)


def run(settings: Settings) -> Report:
    rng = np.random.default_rng(settings.seed)
    markets = [
        random_market(
            int(size), int(rng.integers(1, min(size, 4) + 1)), 8, seed=int(rng.integers(2**32)), sleepers=bool(size % 2)
        )
        for size in rng.integers(2, 7, 12 if settings.quick else 500)
    ]
    rows = []
    with progress_bar("claims", len(CLAIMS), settings.progress) as advance:
        for claim, says, check, readings in CLAIMS:
            for reading in readings:
                held = sum(check(market.replace(no_purchase=reading)) for market in markets)
                rows.append(_row(claim, says, reading if len(readings) > 1 else "either", held, len(markets)))
            advance(1)
    lemma_4, matches = _lemma_4()
    rows.insert(3, _row("Lemma 4", "a larger display can lose more customers", "either", matches, 1))

    failing = [row["claim"] for row in rows if not row["holds"] and row["reading"] != "stop"]
    literal = [row["claim"] for row in rows if not row["holds"] and row["reading"] == "stop"]
    finding = (
        f"On {len(markets)} random markets, "
        f"{' and '.join(failing) + ' did not hold' if failing else 'every claim holds'} "
        f"when the market goes on after a customer picks nothing; when it stops there, as the recurrence is printed, "
        f"{' and '.join(literal) + ' did not hold' if literal else 'both claims about time hold'}."
    )
    cells = [
        (
            f"{r['claim']}: {r['says']}",
            r["reading"],
            f"{r['held']} of {r['markets']}",
            "holds" if r["holds"] else "does not hold",
        )
        for r in rows
    ]
    text = f"Markets of 2 to 6 products and 8 customers, from seed {settings.seed}. Checks are exact to {ROUNDING:g}."
    claims = Section("The claims", text, TextTable(("Claim", "No purchase", "Markets", "Verdict"), cells, labels=2))
    return Report(
        "The paper's claims, computed",
        finding,
        [claims, lemma_4, _two_readings()],
        {"rows": rows, "seed": settings.seed},
    )


def _row(claim: str, says: str, reading: str, held: int, markets: int) -> dict[str, Any]:
    return {
        "claim": claim,
        "says": says,
        "reading": reading,
        "held": int(held),
        "markets": markets,
        "holds": held == markets,
    }


def _lemma_4() -> tuple[Section, bool]:
    rows, computed = [], {}
    for capacity, printed in LEMMA_4.items():
        best = best_display(Market(appeal=[3, 1], profit=[1, 1.25], visibility=[2, 1], capacity=capacity))
        computed[capacity] = ((best.ranking + 1).tolist(), round(best.expected_profit, 4), round(best.no_purchase, 4))
        rows += [
            (source, str(capacity), *map(str, values))
            for source, values in (("computed", computed[capacity]), ("printed", printed))
        ]
    table = TextTable(("Source", "Capacity", "Display", "Profit", "No purchase"), rows)
    return Section("Lemma 4's table", "The paper's example of two products.", table), computed == LEMMA_4


def _two_readings() -> Section:
    markets = {reading: Market.load("small", horizon=15, no_purchase=reading) for reading in READINGS}
    rows = [
        (agent, *(amount(evaluate(agent, market, exact=True).value) for market in markets.values()))
        for agent in ("optimal", "greedy", "fixed", "static")
    ]
    rows.append(
        ("no-influence", *(amount(solve_dp(market.replace(influence="none")).value) for market in markets.values()))
    )
    series = {reading: (np.arange(1, 16), greedy_profit_by_customer(market)) for reading, market in markets.items()}
    chart = charts.lines("readings", "Greedy's profit per customer", ("Customer", "Expected profit"), series)
    text = (
        "The printed recurrence has no term for a customer who picks nothing, so taken literally the market stops "
        "there. The paper's section 5 lets it continue. Exact values for the preset small over 15 customers:"
    )
    return Section("Two readings of the recurrence", text, TextTable(("Agent", *READINGS), rows), [chart])


if __name__ == "__main__":
    run_as_script("paper")
