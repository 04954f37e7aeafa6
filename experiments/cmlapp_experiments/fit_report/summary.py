"""A fit and its advice in sentences, tables and one JSON object."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cmlapp_experiments.comparison.what_if import cost_data, cost_table
from cmlapp_experiments.report.content import TextTable
from cmlapp_experiments.report.figures import amount, interval, percent, ranged
from cmlapp_gym import Market
from cmlapp_gym.errors import brief, listing
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.estimated import thin_products
from cmlapp_gym.market.pins_and_caps import has_caps
from cmlapp_shop.advice.advice import Advice, Forecast
from cmlapp_shop.advice.logged import usual_display
from cmlapp_shop.advice.split import Split
from cmlapp_shop.fitting.checking.check import Outcome
from cmlapp_shop.fitting.fit import Fit

_PRODUCT_FIELDS = ("appeal", "conversion", "profit")
HEADLINES = {"act": "Act on this advice", "test": "Test this advice first", "none": "No advice"}
_RESULTS = dict(zip(Outcome, ("passed", "not tested", "allowed for", "failed", "failed"), strict=True))
_MOST_DOUBTS = 5
_USUALLY = 0.3  # of a position's rows


def finding(fit: Fit, advice: Advice) -> str:
    """The verdict, the gain, and the reason."""
    who, gain = "customer" if fit.market.outside_weight else "buyer", advice.gain
    rival = advice.profit.value - gain.value
    failed = "; ".join(check.name for check in advice.checks if check.outcome >= Outcome.DOUBT)
    more = _more(gain, rival, who)
    over = f"the {'full ' * advice.against_full_only}displays in the log"
    if advice.verdict == "act":
        return f"{HEADLINES['act']}: the display below should earn {more} than {over}."
    if advice.verdict == "test":
        reason = f"the log failed a check ({failed})" if failed else "much of that may be luck"
        return f"{HEADLINES['test']}: the display below may earn {more} than {over}, but {reason}."
    if any(check.outcome is Outcome.GRAVE for check in advice.checks):
        return f"{HEADLINES['none']}: the log cannot be trusted, since it failed a check ({failed})."
    return f"{HEADLINES['none']}: the log does not show that any display would earn more than {over}."


def _more(gain: Forecast, rival: float, who: str) -> str:
    if rival <= 0:
        return f"{ranged(*gain)} more a {who}"
    value, low, high = (f"{share / rival:+.{0 if abs(gain.value) > 0.1 * rival else 1}%}" for share in gain)
    return f"{value.lstrip('+')} more ({low} to {high})"


def personalising(advice: Advice) -> str | None:
    if advice.personalising is None:
        return None
    gain, verdict, _ = advice.personalising
    more = f"{_more(gain, advice.profit.value, 'customer')} than the one display for all"
    return {
        "act": f"Personalising is worth it: a display for each segment should earn {more}.",
        "test": f"Personalising may be worth it, so test it first: a display for each segment may earn {more}.",
        "none": "The log does not show that personalising is worth it: one display for all may do as well.",
    }[verdict]


def segment_table(fit: Fit, advice: Advice) -> TextTable | None:
    """The largest first. Each gain is over what that segment was shown in the log."""
    shares, rows = dict(zip(advice.segments, fit.market.audience.shares, strict=False)), []
    for name in sorted(shares, key=lambda name: -shares[name]):
        each = advice.segments[name]
        on_screen = sorted(zip(each.display.positions.tolist(), each.display.ranking.tolist(), strict=True))
        shown = ", ".join(f"{position}. {fit.market.name[product]}" for position, product in on_screen)
        gain = _more(each.gain, each.profit.value - each.gain.value, "customer") if each.verdict != "none" else "–"
        rows.append((f"{name} ({shares[name]:.0%})", shown or "nothing", gain, each.verdict))
    return TextTable(("Segment", "Show", "Against its usual displays", "Verdict"), rows, labels=4) if rows else None


def segment_doubts(advice: Advice) -> list[str]:
    """The failed checks of a segment's own display, beyond those of the one for all."""
    known = {check.name for check in advice.checks if check.outcome >= Outcome.DOUBT}
    return [
        f"For {brief(name)}, the check {brief(check.name)} failed. {check.detail}"
        for name, each in advice.segments.items()
        for check in each.checks
        if check.outcome >= Outcome.DOUBT and check.name not in known
    ][:_MOST_DOUBTS]


