"""Which products the search for an order considers, and where it starts."""

import numpy as np

from cmlapp_gym.kernels.arrays import Ints
from cmlapp_gym.kernels.model import attractions
from cmlapp_gym.market.market import Market
from cmlapp_gym.solvers.one_step import best_display, ranking_of
from cmlapp_gym.solvers.ties import TIE, best_first, highest

_SHARES_SOLD = (0.0, 0.003, 0.03, 0.3)  # of the horizon: how popular a product may become
_MOST_TURNOVER = 1000
_SPARE = 4  # products of a category that are shortlisted beyond its cap
_CUTS = 12  # margins, under which a first order leaves products out


def first_orders(market: Market) -> tuple[Ints, Ints]:
    """The shortlist, and rows of orders. With segments, each one's own orders are tried on all."""
    if not market.segments:
        return _for_one_display(market)
    guides = market.segment_markets if market.personalised else (market, *market.segment_markets)
    shortlists, each = zip(*map(_for_one_display, guides), strict=True)
    places, rows = max(orders.shape[1] for orders in each), max(map(len, each))
    padded = [
        np.pad(orders, ((0, 0), (0, places - orders.shape[1])), constant_values=market.n_products) for orders in each
    ]
    starts = np.tile(np.vstack(padded), market.audience.displays)
    if market.personalised:  # and each on its own segment
        starts = np.vstack([starts, np.hstack([np.resize(orders, (rows, places)) for orders in padded])])
    return np.unique(np.concatenate(shortlists)), np.unique(starts, axis=0)


def _for_one_display(market: Market) -> tuple[Ints, Ints]:
    last_unit = np.maximum(market.stock - 1, 0)
    grown = [
        market.downloads + np.minimum(int(share * market.horizon), last_unit).astype(int) for share in _SHARES_SOLD
    ]
    margin = np.where(market.stock > 0, market.model.margin[:-1], -np.inf)
    by_margin = best_first(margin)
    displays = np.array(
        [_by_rank(market, by_margin), *(ranking_of(market, best_display(market, counts)) for counts in grown)]
    )
    turnover = _turnover(market, by_margin, grown[-1])
    shortlist = np.union1d(_shortlist(market, grown, turnover), displays[displays < market.n_products])
    shortlist = np.union1d(shortlist, np.flatnonzero(market.pin))
    if turnover:
        return shortlist, np.unique(_queues(market, shortlist, grown[-1], market.capacity + turnover), axis=0)
    free = ~market.allowed.pinned_at_first
    return shortlist, np.unique(displays[:, free], axis=0) if free.any() else np.full((1, 1), market.n_products)


def _by_rank(market: Market, order: Ints) -> Ints:
    """The display of the first of these products that the rules allow."""
    if not market.allowed.has_rules:
        return order[: market.capacity]
    scores = np.zeros(market.n_products)
    scores[order] = np.arange(len(order), 0, -1)
    return market.allowed.by_scores(scores[None], market.downloads)[0]


def _turnover(market: Market, by_margin: Ints, counts: Ints) -> int:
    """A generous guess at how many products sell out."""
    stocks = market.stock[by_margin][market.can_run_out[by_margin]]
    if not len(stocks):
        return 0
    selling = 1 - best_display(market.replace(profit=1), counts).no_purchase
    return min(len(stocks), _MOST_TURNOVER, int(np.searchsorted(stocks.cumsum(), selling * market.horizon)) + 2)


def _shortlist(market: Market, grown: list[Ints], turnover: int) -> Ints:
    """The products that score well at some popularity, against some share of the best margin."""
    margin, wanted = market.model.margin[:-1], 2 * market.capacity + 10 + turnover
    if market.n_products <= 2 * wanted:
        return np.arange(market.n_products)
    scores = [margin] if turnover else []
    for counts in grown:
        attraction = attractions(market.model, counts)[:-1]
        levels = np.array([0, 0.3, 0.6, 0.9]) * margin[market.stock > 0].max(initial=0)
        scores += [attraction * (margin - level) for level in levels]
    contending = (np.where(market.allowed.crowded_out(row, _SPARE + turnover), -np.inf, row) for row in scores)
    return np.unique([highest(row, wanted) for row in contending])


def _queues(market: Market, shortlist: Ints, counts: Ints, places: int) -> list[Ints]:
    """The products above some margin, led by the most profitable, the best scoring, or the slowest to sell out."""
    margin = market.model.margin[shortlist]
    attraction = attractions(market.model, counts)[shortlist]
    worth = np.sort(margin)[::-1]
    sizes = np.geomspace(1, min(places, len(shortlist)), _CUTS).round().astype(int)
    queues = []
    for cut in np.unique(worth[sizes - 1]):
        kept = (margin >= cut - TIE * abs(cut)) & (market.stock[shortlist] > 0)
        slowness = np.minimum(market.stock[shortlist], market.horizon) / np.maximum(attraction, 1e-100)
        for key in (margin, attraction * (margin - 0.9 * cut), slowness):
            order = best_first(np.where(kept, key, -np.inf))
            waiting = order if market.allowed.exactly else order[: kept.sum()]
            order = _allowed_first(market, shortlist[waiting])[:places]
            queues.append(np.pad(order, (0, places - len(order)), constant_values=market.n_products))
    return queues


def _allowed_first(market: Market, order: Ints) -> Ints:
    """Without the pins; and so that one category cannot fill all the places."""
    if not market.allowed.has_rules:
        return order
    order = order[market.pin[order] == 0]
    return order[np.argsort(~np.isin(order, _by_rank(market, order)), kind="stable")]
