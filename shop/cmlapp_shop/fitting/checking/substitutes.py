"""Whether a product is picked less, or more, when certain others are shown with it."""

import itertools
import math
import shlex
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cmlapp_gym.errors import listing
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_shop.fitting.checking.check import Check, Outcome, Stress
from cmlapp_shop.fitting.checking.company import Company
from cmlapp_shop.fitting.residuals import FALSE_ALARMS

_LARGEST_GROUP = 8
_KINDS_OF_LIFT = 3  # they share one test's false alarms
_LIKELY = 2.5  # standard errors: once the check has failed, such a pair counts in the harm


class Pairs(NamedTuple):
    """[i, j] is about product i's picks in the visits that also show j, against those in its other visits."""

    surprise: Floats
    variance: Floats
    share: Floats  # of i's visits that show j


class Effect(NamedTuple):
    """The picks of the products ``on`` change with the number of the products ``of`` that are shown beside them."""

    on: Flags
    of: Flags
    log_chance: float  # of so clear a finding in a sound log, allowing for the search
    slope: float  # the relative change, for each further one
    usual: Floats  # that number, for each product in the log


def substitutes(company: Company, market: Market, one_audience: bool) -> Check:
    name = "substitutes"
    if reason := company.why_untested():
        return Check(name, Outcome.UNTESTED, reason)
    if not one_audience:
        return Check(name, Outcome.UNTESTED, "Products for different visitors would pass for substitutes.")
    pairs = _pairs(company)
    effects = [*_crowding(company, pairs), *_lifts(company, pairs)]
    found = [effect for effect in effects if effect.log_chance < math.log(FALSE_ALARMS)]
    if not found:
        return Check(name, Outcome.PASSED, "No products take their sales mainly from each other, or lift each other's.")
    # Either kind of effect leaves a weaker trace of the other, so only the clearest is named.
    detail, remedy = _described(company, market, min(found, key=lambda effect: effect.log_chance))
    return Check(name, Outcome.DOUBT, f"{detail} {remedy}", _stress(company, market, pairs, found), remedy)


def _pairs(company: Company) -> Pairs:
    observed, expected, variances = company.rows
    surprise, variance = company.pairs(observed - expected), company.pairs(variances)
    share = variance / (np.diag(variance)[:, None] + 1e-9)
    # Each product's appeal is fitted, so only the contrast with its other visits counts.
    return Pairs(surprise - share * np.diag(surprise)[:, None], variance * (1 - share), share)


def _crowding(company: Company, pairs: Pairs) -> Iterator[Effect]:
    """The advised group is one test. Any other is the best of all groups of its size."""
    for group in _likeliest_groups(pairs, -1):
        yield _tested(company, group, group, -1, _groups_like(group))
    yield _tested(company, company.advised, company.advised, -1, 1)


def _lifts(company: Company, pairs: Pairs) -> Iterator[Effect]:
    """Of one product by another, of all by one, and of a group by each other."""
    count = len(company.products)
    alone = np.eye(count, dtype=bool)
    lifted, lifting = divmod(int(np.argmax(_standard_errors(pairs.surprise, pairs.variance + 1))), count)
    yield _tested(company, alone[lifted], alone[lifting], 1, _KINDS_OF_LIFT * count**2)
    lifting = int(np.argmax(_standard_errors(pairs.surprise.sum(axis=0), pairs.variance.sum(axis=0) + 1)))
    yield _tested(company, ~alone[lifting], alone[lifting], 1, _KINDS_OF_LIFT * count)
    for group in _likeliest_groups(pairs, 1):
        yield _tested(company, group, group, 1, _KINDS_OF_LIFT * _groups_like(group))


def _groups_like(group: Flags) -> int:
    return math.comb(len(group), group.sum()) * _LARGEST_GROUP


