"""The report of a fit."""

from collections.abc import Sequence

import numpy as np

from cmlapp_experiments.comparison.what_if import EACH_BY_ITSELF
from cmlapp_experiments.fit_report import summary
from cmlapp_experiments.fit_report.charts import fit_charts, picks_over_time
from cmlapp_experiments.report import charts
from cmlapp_experiments.report.content import Report, Section, TextTable
from cmlapp_experiments.report.figures import amount
from cmlapp_gym import Market
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.estimated import Kind
from cmlapp_shop.advice.advice import Advice
from cmlapp_shop.advice.split import Split
from cmlapp_shop.fitting.checking.check import Outcome
from cmlapp_shop.fitting.evidence import Tally
from cmlapp_shop.fitting.fit import Fit

_MOST_ROWS = 40
_MOST_BARS = 12
_MOST_OVER_TIME = 4
_KEEP = "Keep the present display. Shuffling products and positions for some visitors lets the next log tell more."


def fit_report(stem: str, title: str, fit: Fit, advice: Advice) -> Report:
    market, (by_product, by_position) = fit.market, fit.evidence.tallies()
    most_picked = np.argsort(-by_product.picked, kind="stable")[:_MOST_ROWS]
    listed = summary.products_that_matter(fit, advice, _MOST_ROWS)
    estimates = f"From {fit.visits:,} visits. ± is one standard error."
    if len(listed) < market.n_products:
        estimates += f" These are the advised and the most picked of {market.n_products:,} products."
    cautions = [str(remark) for remark in fit.remarks if remark.kind is not Kind.READING]
    positions = [str(at + 1) for at in range(len(by_position.shown))]
    sections = [
        Section(
            "What to show" if advice.verdict != "none" else "The model's best guess",
            summary.earnings(fit, advice),
            summary.display_table(fit, advice),
            notes=[*summary.display_notes(fit, advice), summary.scope(fit, advice)],
        ),
        *_for_each_segment(fit, advice),
        *([Section("What the rules cost", EACH_BY_ITSELF, costs)] if (costs := summary.rule_table(advice)) else []),
        Section("Checks", "Each holds the log against something that the model assumes.", summary.checks_table(advice)),
        *_over_time(fit, advice),
        *_remarks("The next step", next_steps(fit, advice)),
        *_remarks("Cautions", cautions),
        Section("The products", estimates, summary.product_table(fit, listed)),
        Section(
            "Positions, attributes and influence" if fit.effects else "Positions and influence",
            "",
            summary.shared_table(fit),
            fit_charts(stem, fit),
        ),
        _against_the_log("position", positions, by_position, np.flatnonzero(by_position.shown)[:_MOST_ROWS]),
        _against_the_log("product", market.name, by_product, most_picked),
        Section("Simpler models", "The first four are by plain maximum likelihood.", summary.model_table(fit)),
        *_remarks("How the files were read", [f"{text}." for text, kind in fit.remarks if kind is Kind.READING]),
    ]
    return Report(f"What to show: {title}", summary.finding(fit, advice), sections, {}, tone=advice.verdict)


def _for_each_segment(fit: Fit, advice: Advice) -> list[Section]:
    if not (finding := summary.personalising(advice)):
        return []
    return [
        Section(
            "A display for each segment",
            finding,
            summary.segment_table(fit, advice),
            notes=summary.segment_doubts(advice),
        )
    ]


def _over_time(fit: Fit, advice: Advice) -> list[Section]:
    products = summary.products_that_matter(fit, advice, _MOST_OVER_TIME)
    if not (drawn := picks_over_time(fit, products[products < len(fit.evidence.log.names)])):
        return []
    text = "Picks for 100 showings, ± 2 standard errors. The model follows a product only where it clearly changes."
    return [Section("Picks over time", text, charts=drawn)]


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


def next_steps(fit: Fit, advice: Advice) -> list[str]:
    remedies = [check.remedy for check in advice.checks if check.remedy and check.outcome >= Outcome.DOUBT]
    if advice.verdict == "none":
        remedies += [check.remedy for check in advice.checks if check.remedy and not check.passed]
        steps = list(dict.fromkeys(remedies)) or [_KEEP]
    else:
        rival = advice.profit.value - advice.gain.value
        test = _on_testing(fit.market, advice.split, advice.gain.value, rival, "the present displays")
        if advice.verdict == "act":
            steps = [f"Put the display up. {test}"]
        else:
            steps = [f"Test the display before you rely on it. {test}", *remedies]
    if advice.personalising and advice.personalising.verdict == "test":
        gain, _, split = advice.personalising
        test = _on_testing(fit.market, split, gain.value, advice.profit.value, "the one display for all")
        steps.append(f"Test personalising before you rely on it. {test}")
    return steps


def _on_testing(market: Market, split: Split, gain: float, rival: float, against: str) -> str:
    def lead(value: float) -> str:
        return f"{value / rival:+.1%}" if rival > 0 else f"{amount(value)} a customer"

    test = f"An A/B test against {against}"
    if split.misleads:
        shared = " and ".join(["sales counts"] * market.influenced + ["stock"] * bool(market.can_run_out.any()))
        leads = ", which is enough to show a lead," if split.visits else ""
        return (
            f"{test} would mislead, because its arms share their {shared} and the gain changes over time. "
            f"With {split.visits or split.longest:,} visits in each arm{leads} it should show {lead(split.gain)}, "
            f"where the advice gains {lead(gain)} over the horizon. To measure that gain, give each arm its own "
            f"{shared} for a whole horizon; or run the split, and fit its log."
        )
    if split.visits is None:
        return f"{test} would not show so small a gain{_within(market, split)}"
    size = f"about {float(f'{split.visits:.2g}'):,.0f} visits in each arm"
    smaller = "" if market.counts_matter else " Half the gain needs four times as many."
    return f"{test} needs {size} to show this gain (80% power, 5% level).{smaller}"


def _within(market: Market, split: Split) -> str:
    if split.longest is None:
        return "."
    if split.longest < market.horizon // 2:
        return f" with up to {split.longest:,} visits in each arm."
    return f" within the {market.horizon:,} customers that the advice is for. Give a longer --horizon to size one."
