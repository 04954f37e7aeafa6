"""Whether different visitors see different displays."""

import math
from statistics import NormalDist

import numpy as np

from cmlapp_gym.errors import listing
from cmlapp_gym.kernels.arrays import Floats, Ints
from cmlapp_shop.fitting.checking.check import Check, Outcome
from cmlapp_shop.fitting.checking.company import Company
from cmlapp_shop.fitting.residuals import FALSE_ALARMS

_UNUSUAL = -0.4  # a row's familiarity
_MUCH_LESS = 0.8
_MOST_SHELVES_NAMED = 4


def audiences(company: Company) -> Check:
    """Whether products are picked less outside their usual company, as when each query has its own display."""
    name, log = "one audience", company.log
    remedy = "Log the query or the page, and give that column as --segment."
    if reason := company.why_untested():
        return Check(name, Outcome.UNTESTED, reason)
    if shelves := _separate_shelves(company):
        detail = f"{shelves} Their visitors may differ, so the log cannot rank one group against another. {remedy}"
        return Check(name, Outcome.DOUBT, detail, remedy=remedy)
    unusual = _familiarity(company) < _UNUSUAL
    observed, expected, variance = company.rows.by(company.place, unusual, (len(company.products), 2))
    expected = expected * ((observed.sum(axis=1) + 1) / (expected.sum(axis=1) + 1))[:, None]
    shortfall = (expected - observed)[:, 1]
    spread = math.sqrt(np.sum(variance.prod(axis=1) / (variance.sum(axis=1) + 1e-9)) + 1e-9)
    usual_rate, unusual_rate = (observed.sum(axis=0) + 1) / (expected.sum(axis=0) + 1)
    if NormalDist().cdf(-shortfall.sum() / spread) > FALSE_ALARMS or unusual_rate > _MUCH_LESS * usual_rate:
        return Check(name, Outcome.PASSED, "Products are picked alike, whichever others they are shown with.")
    clearest = company.products[shortfall >= np.sort(shortfall)[-min(5, len(shortfall))]]
    detail = (
        f"Products are picked {1 - unusual_rate / usual_rate:.0%} less outside the company that they are usually "
        f"shown in, above all {listing(log.names, clearest)}. So different "
        f"visitors see different displays, and one display for all will earn less than the model says. {remedy}"
    )
    return Check(name, Outcome.DOUBT, detail, remedy=remedy)


def _familiarity(company: Company) -> Floats:
    """For each row, the mean logarithm of how often its companions are shown with it, against chance."""
    together = company.pairs(company.log.weight[company.visit])
    shown = np.diag(together)
    by_chance = np.outer(shown, shown) - np.diag(shown**2)
    by_chance *= (together.sum() - shown.sum()) / (by_chance.sum() + 1e-9)
    lift = np.log((together + 1) / (by_chance + 1)) * (1 - np.eye(len(shown)))
    total = np.zeros(len(company.place))
    for place, rows in enumerate(_rows_of(company.place, len(shown))):
        total[rows] = (company.shown @ lift[place])[company.visit[rows]]
    return total / np.maximum(company.shown.sum(axis=1)[company.visit] - 1, 1)


def _separate_shelves(company: Company) -> str | None:
    from scipy.sparse import coo_array, csgraph

    log = company.log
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
