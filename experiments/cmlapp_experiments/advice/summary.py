"""A fit and its advice in sentences, tables and one JSON object."""

from typing import Any

import numpy as np

from cmlapp_experiments.advice.advice import Advice
from cmlapp_experiments.advice.logged import usual_display
from cmlapp_experiments.report.content import TextTable
from cmlapp_experiments.report.figures import amount, interval, ranged
from cmlapp_gym import Fit
from cmlapp_gym.fitting.checking.check import Outcome
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.estimated import thin_products

_PRODUCT_FIELDS = ("appeal", "conversion", "profit")
HEADLINES = {"act": "Act on this advice", "test": "Test this advice first", "none": "No advice"}
_RESULTS = dict(zip(Outcome, ("passed", "not tested", "allowed for", "failed", "failed"), strict=True))
_USUALLY = 0.3  # of a position's rows


def finding(fit: Fit, advice: Advice) -> str:
    """The verdict, the gain, and the reason."""
    who, gain = "customer" if fit.market.outside_weight else "buyer", advice.gain
    rival = advice.profit.value - gain.value
    failed = "; ".join(check.name for check in advice.checks if check.outcome >= Outcome.DOUBT)
    more = f"{ranged(*gain)} more a {who}"
    if rival > 0:
        value, low, high = (f"{share / rival:+.{0 if abs(gain.value) > 0.1 * rival else 1}%}" for share in gain)
        more = f"{value.lstrip('+')} more ({low} to {high})"
    over = f"the {'full ' * advice.against_full_only}displays in the log"
    if advice.verdict == "act":
        return f"{HEADLINES['act']}: the display below should earn {more} than {over}."
    if advice.verdict == "test":
        reason = f"the log failed a check ({failed})" if failed else "much of that may be luck"
        return f"{HEADLINES['test']}: the display below may earn {more} than {over}, but {reason}."
    if any(check.outcome is Outcome.GRAVE for check in advice.checks):
        return f"{HEADLINES['none']}: the log cannot be trusted, since it failed a check ({failed})."
    return f"{HEADLINES['none']}: the log does not show that any display would earn more than {over}."


def earnings(fit: Fit, advice: Advice) -> str:
    who = "customer" if fit.market.outside_weight else "buyer"
    best = f"the best {'full ' * advice.against_full_only}display"
    opening = "By the model, it earns" if advice.verdict == "act" else f"If the model holds, {best} earns"
    return f"{opening} {ranged(*advice.profit)} a {who}, where those in the log earn {ranged(*advice.logged)}."


def scope(fit: Fit, advice: Advice) -> str:
    plans = f"The ranges are 90% intervals. The advice plans for {advice.horizon:,} customers; --horizon changes that."
    if fit.market.counts_matter:
        return f"{plans} It is the best display to hold. To follow the sales, use cmlapp solve --agent planner."
    return f"{plans} Without influence or stock, it is the same for any number."


def display_table(fit: Fit, advice: Advice) -> TextTable:
    """Beside what the log mostly has in each position."""
    market, thin, usual = fit.market, thin_products(fit.market), usual_display(fit.evidence.log)
    advised = dict(zip(advice.display.positions.tolist(), advice.display.ranking.tolist(), strict=True))

    def row(position: int) -> tuple[str, ...]:
        product, share = usual.get(position, (0, 0.0))
        logged = f"{market.name[product]} ({share:.0%})" if share >= _USUALLY else "varies" if share else "(empty)"
        if (shown := advised.get(position)) is None:
            return str(position), "(empty)", logged
        return str(position), market.name[shown] + " *" * bool(thin[shown]), logged

    rows = list(map(row, sorted({*advised, *market.positions.tolist()})))
    return TextTable(("Position", "Show", "Usual in the log"), rows, labels=3)


def display_notes(fit: Fit, advice: Advice) -> list[str]:
    market, shown, notes = fit.market, advice.display.ranking, []
    if thin_products(market)[shown].any():
        notes.append("* This rests on little evidence.")
    if len(shown) < market.capacity:
        notes.append(
            "A slot is empty where any product left would take more profit from the others than it adds. "
            "To fill every slot, use cmlapp solve --display exactly."
        )
    return notes


def checks_table(advice: Advice) -> TextTable:
    """The worst first."""
    checks = sorted(advice.checks, key=lambda check: -check.outcome)
    rows = [(check.name.capitalize(), _RESULTS[check.outcome], check.detail) for check in checks]
    return TextTable(("Check", "Result", "Finding"), rows, labels=3)


