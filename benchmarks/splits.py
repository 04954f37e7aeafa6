"""Whether an A/B test of the advised size finds the gain. The splits are played by code that is not the product's."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import shops
from cmlapp_gym import InputWarning, Market, fit_market
from cmlapp_shop.advice.advice import Advice, advise
from measuring import Result

RUNS = 1000
SHOPS = 20
LONGEST = 20_000  # the horizon


class Played(NamedTuple):
    power: float  # the share of the runs in which the advice leads at the 5% level
    lead: float  # its mean, for each customer
    error: float  # of that mean


def displays_in(log: pd.DataFrame, market: Market) -> np.ndarray:
    """As in `shops.py`, but with the market's numbers for the products."""
    displays = np.full((log.visit.max() + 1, len(market.visibility)), -1)
    displays[log.visit, log.position - 1] = log["product"].map(market.name.index)
    return displays[np.unique(log.visit)]


def replenished(market: Market, advice: Advice, sales: np.ndarray) -> np.ndarray:
    """For each run: what has sold out leaves the display, the rest move up, and the next reserve comes in."""
    queue = np.array([*advice.display.ranking, *advice.reserves])
    sold_out = (sales >= market.stock)[:, queue]
    in_turn = np.argsort(sold_out, axis=1, kind="stable")[:, : len(advice.display.ranking)]
    displays = np.full((len(sales), len(market.visibility)), -1)
    displays[:, advice.display.positions - 1] = queue[in_turn]
    return displays


def play(market: Market, advised: Advice | np.ndarray, usual: np.ndarray, visits: int, runs: int = RUNS) -> Played:
    """Each customer gets one of the two arms, in a random order. They share the counts and the stock."""
    rng, every_run = np.random.default_rng(1), np.arange(runs)
    arms = rng.permuted(np.tile(np.arange(2 * visits) % 2 == 0, (runs, 1)), axis=1)
    sales, profits = np.zeros((runs, market.n_products)), np.zeros((2, 2, runs))  # by power, then by arm
    strength, exponent = market.influence.strength or 0, market.influence.exponent or 1
    for is_advised in arms.T:
        ours = replenished(market, advised, sales) if isinstance(advised, Advice) else advised
        displays = np.where(is_advised[:, None], ours, usual[rng.integers(len(usual), size=runs)])
        attraction = (market.appeal + strength * (market.downloads + sales) ** exponent) * (sales < market.stock)
        chances = shops.logit(market.visibility * shops.of(attraction, displays) / market.outside_weight)
        sold = shops.picks_from(chances * shops.of(market.conversion, displays), rng)
        sales[np.nonzero(sold)[0], displays[sold]] += 1
        profit = (sold * shops.of(market.profit, displays)).sum(axis=1)
        profits[:, 1 - is_advised, every_run] += np.array([profit, profit**2]) / visits
    means, mean_squares = profits
    leads, errors = means[0] - means[1], np.sqrt((mean_squares - means**2).sum(axis=0) / (visits - 1))
    return Played(np.mean(leads > 1.96 * errors), leads.mean(), leads.std() / runs**0.5)


class Young(shops.Influenced):
    """A strong influence, and few sales so far."""

    products, slots, visits, strength, exponent = 8, 3, 4000, 0.02, 0.7


def with_influence(seed: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Half of the logs have several worlds, so that the advice is for a market with no sales yet."""
    if seed % 2:
        return Young(seed).log(), {}
    shop = Young(seed)
    shop.visits = 1000
    worlds = [shop.log().assign(world=world) for world in range(8)]
    return pd.concat(log.assign(visit=log.visit + 1000 * log.world) for log in worlds), {}


def with_stock(seed: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The best earners have little."""
    shop = shops.Shop(seed)
    stock = np.full(shop.products, 10**6)
    stock[shop.best_earners[:4]] = shop.rng.lognormal(np.log(60), 1.5, 4) + 1
    return shop.log(), {"catalogue": pd.DataFrame({"name": shop.names, "profit": shop.profit, "stock": stock})}


def with_neither(seed: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    return shops.Conversions(seed).log(), {}


def tested(kind: Any, seed: int) -> tuple[float, bool]:
    """The power of the advised size, or NaN without one; and whether the advice says that a split would mislead."""
    log, options = kind(seed)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        fit = fit_market(log, horizon=LONGEST, **options)
    advice, market = advise(fit), fit.market
    if advice.split.visits is None:
        return np.nan, advice.split.misleads
    played = play(market, advice, displays_in(log, market), advice.split.visits)
    return played.power, advice.split.misleads


def splits() -> Iterator[Result]:
    for kind in (with_influence, with_stock, with_neither):
        with ProcessPoolExecutor() as pool:
            power, misleads = np.transpose(list(pool.map(tested, [kind] * SHOPS, range(SHOPS))))
        power = power[~np.isnan(power)]
        figure = f"{len(power)} get a size, with a power of {power.min():.0%} to {power.max():.0%}"
        met = power.min() >= 0.7 and (kind is not with_neither or len(power) == SHOPS)
        shops_tried = f"{SHOPS} shops {kind.__name__.replace('_', ' ')}"
        yield Result(shops_tried, "", "A/B tests", f"{figure}; {misleads.sum():.0f} are said to mislead", "70%", met)


GROUPS = (splits,)