def rule_table(advice: Advice) -> TextTable | None:
    def as_text(cost: Forecast) -> str:
        without_it = advice.profit.value + cost.value
        share = f", or {percent(cost.value / without_it)}" if without_it > 0 else ""
        return f"{ranged(*cost)} a customer{share}" if cost.low or cost.high else "nothing: the advice is the same"

    return cost_table(advice.rule_costs, as_text)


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
        logged = "varies" if share else "(empty)"
        if share >= _USUALLY:
            logged = f"{market.name[product]} ({share:.0%})"
        if (shown := advised.get(position)) is None:
            return str(position), "(empty)", logged
        return (
            str(position),
            market.name[shown] + " *" * bool(thin[shown]) + " (pinned)" * bool(market.pin[shown]),
            logged,
        )

    rows = list(map(row, sorted({*advised, *market.positions.tolist()})))
    return TextTable(("Position", "Show", "Usual in the log"), rows, labels=3)


def display_notes(fit: Fit, advice: Advice) -> list[str]:
    market, shown, notes = fit.market, advice.display.ranking, []
    if thin_products(market)[shown].any():
        notes.append("* This rests on little evidence.")
    if market.can_run_out[shown].any():
        notes.append(_on_selling_out(market, advice.reserves))
    if len(shown) < market.capacity:
        notes.append(
            f"A slot is empty where any product left would {'pass a cap, or ' * has_caps(market)}take more profit from "
            "the others than it adds. "
            "To fill every slot, use cmlapp solve --display exactly."
        )
    return notes


def _on_selling_out(market: Market, reserves: list[int]) -> str:
    note = "The gain counts on this: when a product sells out, those in less visible positions move up"
    if not reserves:
        return f"{note}."
    names = [market.name[product] for product in reserves]
    return f"{note}, and the next of these comes in: {listing(names)}."


def checks_table(advice: Advice) -> TextTable:
    """The worst first."""
    checks = sorted(advice.checks, key=lambda check: -check.outcome)
    rows = [(check.name.capitalize(), _RESULTS[check.outcome], check.detail) for check in checks]
    return TextTable(("Check", "Result", "Finding"), rows, labels=3)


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
            **({"segments": _segment_estimates(fit)} if market.segments else {}),
        },
        "stderr": {"effects": {}} | _plain(fit.stderr),
        "advice": _advice_data(fit, advice),
        **(_segments_data(fit, advice) if advice.personalising else {}),
        **cost_data(advice.rule_costs),
        "checks": [{"name": check.name, "passed": check.passed, "detail": check.detail} for check in advice.checks],
        "finding": finding(fit, advice),
    }


def _plain(values: Any) -> Any:
    if isinstance(values, Mapping):
        return {key: _plain(value) for key, value in values.items()}
    return np.asarray(values).tolist()


def _segment_estimates(fit: Fit) -> dict[str, Any]:
    audience, fields = fit.market.audience, ("appeal", "conversion", "outside_weight")
    return {
        name: _plain({"share": share, **{field: getattr(alone, field) for field in fields}})
        for name, share, alone in zip(audience.names, audience.shares, fit.market.segment_markets, strict=True)
    }


def _advice_data(fit: Fit, advice: Advice) -> dict[str, Any]:
    return {
        "ranking": [fit.market.name[product] for product in advice.display.ranking.tolist()],
        "positions": advice.display.positions.tolist(),
        "horizon": advice.horizon,
        **{key: getattr(advice, key)._asdict() for key in ("profit", "logged", "gain")},
        "verdict": advice.verdict,
        **_split_data(advice.split),
    }


def _split_data(split: Split) -> dict[str, Any]:
    return {"test_visits": split.visits, "split_gain": split.gain}


def _segments_data(fit: Fit, advice: Advice) -> dict[str, Any]:
    assert advice.personalising
    gain, verdict, split = advice.personalising
    return {
        "segments": {name: _advice_data(fit, each) for name, each in advice.segments.items()},
        "personalising": {"gain": gain._asdict(), "verdict": verdict, **_split_data(split)},
    }