def next_steps(advice: Advice) -> list[str]:
    remedies = [check.remedy for check in advice.checks if check.remedy and check.outcome >= Outcome.DOUBT]
    if advice.verdict == "none" or advice.test_visits is None:
        remedies += [check.remedy for check in advice.checks if check.remedy and not check.passed]
        usual = (
            "Keep the present display. Shuffling products and positions for some visitors lets the next log tell more."
        )
        return list(dict.fromkeys(remedies)) or [usual]
    size = f"{float(f'{advice.test_visits:.2g}'):,.0f} visits in each arm"
    test = f"An A/B test against the present displays needs about {size} to show this gain (80% power, 5% level)."
    if advice.verdict == "act":
        return [f"Put the display up. {test}"]
    return [f"Try the display on some of the visitors first. {test} Half the gain needs four times as many.", *remedies]


def products_that_matter(fit: Fit, advice: Advice, most: int) -> Ints:
    """Those that change over time, then the advised, then the most picked."""
    log, changed = fit.evidence.log, np.flatnonzero(fit.evidence.drift.changed)
    picks = np.bincount(log.product, log.row_weight * log.chosen)
    changed = changed[np.argsort(-picks[changed], kind="stable")][: most // 2]
    return np.array(
        list(dict.fromkeys([*changed, *advice.display.ranking, *np.argsort(-picks, kind="stable")[:most]]))[:most]
    )


def product_table(fit: Fit, products: Ints) -> TextTable:
    market, errors = fit.market, fit.stderr
    rows = [
        (
            market.name[index],
            *(interval(getattr(market, field)[index], errors[field][index]) for field in _PRODUCT_FIELDS),
        )
        for index in products
    ]
    return TextTable(("Product", "Appeal", "Conversion", "Profit"), rows)


def effect_table(fit: Fit) -> TextTable:
    """Of sales and of attributes."""
    keys, errors = ("strength", "exponent") if fit.market.influenced else (), fit.stderr
    rows = [(f"influence {key}", interval(getattr(fit.market.influence, key), errors[key])) for key in keys]
    rows += [(f"effect of {name}", interval(effect, errors["effects"][name])) for name, effect in fit.effects.items()]
    return TextTable(("Parameter", "Estimate"), rows)


def shared_table(fit: Fit) -> TextTable:
    estimates = zip(fit.market.visibility, fit.stderr["visibility"], strict=True)
    rows = [(f"visibility {at}", interval(*pair)) for at, pair in enumerate(estimates, 1)]
    return TextTable(("Parameter", "Estimate"), [*effect_table(fit).rows, *rows])


def model_table(fit: Fit) -> TextTable:
    scores = {**fit.models, "as written": (fit.log_likelihood_per_visit, fit.holdout_log_likelihood_per_visit)}
    rows = [
        (name, amount(fitted), "–" if held_out is None else amount(held_out))
        for name, (fitted, held_out) in scores.items()
    ]
    return TextTable(("Model", "Log-likelihood per visit", "Held out"), rows)


def as_data(fit: Fit, advice: Advice) -> dict[str, Any]:
    market, scores = fit.market, ("log_likelihood_per_visit", "holdout_log_likelihood_per_visit")
    return {
        **{key: getattr(fit, key) for key in ("visits", *scores, "warnings")},
        "models": {name: dict(zip(scores, both, strict=True)) for name, both in fit.models.items()},
        "estimates": {
            "name": market.name,
            **{field: getattr(market, field).tolist() for field in (*_PRODUCT_FIELDS, "visibility")},
            "strength": market.influence.strength or 0.0,
            "exponent": market.influence.exponent,
            "effects": fit.effects,
        },
        "stderr": {"effects": {}} | {field: np.asarray(errors).tolist() for field, errors in fit.stderr.items()},
        "advice": {
            "ranking": [market.name[product] for product in advice.display.ranking.tolist()],
            "positions": advice.display.positions.tolist(),
            "horizon": advice.horizon,
            **{key: getattr(advice, key)._asdict() for key in ("profit", "logged", "gain")},
            "verdict": advice.verdict,
            "test_visits": advice.test_visits,
        },
        "checks": [{"name": check.name, "passed": check.passed, "detail": check.detail} for check in advice.checks],
        "finding": finding(fit, advice),
    }
