"""A fit and its advice in sentences, tables and one JSON object."""

from typing import Any

import numpy as np

from cmlapp_experiments.advice.advice import Advice
from cmlapp_experiments.report.content import TextTable
from cmlapp_experiments.report.figures import amount, interval, ranged
from cmlapp_gym import Fit, Market
from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.market.estimated import thin_products

_PRODUCT_FIELDS = ("appeal", "conversion", "profit")


def finding(fit: Fit, advice: Advice) -> str:
    who, gain = "customer" if fit.market.outside_weight else "buyer", advice.gain
    ours, theirs = ranged(*advice.profit), ranged(*advice.logged)
    earns = f"The display below should earn {ours} a {who}, where those in the log earn {theirs}."
    if advice.against_full_only:
        return (
            f"{earns} But a log of buyers cannot judge short displays. Over its full ones, the gain is {ranged(*gain)}."
        )
    return f"{earns} That is a gain of {ranged(*gain)}{'' if gain.low > 0 else ', so it may be no better'}."


def scope(fit: Fit, advice: Advice) -> str:
    plans = f"The ranges are 90% intervals. The advice plans for {advice.horizon:,} customers; --horizon changes that."
    if fit.market.counts_matter:
        return f"{plans} It is the best display to hold. To follow the sales, use cmlapp solve --agent planner."
    return f"{plans} Without influence or stock, it is the same for any number."


def display_table(market: Market, advice: Advice) -> TextTable:
    thin, display = thin_products(market), advice.display
    rows = [
        (str(position), market.name[product], amount(market.profit[product]), "little" if thin[product] else "enough")
        for position, product in sorted(zip(display.positions.tolist(), display.ranking.tolist(), strict=True))
    ]
    return TextTable(("Position", "Product", "Profit", "Evidence"), rows or [("–", "nothing", "–", "–")], labels=2)


def product_table(fit: Fit, products: Ints | range) -> TextTable:
    market, errors = fit.market, fit.stderr
    rows = [
        (
            market.name[index],
            *(interval(getattr(market, field)[index], errors[field][index]) for field in _PRODUCT_FIELDS),
        )
        for index in products
    ]
    return TextTable(("Product", "Appeal", "Conversion", "Profit"), rows)


def shared_table(fit: Fit) -> TextTable:
    market, errors = fit.market, fit.stderr
    keys = ("strength", "exponent") if market.influenced else ()
    rows = [(f"influence {key}", interval(getattr(market.influence, key), errors[key])) for key in keys]
    rows += [
        (f"visibility {at}", interval(*pair))
        for at, pair in enumerate(zip(market.visibility, errors["visibility"], strict=True), 1)
    ]
    return TextTable(("Parameter", "Estimate"), rows)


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
        },
        "stderr": {field: np.asarray(errors).tolist() for field, errors in fit.stderr.items()},
        "advice": {
            "ranking": [market.name[product] for product in advice.display.ranking.tolist()],
            "positions": advice.display.positions.tolist(),
            "horizon": advice.horizon,
            **{key: getattr(advice, key)._asdict() for key in ("profit", "logged", "gain")},
        },
        "finding": finding(fit, advice),
    }
