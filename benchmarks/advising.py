"""Whether advice that is to be acted on earns what it promises, in the shops of `shops.py`."""

import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import NamedTuple

import numpy as np

import shops
from cmlapp_gym import Fit, InputWarning, fit_market
from cmlapp_shop.advice.advice import Advice, Forecast, advise
from measuring import Result

LOGS = 20


class Outcome(NamedTuple):
    verdict: str
    sure: bool  # whether the gain's interval lies above 0
    falls_short: bool  # whether the advice earns under half of its promised gain
    share: float  # of the best display, where the shop drifts or products lift others
    covered: tuple[bool, bool]  # the true profit, and the true gain
    failed: list[str]


def in_the_shop(shop: shops.Shop, fit: Fit, advice: Advice) -> np.ndarray:
    display, names = np.full((1, shop.slots), -1), [fit.market.name[index] for index in advice.display.ranking]
    display[0, advice.display.positions - 1] = [list(shop.names).index(name) for name in names]
    return display


def outcome(kind: type[shops.Shop], seed: int) -> Outcome:
    shop = kind(seed)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        fit = fit_market(shop.log())
    advice = advise(fit)
    earned = shop.earns(in_the_shop(shop, fit, advice))[0]
    gained = round(earned - shop.usually_earns(), 12)
    covered = advice.profit.low <= earned <= advice.profit.high, advice.gain.low <= gained <= advice.gain.high
    share = earned / shop.earns_at_best() if shop.drifts or shop.lifts else np.nan
    failed = [check.name for check in advice.checks if not check.passed]
    return Outcome(advice.verdict, advice.gain.low > 0, gained < advice.gain.value / 2, share, covered, failed)


def outcomes(kind: type[shops.Shop], seeds: range) -> list[Outcome]:
    with ProcessPoolExecutor() as pool:
        return list(pool.map(outcome, *zip(*product([kind], seeds), strict=True)))


def departures(kinds: tuple[type[shops.Shop], ...] = shops.SHOPS, seeds: range = range(LOGS)) -> Iterator[Result]:
    misled = 0
    for kind in kinds:
        found = outcomes(kind, seeds)
        verdicts = Counter(each.verdict for each in found)
        wrong = sum(each.verdict == "act" and each.falls_short for each in found)
        figure = f"act {verdicts['act']}, test {verdicts['test']}, none {verdicts['none']}; misled {wrong}"
        figure += f", or {sum(each.sure and each.falls_short for each in found)} without the verdict"
        target, met = "misled 10%", wrong <= 0.1 * len(found)
        if kind.sound:
            target, met = f"{target}; act 85%", met and verdicts["act"] >= 0.85 * len(found)
        if kind.drifts:
            shares = [each.share for each in found]
            figure += f"; earns {np.mean(shares):.1%} of the best, at worst {min(shares):.1%}"
            target, met = f"{target}; earns 90%", met and np.mean(shares) >= 0.9
        if kind.lifts:
            poor = [each.verdict for each in found if each.share < 0.5]
            figure += f"; {len(poor)} earn under half of the best, and {poor.count('act')} of those get act"
            target, met = f"{target}; none", met and "act" not in poor
        failed = Counter(name for each in found for name in each.failed).most_common(3)
        yield Result(kind.__name__, "", ", ".join(f"{name} {count}" for name, count in failed), figure, target, met)
        misled += wrong
    share = misled / (len(kinds) * len(seeds))
    yield Result("All of those", "", "", f"misled {share:.1%}", "3%", share <= 0.03)


def coverage() -> Iterator[Result]:
    for kind in (*(kind for kind in shops.SHOPS if kind.sound), shops.LongTail):
        profit, gain = np.mean([each.covered for each in outcomes(kind, range(1000, 1200))], axis=0)
        figure, met = f"profit {profit:.1%}, gain {gain:.1%}", 0.87 <= min(profit, gain) <= max(profit, gain) <= 0.95
        yield Result(f"200 logs of {kind.__name__}", "", "90% intervals", figure, "87% to 95%", met)


def segmented_outcome(kind: type[shops.TwoTastes], seed: int) -> list[float]:
    """Promised over earned, for all and for each; whether three intervals cover; and whether to personalise."""
    shop = kind(seed)
    fit = fit_market(shop.log(), segment=shop.column)
    advice = advise(fit)
    for_all = shop.earns(in_the_shop(shop, fit, advice))[0]
    each = [advice.segments[f"kind {number}"] for number in range(shop.kinds)]
    earned = [shop.earns_from(number, in_the_shop(shop, fit, own)) for number, own in enumerate(each)]

    def covers(forecast: Forecast, value: float) -> bool:
        return forecast.low <= round(value, 12) <= forecast.high

    return [
        advice.profit.value / for_all,
        np.mean([own.profit.value for own in each]) / np.mean(earned),
        covers(advice.profit, for_all),
        np.mean([covers(own.profit, value) for own, value in zip(each, earned, strict=True)]),
        covers(advice.personalising.gain, np.mean(earned) - for_all),
        advice.personalising.verdict == "act",
        advice.verdict == "act",
    ]


def segmented() -> Iterator[Result]:
    for kind in (shops.TwoQueriesInAColumn, shops.TwoNamedTastes, shops.TwentyNamedTastes, shops.FourNamesForOneTaste):
        with ProcessPoolExecutor() as pool:
            found = np.array(list(pool.map(segmented_outcome, *zip(*product([kind], range(2 * LOGS)), strict=True))))
        promised, worst = found[:, :2].mean(axis=0), np.abs(found[:, :2] - 1).max(axis=0)
        figure = "promises {:.3f}× and {:.3f}× what it earns, off by at most {:.1%} and {:.1%}".format(
            *promised, *worst
        )
        figure += "; intervals cover {:.0%}, {:.0%} and {:.0%}; personalise in {:.0%}; act in {:.0%}".format(
            *found[:, 2:].mean(axis=0)
        )
        yield Result(
            f"{len(found)} logs of {kind.__name__}", "", "`--segment`", figure, "5%", abs(promised - 1).max() <= 0.05
        )


GROUPS = (departures, coverage, segmented)
