"""Checks on what is shown together. In the model, another product takes only its share of anyone's picks."""

import itertools
import math
import shlex
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from cmlapp_gym.errors import listing
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.market.market import Market
from cmlapp_gym.solvers.one_step import Display
from cmlapp_shop.fitting.checking.check import Check, Outcome
from cmlapp_shop.fitting.residuals import FALSE_ALARMS, Cells
from cmlapp_shop.logs.log import Log

_MOST_PRODUCTS = 64  # the advised, and those with the most picks
_MOST_ROWS = 1_000_000  # of visits spread evenly over the log
_LARGEST_GROUP = 8
_UNUSUAL = -0.4  # a row's familiarity
_MUCH_LESS = 0.8
_MOST_SHELVES_NAMED = 4


class Company:
    def __init__(self, log: Log, residuals: Cells, advised: Display) -> None:
        self._log = log
        picks = np.bincount(log.product, residuals.observed)
        picks[advised.ranking[advised.ranking < len(picks)]] = np.inf
        self._products = np.argsort(-picks, kind="stable")[:_MOST_PRODUCTS]
        self._advised = np.isinf(picks[self._products])
        places = np.full(len(picks), -1)
        places[self._products] = np.arange(len(self._products))

        visit = np.arange(len(log.weight)).repeat(log.sizes)
        rows = np.flatnonzero((places[log.product] >= 0) & (visit % math.ceil(len(visit) / _MOST_ROWS) == 0))
        self._visit, self._place = visit[rows], places[log.product[rows]]
        self._rows = Cells._make(values[rows] for values in residuals)

    def _matrix(self, values: Floats) -> Any:
        """Of the rows' values, by visit and product."""
        from scipy import sparse  # slow to import

        return sparse.csr_array((values, (self._visit, self._place)), (len(self._log.weight), len(self._products)))

    @cached_property
    def _shown(self) -> Any:
        return self._matrix(np.ones(len(self._visit)))

    def substitutes(self, market: Market, one_audience: bool) -> Check:
        """Whether a group's products are picked less, the more of the others are shown."""
        from scipy.special import log_ndtr

        name, log = "substitutes", self._log
        if reason := self._why_untested():
            return Check(name, Outcome.UNTESTED, reason)
        if not one_audience:
            return Check(name, Outcome.UNTESTED, "Products for different visitors would pass for substitutes.")
        count = len(self._products)
        # The advised group is one test. Any other is the best of all groups of its size.
        groups = [(group, math.comb(count, group.sum()) * _LARGEST_GROUP) for group in self._likeliest_groups()]
        found = []
        for group, tries in [*groups, (self._advised, 1)]:
            z, factors = self._crowding(group)
            if (log_chance := log_ndtr(z) + math.log(tries)) < math.log(FALSE_ALARMS):
                found.append((log_chance, group, factors))
        if not found:
            return Check(name, Outcome.PASSED, "No products take their sales mainly from each other.")
        _, group, _ = min(found, key=lambda test: test[0])
        stress = np.ones(len(log.names))
        stress[self._products] = np.min([factors for *_, factors in found], axis=0)
        named = listing(log.names, np.isin(np.arange(len(log.names)), self._products[group]))
        remedy = f"To show only one of them, give {_cap_for(market, np.sort(self._products[group]))}"
        detail = (
            f"{named} take their sales mainly from each other, as colours of one product do. Shown together they "
            f"earn less than the model says. {remedy}"
        )
        return Check(name, Outcome.DOUBT, detail, stress, remedy)

    def audiences(self) -> Check:
        """Whether products are picked less outside their usual company, as when each query has its own display."""
        name, log = "one audience", self._log
        remedy = "Log the query or the page, and give that column as --segment."
        if reason := self._why_untested():
            return Check(name, Outcome.UNTESTED, reason)
        if shelves := self._separate_shelves():
            detail = f"{shelves} Their visitors may differ, so the log cannot rank one group against another. {remedy}"
            return Check(name, Outcome.DOUBT, detail, remedy=remedy)
        unusual = self._familiarity() < _UNUSUAL
        observed, expected, variance = self._rows.by(self._place, unusual, (len(self._products), 2))
        expected = expected * ((observed.sum(axis=1) + 1) / (expected.sum(axis=1) + 1))[:, None]
        shortfall = (expected - observed)[:, 1]
        spread = math.sqrt(np.sum(variance.prod(axis=1) / (variance.sum(axis=1) + 1e-9)) + 1e-9)
        usual_rate, unusual_rate = (observed.sum(axis=0) + 1) / (expected.sum(axis=0) + 1)
        if NormalDist().cdf(-shortfall.sum() / spread) > FALSE_ALARMS or unusual_rate > _MUCH_LESS * usual_rate:
            return Check(name, Outcome.PASSED, "Products are picked alike, whichever others they are shown with.")
        clearest = self._products[shortfall >= np.sort(shortfall)[-min(5, len(shortfall))]]
        detail = (
            f"Products are picked {1 - unusual_rate / usual_rate:.0%} less outside the company that they are usually "
            f"shown in, above all {listing(log.names, np.isin(np.arange(len(log.names)), clearest))}. So different "
            f"visitors see different displays, and one display for all will earn less than the model says. {remedy}"
        )
        return Check(name, Outcome.DOUBT, detail, remedy=remedy)

    def _why_untested(self) -> str | None:
        if self._log.sizes.mean() < 1.5:
            return "The log does not say what was shown together."
        return "Every visit shows all the products." if self._log.sizes.min() == len(self._log.names) else None

    def _pairs(self, values: Floats) -> Floats:
        """[i, j] sums the values of product i's rows, in the visits that also show j."""
        return (self._matrix(values).T @ self._shown).toarray()

    def _likeliest_groups(self) -> list[Flags]:
        """One of each size: the pair with the lowest score, and then whichever product lowers it most."""
        surprise, variance = self._pairs(self._rows.observed - self._rows.expected), self._pairs(self._rows.variance)
        share = variance / (np.diag(variance)[:, None] + 1e-9)
        # Each product's appeal is fitted, so only the contrast with its other visits counts.
        surprise, variance = surprise - share * np.diag(surprise)[:, None], variance * (1 - share)
        surprise, variance = surprise + surprise.T, variance + variance.T + 1e-6
        group, groups = np.zeros(len(share), bool), []
        group[np.argmin(surprise / np.sqrt(variance + 1)) // len(share)] = True
        for _ in range(min(_LARGEST_GROUP, len(share)) - 1):
            total, spread = (
                pairs[group][:, group].sum() / 2 + pairs[group].sum(axis=0) for pairs in (surprise, variance)
            )
            group[np.argmin(np.where(group, np.inf, total / np.sqrt(spread + 1)))] = True
            groups.append(group.copy())
        return groups

    def _crowding(self, group: Flags) -> tuple[float, Floats]:
        """The score of the number of the group's others on show; and the factors on the appeals, in the advice."""
        rows = group[self._place]
        place, (observed, expected, variance) = self._place[rows], (values[rows] for values in self._rows)
        others = (self._shown @ group)[self._visit[rows]] - 1
        usual = np.bincount(place, variance * others, len(group)) / (np.bincount(place, variance, len(group)) + 1e-9)
        others = others - usual[place]
        score, information = (observed - expected) @ others, variance @ others**2 + 1
        further = np.maximum(np.sum(group & self._advised) - 1 - usual, 0)
        return score / math.sqrt(information), np.exp(min(score / information, 0) * further * group)

    def _familiarity(self) -> Floats:
        """For each row, the mean logarithm of how often its companions are shown with it, against chance."""
        together = self._pairs(self._log.weight[self._visit])
        shown = np.diag(together)
        by_chance = np.outer(shown, shown) - np.diag(shown**2)
        by_chance *= (together.sum() - shown.sum()) / (by_chance.sum() + 1e-9)
        lift = np.log((together + 1) / (by_chance + 1)) * (1 - np.eye(len(shown)))
        total = np.zeros(len(self._place))
        for place, rows in enumerate(_rows_of(self._place, len(shown))):
            total[rows] = (self._shown @ lift[place])[self._visit[rows]]
        return total / np.maximum(self._shown.sum(axis=1)[self._visit] - 1, 1)

    def _separate_shelves(self) -> str | None:
        from scipy.sparse import coo_array, csgraph

        log = self._log
        first = log.product[log.starts[:-1]].repeat(log.sizes)
        links = coo_array((np.ones(len(first), bool), (first, log.product)), (len(log.names),) * 2)
        count, shelf = csgraph.connected_components(links, directed=False)
        largest = np.argsort(-np.bincount(shelf[log.product]), kind="stable")[:_MOST_SHELVES_NAMED]
        if np.mean(shelf[log.product] == largest[0]) > 0.95:  # a few strays are no second audience
            return None
        named = "; ".join(listing(log.names, shelf == number) for number in largest)
        return f"These {count:,} groups were never shown together: {named}{'; and others' * (count > len(largest))}."


def _rows_of(keys: Ints, count: int) -> list[Ints]:
    return np.split(np.argsort(keys, kind="stable"), np.bincount(keys, minlength=count).cumsum()[:-1])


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
