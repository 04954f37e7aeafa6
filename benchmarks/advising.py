"""Whether advice that is to be acted on earns what it promises, in the shops of `shops.py`."""

import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import NamedTuple

import numpy as np

import shops
from cmlapp_experiments.advice.advice import advise
from cmlapp_gym import InputWarning, fit_market
from measuring import Result

LOGS = 20


class Outcome(NamedTuple):
    verdict: str
    sure: bool  # whether the gain's interval lies above 0
    falls_short: bool  # whether the advice earns under half of its promised gain
    share: float  # of the best display, where the shop drifts
    covered: tuple[bool, bool]  # the true profit, and the true gain
    failed: list[str]


def outcome(kind: type[shops.Shop], seed: int) -> Outcome:
    shop = kind(seed)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        fit = fit_market(shop.log())
    advice, display = advise(fit), np.full((1, shop.slots), -1)
    names = [fit.market.name[index] for index in advice.display.ranking]
    display[0, advice.display.positions - 1] = [list(shop.names).index(name) for name in names]
    earned = shop.earns(display)[0]
    gained = round(earned - shop.usually_earns(), 12)
    covered = advice.profit.low <= earned <= advice.profit.high, advice.gain.low <= gained <= advice.gain.high
    share = earned / shop.earns_at_best() if shop.drifts else np.nan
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


GROUPS = (departures, coverage)
