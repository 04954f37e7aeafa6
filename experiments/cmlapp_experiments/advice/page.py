"""The report of a fit."""

from collections.abc import Sequence

import numpy as np

from cmlapp_experiments.advice import summary
from cmlapp_experiments.advice.advice import Advice
from cmlapp_experiments.advice.charts import fit_charts
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Report, Section, TextTable
from cmlapp_gym import Fit
from cmlapp_gym.fitting.evidence import Tally
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.remarks import Kind

_MOST_ROWS = 40
_MOST_BARS = 12


def fit_report(stem: str, title: str, fit: Fit, advice: Advice) -> Report:
    market, remarks = fit.market, fit.evidence.remarks
    by_product, by_position = fit.evidence.tallies()
    most_picked = np.argsort(-by_product.picked, kind="stable")[:_MOST_ROWS]
    listed = np.array(list(dict.fromkeys([*advice.display.ranking[:_MOST_ROWS], *most_picked])))
    positions = np.flatnonzero(by_position.shown)[:_MOST_ROWS]
    estimates = f"From {fit.visits:,} visits. ± is one standard error."
    if len(listed) < market.n_products:
        estimates += f" These are the advised and the most picked of {market.n_products:,} products."
    sections = [
        Section("What to show", summary.scope(fit, advice), summary.display_table(market, advice)),
        *_remarks("Cautions", [str(remark) for remark in remarks if remark.kind is not Kind.READING]),
        Section("The products", estimates, summary.product_table(fit, listed)),
        Section("Positions and influence", "", summary.shared_table(fit), fit_charts(stem, fit)),
        _against_the_log("position", [str(at + 1) for at in range(len(by_position.shown))], by_position, positions),
        _against_the_log("product", market.name, by_product, most_picked),
        Section("Simpler models", "The first four are by plain maximum likelihood.", summary.model_table(fit)),
        *_remarks("How the files were read", [f"{text}." for text, kind in remarks if kind is Kind.READING]),
    ]
    return Report(f"What to show: {title}", summary.finding(fit, advice), sections, {})


def _remarks(title: str, sentences: Sequence[str]) -> list[Section]:
    return [Section(title, "", points=sentences)] if sentences else []


def _against_the_log(kind: str, names: Sequence[str], tally: Tally, which: Ints) -> Section:
    rows = [(names[i], f"{tally.shown[i]:,.0f}", f"{tally.picked[i]:,.0f}", f"{tally.expected[i]:,.1f}") for i in which]
    drawn = which[:_MOST_BARS]
    chart = charts.against(
        f"by-{kind}", f"Picks by {kind}", [names[i] for i in drawn], tally.picked[drawn], tally.expected[drawn]
    )
    text = "Where the evidence is thin, the model departs from the log on purpose."
    return Section(
        f"The model against the log, by {kind}",
        text,
        TextTable((kind.title(), "Shown", "Picked", "Model"), rows),
        [chart],
    )
