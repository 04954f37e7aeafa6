"""The market of Abeliuk, Berbeglia, Cebrian and Van Hentenryck, as plain array code.

A shop has N products and c slots, and T customers come one at a time. The state is the vector d of the products'
downloads, and the step t, which counts the customers so far. Before each customer the seller chooses a display.
To the paper's market we add that a pick may fail to sell, and that stock may run out.

Every function takes a batch of B states, as NumPy or JAX arrays:

    ranking    (B, c)  the product in each slot, most visible first. N is an empty slot
    downloads  (B, N)
    step       (B,)

``market`` is a ``Market``, of which only the plain fields are read. Each further option has a file beside this one.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

Array = Any
Customers = Callable[[Any, Array, Array, Array], Array]  # like ``logit``


# How a customer chooses


def influence(f: Any, counts: Array) -> Array:
    """The paper's f(d): what a product's downloads add to its appeal."""
    xp = counts.__array_namespace__()
    if f.kind == "linear":
        return f.strength * counts
    if f.kind == "power":
        return f.strength * counts**f.exponent
    if f.kind == "log":
        return f.strength * xp.log1p(counts)
    if f.kind == "table":
        return xp.take(xp.asarray(f.values), counts, mode="clip")
    return 0.0 * counts


def in_slots(values: Array, ranking: Array) -> Array:
    """The value of each slot's product, from values of shape (N,) or (B, N). An empty slot gets the last product's."""
    xp, products = ranking.__array_namespace__(), np.shape(values)[-1]
    index = xp.minimum(ranking, products - 1)
    if np.ndim(values) == 2:
        index = index + products * xp.arange(len(ranking))[:, None]
    return xp.ravel(xp.asarray(values))[index]


def sum_over_slots(values: Array) -> Array:
    """As ``values.sum(axis=1)``, which for so short an axis is slower in both libraries."""
    return sum(values.T)


def attraction(market: Any, ranking: Array, downloads: Array) -> Array:
    """The paper's u_i + f(d_i), for the product i in each slot."""
    return in_slots(market.appeal, ranking) + influence(market.influence, in_slots(downloads, ranking))


def slot_visibility(market: Any) -> Array:
    """The paper's θ_k, falling. ``market.visibility`` is in the order of the screen."""
    return market.visibility[market.positions - 1]


def choose(market: Any, ranking: Array, attractions: Array) -> Array:
    """The multinomial logit rule: slot k is picked with chance θ_k·a_k / (w₀ + Σ_j θ_j·a_j)."""
    xp = ranking.__array_namespace__()
    weights = xp.where(ranking < market.n_products, slot_visibility(market) * attractions, 0)
    total = market.outside_weight + sum_over_slots(weights)[:, None]
    return weights / xp.where(total > 0, total, 1)


def logit(market: Any, ranking: Array, downloads: Array, step: Array) -> Array:
    """The paper's customers: the chance of a pick in each slot. With the chance that is left, they pick nothing."""
    ranking = on_sale(market, ranking, downloads)
    return choose(market, ranking, attraction(market, ranking, downloads))


# One customer's visit


def sold_out(market: Any, downloads: Array) -> Array:
    return downloads - market.downloads >= market.stock


def on_sale(market: Any, ranking: Array, downloads: Array) -> Array:
    """A product that is sold out is as good as an empty slot."""
    if not market.has_stock:
        return ranking
    xp = ranking.__array_namespace__()
    return xp.where(in_slots(sold_out(market, downloads), ranking), market.n_products, ranking)


def pick_chances(market: Any, ranking: Array, downloads: Array, step: Array, customers: Customers = logit) -> Array:
    return customers(market, on_sale(market, ranking, downloads), downloads, step)


def expected_profit(market: Any, ranking: Array, chances: Array) -> Array:
    return sum_over_slots(chances * in_slots(market.conversion * market.profit, ranking))


class Visit(NamedTuple):
    picked: Array  # (B,) a product, or −1
    profit: Array  # (B,) of the sale, if there was one
    downloads: Array  # (B, N) afterwards
    ended: Array  # (B,) whether no customer follows


def visit(market: Any, ranking: Array, downloads: Array, step: Array, chances: Array, luck: Array) -> Visit:
    """``luck`` is (B, 2), uniform from 0 to 1. Its first number decides the pick, and its second whether that sells."""
    xp = ranking.__array_namespace__()
    slot = (chances.cumsum(axis=1) <= luck[:, :1]).sum(axis=1, keepdims=True)
    picks, product = slot < ranking.shape[1], in_slots(ranking, slot)
    sells = picks & (luck[:, 1:] < in_slots(market.conversion, product))
    return Visit(
        picked=xp.where(picks, product, -1)[:, 0],
        profit=xp.where(sells, in_slots(market.profit, product), 0)[:, 0],
        downloads=downloads + (sells & (product == xp.arange(market.n_products))),
        ended=(step + 1 >= market.horizon) | (~picks[:, 0] & (market.no_purchase == "stop")),
    )


# What the seller sees. The observation `downloads` is d itself.


def features(market: Any, downloads: Array, step: Array) -> Array:
    """For each product, the root of its sales as a share of the most that it can sell. Then the share of time left."""
    xp = downloads.__array_namespace__()
    most = xp.minimum(market.stock, market.horizon)
    share = xp.where(most > 0, (downloads - market.downloads) / xp.maximum(most, 1), 1)
    return xp.concat([xp.sqrt(xp.clip(share, 0, 1)), 1 - step[:, None] / market.horizon], axis=1)


# The best that a seller can do


def displays(market: Any) -> list[tuple[int, ...]]:
    """Every ranking in which no product comes twice, in lexicographic order."""
    empty = market.n_products
    entries = range(empty) if market.display == "exactly" else range(empty + 1)
    rankings = itertools.product(entries, repeat=market.capacity)
    return [each for each in rankings if all(each.count(product) == 1 for product in each if product != empty)]


def optimum(market: Any, customers: Customers = logit, xp: Any = np) -> float:
    """V_0 at the starting counts, by trying every display in every state. With P_k the chance of a pick in slot k,

        V_t(d) = max over displays of  Σ_k P_k·[q_i·(r_i + V_{t+1}(d + e_i)) + (1 − q_i)·V_{t+1}(d)] + P_0·V_{t+1}(d)

    where i is the product in slot k, q its conversion, r its profit, and V_T = 0. The last term is for the customer who
    picks nothing. The paper's recurrence lacks it, as does a market with ``no_purchase="stop"``.
    """
    rankings = xp.asarray(displays(market))

    @cache
    def value(counts: tuple[int, ...], step: int) -> float:
        if step == market.horizon:
            return 0.0
        unchanged = value(counts, step + 1)
        after_a_sale = [value((*counts[:i], d + 1, *counts[i + 1 :]), step + 1) for i, d in enumerate(counts)]
        after_a_pick = (
            market.conversion * (market.profit + xp.asarray(after_a_sale)) + (1 - market.conversion) * unchanged
        )
        downloads, steps = xp.asarray([counts] * len(rankings)), xp.full(len(rankings), step)
        chances = pick_chances(market, rankings, downloads, steps, customers)
        values = (chances * in_slots(after_a_pick, rankings)).sum(axis=1)
        if market.no_purchase == "continue":
            values += (1 - chances.sum(axis=1)) * unchanged
        return float(values.max())

    return value(tuple(market.downloads.tolist()), 0)
