"""Whether products change each other's picks by more than the model says."""

import itertools
import math
import shlex

import numpy as np

from cmlapp_gym.errors import listing
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_shop.fitting.checking.check import Check, Outcome
from cmlapp_shop.fitting.checking.company import Company
from cmlapp_shop.fitting.residuals import FALSE_ALARMS

_LARGEST_GROUP = 8


def substitutes(company: Company, market: Market, one_audience: bool) -> Check:
    """Whether a group's products are picked less, the more of the others are shown."""
    from scipy.special import log_ndtr

    name, log = "substitutes", company.log
    if reason := company.why_untested():
        return Check(name, Outcome.UNTESTED, reason)
    if not one_audience:
        return Check(name, Outcome.UNTESTED, "Products for different visitors would pass for substitutes.")
    count = len(company.products)
    # The advised group is one test. Any other is the best of all groups of its size.
    groups = [(group, math.comb(count, group.sum()) * _LARGEST_GROUP) for group in _likeliest_groups(company)]
    found = []
    for group, tries in [*groups, (company.advised, 1)]:
        z, factors = _crowding(company, group)
        if (log_chance := log_ndtr(z) + math.log(tries)) < math.log(FALSE_ALARMS):
            found.append((log_chance, group, factors))
    if not found:
        return Check(name, Outcome.PASSED, "No products take their sales mainly from each other.")
    _, group, _ = min(found, key=lambda test: test[0])
    stress = np.ones(len(log.names))
    stress[company.products] = np.min([factors for *_, factors in found], axis=0)
    named = listing(log.names, np.isin(np.arange(len(log.names)), company.products[group]))
    remedy = f"To show only one of them, give {_cap_for(market, np.sort(company.products[group]))}"
    detail = (
        f"{named} take their sales mainly from each other, as colours of one product do. Shown together they "
        f"earn less than the model says. {remedy}"
    )
    return Check(name, Outcome.DOUBT, detail, stress, remedy)


def _likeliest_groups(company: Company) -> list[Flags]:
    """One of each size: the pair with the lowest score, and then whichever product lowers it most."""
    surprise, variance = (
        company.pairs(company.rows.observed - company.rows.expected),
        company.pairs(company.rows.variance),
    )
    share = variance / (np.diag(variance)[:, None] + 1e-9)
    # Each product's appeal is fitted, so only the contrast with its other visits counts.
    surprise, variance = surprise - share * np.diag(surprise)[:, None], variance * (1 - share)
    surprise, variance = surprise + surprise.T, variance + variance.T + 1e-6
    group, groups = np.zeros(len(share), bool), []
    group[np.argmin(surprise / np.sqrt(variance + 1)) // len(share)] = True
    for _ in range(min(_LARGEST_GROUP, len(share)) - 1):
        total, spread = (pairs[group][:, group].sum() / 2 + pairs[group].sum(axis=0) for pairs in (surprise, variance))
        group[np.argmin(np.where(group, np.inf, total / np.sqrt(spread + 1)))] = True
        groups.append(group.copy())
    return groups


def _crowding(company: Company, group: Flags) -> tuple[float, Floats]:
    """The score of the number of the group's others on show; and the factors on the appeals, in the advice."""
    rows = group[company.place]
    place, (observed, expected, variance) = company.place[rows], (values[rows] for values in company.rows)
    others = (company.shown @ group)[company.visit[rows]] - 1
    usual = np.bincount(place, variance * others, len(group)) / (np.bincount(place, variance, len(group)) + 1e-9)
    others = others - usual[place]
    score, information = (observed - expected) @ others, variance @ others**2 + 1
    further = np.maximum(np.sum(group & company.advised) - 1 - usual, 0)
    return score / math.sqrt(information), np.exp(min(score / information, 0) * further * group)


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