def _likeliest_groups(pairs: Pairs, sign: int) -> Iterator[Flags]:
    """One of each size: the pair with the clearest effect of this sign, and then whichever product adds most to it."""
    surprise, variance = sign * (pairs.surprise + pairs.surprise.T), pairs.variance + pairs.variance.T + 1e-6
    group = np.zeros(len(surprise), bool)
    group[np.argmax(surprise / np.sqrt(variance + 1)) // len(group)] = True
    for _ in range(min(_LARGEST_GROUP, len(group)) - 1):
        total, spread = (each[group][:, group].sum() / 2 + each[group].sum(axis=0) for each in (surprise, variance))
        group[np.argmax(np.where(group, -np.inf, total / np.sqrt(spread + 1)))] = True
        yield group.copy()


def _tested(company: Company, on: Flags, of: Flags, sign: int, tries: int) -> Effect:
    """By a one-sided score test."""
    from scipy.special import log_ndtr  # slow to import

    rows = np.flatnonzero(on[company.place])
    place, (observed, expected, variance) = company.place[rows], (values[rows] for values in company.rows)
    others = (company.shown @ of)[company.visit[rows]] - 1.0 * of[place]
    usual = np.bincount(place, variance * others, len(on)) / (np.bincount(place, variance, len(on)) + 1e-9)
    others = others - usual[place]
    score, information = (observed - expected) @ others, variance @ others**2 + 1
    log_chance = log_ndtr(-sign * _standard_errors(score, information)) + math.log(tries)
    return Effect(on, of, log_chance, score / information, usual)


def _standard_errors(surprise: Floats, variance: Floats) -> Floats:
    """Rare picks come in excess more often than a normal variable would, so an excess goes by Poisson's deviance."""
    excess = np.maximum(surprise, 0)
    deviance = 2 * ((variance + excess) * np.log1p(excess / variance) - excess)
    return np.where(surprise > 0, np.sqrt(np.maximum(deviance, 0)), surprise / np.sqrt(variance))


def _stress(company: Company, market: Market, pairs: Pairs, found: list[Effect]) -> Stress:
    slopes = np.zeros_like(pairs.share)
    for effect in sorted(found, key=lambda effect: abs(effect.slope)):
        slopes[np.ix_(effect.on, effect.of)] = effect.slope
    is_likely = np.abs(_standard_errors(pairs.surprise, pairs.variance + 1)) > _LIKELY
    slopes = np.where(is_likely, pairs.surprise / (pairs.variance + 1), slopes) * (1 - np.eye(len(slopes)))

    def factors(beside: Flags) -> Floats:
        changes = slopes * (beside - pairs.share)
        return np.where(changes > 0, 1 + changes, np.exp(np.minimum(changes, 0))).prod(axis=1)

    advised = factors(company.advised)
    for effect in found:
        if effect.slope < 0:  # a group as a whole may show more crowding than its pairs do
            further = np.maximum(np.sum(effect.of & company.advised) - 1 - effect.usual, 0) * effect.on
            advised = np.where(further > 0, np.minimum(advised, np.exp(effect.slope * further)), advised)
    best_company = (slopes > 0) & (np.argsort(np.argsort(-slopes)) < market.capacity - 1)
    stress = Stress(*np.ones((2, len(company.log.names))))
    stress.advised[company.products], stress.at_best[company.products] = advised, factors(best_company)
    return stress


def _described(company: Company, market: Market, effect: Effect) -> tuple[str, str]:
    """What was found, and what to do."""

    def named(group: Flags) -> str:
        return listing(company.log.names, company.products[group])

    if effect.slope < 0:
        return (
            f"{named(effect.on)} take their sales mainly from each other, as colours of one product do. Shown together "
            "they earn less than the model says.",
            f"To show only one of them, give {_cap_for(market, np.sort(company.products[effect.on]))}",
        )
    if np.array_equal(effect.on, effect.of):
        finding = f"{named(effect.on)} sell better beside each other"
    elif effect.on.sum() == 1:
        finding = f"{named(effect.on)} sells better beside {named(effect.of)}"
    else:
        finding = f"The other products sell better beside {named(effect.of)}"
    return (
        f"{finding} than the model expects. No product lifts another in the model, so it may miss the best display.",
        "Test the advice against a display that shows them together; --pin keeps a product on show.",
    )


def _cap_for(market: Market, group: Ints) -> str:
    """As flags: on their category, if they have one to themselves, and otherwise on a new one."""
    category, *others = {market.category[product] for product in group}
    flags = []
    if others or not category or market.category.count(category) > 2 * len(group):
        category = next(
            name for name in (f"alike{'+' * more}" for more in itertools.count()) if name not in market.category
        )
        flags = [f"--category {shlex.quote(f'{market.name[product]}={category}')}" for product in group]
    return " ".join([*flags, f"--category-cap {shlex.quote(f'{category}=1')}"])
