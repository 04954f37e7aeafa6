"""The chances of what the next customer does, for rows of states and any displays."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.kernels.arrays import Floats, Indices, Ints
from cmlapp_gym.kernels.choice import denominator, weight_of
from cmlapp_gym.kernels.compiler import kernel
from cmlapp_gym.kernels.model import Model, attraction_of, fill_attraction
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.states import States
from cmlapp_gym.market.variants import by_display
from cmlapp_gym.runtime.threads import spans

_COUNTS_AT_ONCE = 2**22  # the customers' function gets a row of them for each display


class RandomDisplay(NamedTuple):
    """In each state, one of K displays is shown. A deterministic agent has K = 1."""

    rankings: Indices  # (rows, K, c) that keep the rules; or (1, K, c) if all states have the same
    chances: Floats  # (rows, K)

    @classmethod
    def certain(cls, rankings: Ints) -> "RandomDisplay":
        return cls(rankings[:, None].astype(np.uint32), np.ones((len(rankings), 1)))


class Outcomes(NamedTuple):
    """With the chance that is left, the customer picks nothing."""

    sale: Floats
    miss: Floats  # a pick that does not sell


def as_shown(market: Market, rankings: Ints, downloads: Ints) -> Indices:
    """What the same K `ranking` actions show at each row of counts, shaped as in ``RandomDisplay``."""
    if not (market.allowed.has_rules and market.has_stock):  # only what is sold out frees a pin or a cap
        return market.allowed.repaired(rankings, market.downloads)[None].astype(np.uint32)
    _, first, kind = np.unique(market.stock_left(downloads) > 0, return_index=True, return_inverse=True, axis=0)
    return np.array([market.allowed.repaired(rankings, counts) for counts in downloads[first]], np.uint32)[kind.ravel()]


def outcomes_by_slot(market: Market, states: States, rankings: Indices) -> Outcomes:
    """(rows, K, c), for each of K displays."""
    sale, miss = np.zeros((2, len(states.steps), *rankings.shape[1:]))
    for rows, shown, picks, conversion in kinds_of_customer(market, states, rankings):
        converts = np.take_along_axis(np.pad(conversion, ((0, 0), (0, 1)))[:, None], shown, axis=2)
        sale[rows] += picks * converts
        miss[rows] += picks * (1 - converts)
    return Outcomes(sale, miss)


def outcomes_by_product(market: Market, states: States, display: RandomDisplay) -> Outcomes:
    """(rows, N), over the chances of the displays."""
    sale, miss = np.zeros((2, len(states.steps), market.n_products))
    for rows, shown, picks, conversion in kinds_of_customer(market, states, display.rankings):
        picked = _by_product(market, np.ascontiguousarray(picks), RandomDisplay(shown, display.chances[rows]))
        sale[rows] += picked * conversion
        miss[rows] += picked * (1 - conversion)
    return Outcomes(sale, miss)


def picks_and_sales(market: Market, states: States, rankings: Ints) -> tuple[Floats, Floats, Floats]:
    """(rows, N) of each under one display in each state, and (rows,) the expected profit. Nothing is drawn."""
    every_row, (picks, sales) = np.arange(len(rankings)), np.zeros((2, len(rankings), market.n_products))
    profit = np.zeros(len(rankings))
    for rows, shown, by_slot, conversion in kinds_of_customer(market, states, rankings[:, None].astype(np.uint32)):
        by_slot = np.ascontiguousarray(by_slot[:, 0])
        _add_picks(
            by_slot,
            shown[:, 0].copy(),
            conversion[0].copy(),
            market.model.profit,
            every_row[rows],
            picks,
            sales,
            profit,
        )
    return picks, sales, profit


def mean_visibility(market: Market, downloads: Ints, display: RandomDisplay) -> Floats:
    """(rows, N) of the slot that each product is in. It is 0 for one that is not shown, or is sold out."""
    return _by_product(market, market.model.visibility[None, None], display) * (market.stock_left(downloads) > 0)


def _picks_of_other_customers(market: Market, states: States, rankings: Indices) -> Floats:
    """(rows, K, c) of a pick in each slot. Each slot lies in one piece, which makes their sums over slots quick."""
    assert market.customers
    rows, (_, options, slots), empty = len(states.steps), rankings.shape, market.n_products
    on_sale = np.empty((slots, rows, options), np.int64)
    on_sale[:] = rankings.transpose(2, 0, 1)
    if market.has_stock:
        sold_out = np.pad(market.stock_left(states.downloads) == 0, ((0, 0), (0, 1)))
        on_sale[sold_out[np.arange(rows)[:, None], on_sale]] = empty
    shown, ask = on_sale.reshape(slots, -1).T, partial(market.customers.chances, market.believed)
    if len(shown) * market.n_products <= _COUNTS_AT_ONCE:
        picks = ask(shown, states.downloads.repeat(options, axis=0), states.steps.repeat(options))
    else:
        pieces = map(np.array, spans(len(shown), max(1, _COUNTS_AT_ONCE // market.n_products)))
        picks = np.concatenate([ask(shown[each], *states.among(each // options)[:2]) for each in pieces])
    return picks.T.reshape(on_sale.shape).transpose(1, 2, 0)


def _picks_by_the_logit(model: Model, downloads: Ints, rankings: Indices) -> Floats:
    """(rows, K, c) of a pick in each slot."""
    picks, counts = np.empty((len(downloads), *rankings.shape[1:])), np.require(downloads, np.int64, ["C", "W"])
    _fill_pick_chances(model, counts, rankings, np.zeros(len(model.margin)), picks)
    return picks


@kernel
def _fill_pick_chances(model: Model, downloads: Ints, rankings: Indices, attraction: Floats, picks: Floats) -> None:
    """``attraction`` is scratch, with 0 for a gap. Under one display, only the products on show need theirs."""
    rows, options, slots = picks.shape
    for row in range(rows):
        own = min(row, len(rankings) - 1)
        if options > 1:
            fill_attraction(model, downloads[row], attraction)
        else:
            for slot in range(slots):
                product = np.uint64(min(rankings[own, 0, slot], len(model.appeal) - 1))
                attraction[product] = attraction_of(model, product, downloads[row, product])
        for option in range(options):
            weights = 0.0
            for slot in range(slots):
                weight = weight_of(model.visibility[slot], attraction[rankings[own, option, slot]])
                picks[row, option, slot], weights = weight, weights + weight
            total = denominator(model.outside_weight, weights)
            for slot in range(slots):
                picks[row, option, slot] /= total


def kinds_of_customer(
    market: Market, states: States, rankings: Indices
) -> Iterator[tuple[Any, Indices, Floats, Floats]]:
    """The rows that a kind may come to, their displays, the chances that it comes and picks, and its conversions."""
    if states.segments is None:
        kinds = [
            (share, alone, slice(None))
            for share, alone in zip(market.audience.shares, market.segment_markets, strict=True)
        ]
    else:
        kinds = [(1.0, alone, rows) for _, alone, rows in by_display(market, states)]
    for share, alone, rows in kinds:
        shown = rankings if len(rankings) == 1 else rankings[rows]
        if alone.customers:
            picks = _picks_of_other_customers(alone, States(states.downloads[rows], states.steps[rows]), shown)
        else:
            picks = _picks_by_the_logit(alone.model, states.downloads[rows], shown)
        conversion = states.known.conversion[rows] if states.known else alone.conversion[None]
        yield rows, shown, picks if share == 1 else share * picks, conversion


def _by_product(market: Market, by_slot: Floats, display: RandomDisplay) -> Floats:
    totals = np.zeros((len(display.chances), market.n_products + 1))
    _add_by_product(by_slot, display.rankings, np.ascontiguousarray(display.chances), totals)
    return totals[:, :-1]


@kernel
def _add_picks(
    by_slot: Floats,
    shown: Indices,
    conversion: Floats,
    of_a_sale: Floats,
    rows: Ints,
    picks: Floats,
    sales: Floats,
    profit: Floats,
) -> None:
    """A gap has the chance 0, so it may count as any product."""
    for row, target in enumerate(rows):
        for slot in range(shown.shape[1]):
            product = np.uint64(min(shown[row, slot], len(conversion) - 1))
            sale = by_slot[row, slot] * conversion[product]
            picks[target, product] += by_slot[row, slot]
            sales[target, product] += sale
            profit[target] += sale * of_a_sale[product]


@kernel
def _add_by_product(by_slot: Floats, rankings: Indices, chances: Floats, totals: Floats) -> None:
    """An axis of length 1 holds for all."""
    for row in range(len(totals)):
        shown, values = rankings[min(row, len(rankings) - 1)], by_slot[min(row, len(by_slot) - 1)]
        for option, chance in enumerate(chances[row]):
            own = min(option, len(values) - 1)
            for slot in range(shown.shape[1]):
                totals[row, shown[option, slot]] += chance * values[own, slot]
