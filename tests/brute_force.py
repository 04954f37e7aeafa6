"""Slow, plain references that share no code with the package, and markets that mix every option."""

import itertools
import math
import os
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from cmlapp_gym import InputError, Market

ROOT = Path(__file__).parent.parent
MARKETS = ROOT / "markets"
INPUTS = ROOT / "tests" / "inputs"
SHARED_DATA = Path(os.environ.get("CMLAPP_DATA", ROOT.parent / "shared" / "data")).absolute()


def awkward_market(seed, most_products=4, longest=4):
    """Negative profits, ties, zeros, unsorted screens, forced choice and huge counts, all at random."""
    rng = np.random.default_rng(seed)
    products = int(rng.integers(1, most_products + 1))
    positions = int(rng.integers(1, 5))

    def some(common, low, high, size):
        return np.where(rng.random(size) < 0.3, rng.choice(common, size), rng.uniform(low, high, size))

    def one_of(*options):
        return options[rng.integers(len(options))]

    return Market(
        appeal=some([0, 1], 0, one_of(0.3, 3), products),
        profit=some([0, 2], one_of(-4, 0.5), 8, products),
        conversion=one_of(1, some([0, 1], 0, 1, products)),
        downloads=rng.integers(0, one_of(1, 1, 4, 5_000_000), products),
        visibility=some([0, 1], 0, 2, positions),
        capacity=int(rng.integers(1, min(products, positions, 3) + 1)),
        horizon=int(rng.integers(1, longest + 1)),
        influence=one_of("none", "linear:1.3", "power:0.8,0.5", "power:0.2,2", "log:2", "table:0.1,0.1,2,5"),
        outside_weight=one_of(0, 1, 1, 0.2, 6),
        display=one_of("at-most", "exactly"),
        no_purchase=one_of("continue", "stop"),
    )


def stocked_market(seed, most_products=4, longest=5):
    """The same, with stocks of 0, 1, a few and no limit."""
    market = awkward_market(seed, most_products, longest)
    stocks = [0, 1, 1, 2, 2, 3, max(1, longest // 3), math.inf, math.inf]
    return market.replace(stock=np.random.default_rng([seed, 1]).choice(stocks, market.n_products))


def influence(market, count):
    f = market.influence
    return {
        "none": lambda: 0,
        "linear": lambda: f.strength * count,
        "power": lambda: f.strength * count**f.exponent,
        "log": lambda: f.strength * math.log(1 + count),
        "table": lambda: f.values[min(count, len(f.values) - 1)],
    }[f.kind]()


def displays(market, downloads=None):
    """Every legal display, gaps included, with N for an empty slot."""
    empty = market.n_products
    for display in itertools.product(range(empty + (market.display == "at-most")), repeat=market.capacity):
        shown = [product for product in display if product < empty]
        if len(shown) == len(set(shown)) and keeps_the_rules(market, display, downloads):
            yield display


def keeps_the_rules(market, display, downloads=None):
    sold = 0 if downloads is None else np.subtract(downloads, market.downloads)
    in_stock = np.flatnonzero(sold < market.stock).tolist()
    screen = sorted(range(len(market.visibility)), key=lambda position: -market.visibility[position])
    placed = {product: screen[slot] + 1 for slot, product in enumerate(display)}
    if any(market.pin[product] and placed.get(product) != market.pin[product] for product in in_stock):
        return False
    shown, cap = Counter(market.category[product] for product in display if product in in_stock), market.category_cap
    caps = {} if cap is None else dict.fromkeys(shown, cap) if isinstance(cap, int) else cap
    return all(count <= caps.get(name, math.inf) for name, count in shown.items() if name)


def chances(market, display, downloads, number=float):
    """Each shown product's chance of being picked."""
    slots = sorted(market.visibility, reverse=True)
    weights = {
        int(i): number(slots[k]) * number(market.appeal[i] + influence(market, int(downloads[i])))
        for k, i in enumerate(display)
        if i < market.n_products and downloads[i] - market.downloads[i] < market.stock[i]
    }
    total = number(market.outside_weight) + sum(weights.values())
    return {product: weight / total for product, weight in weights.items()} if total else {}


def one_step(market, display, downloads, number=float):
    picks = chances(market, display, downloads, number)
    return sum(p * number(market.conversion[i]) * number(market.profit[i]) for i, p in picks.items())


def value_function(market, policy=None):
    """The optimum from any (downloads, step), or the value of ``policy`` from there."""

    @cache
    def value(downloads, step):
        if step == market.horizon:
            return 0.0
        options = [policy(np.array(downloads), step)] if policy else displays(market, downloads)
        return max(after(display, downloads, step) for display in options)

    def after(display, downloads, step):
        picks, unchanged = chances(market, display, downloads), value(downloads, step + 1)
        total = (1 - sum(picks.values())) * unchanged if market.no_purchase == "continue" else 0.0
        for i, chance in picks.items():
            sold = market.profit[i] + value(tuple(d + (j == i) for j, d in enumerate(downloads)), step + 1)
            total += chance * (market.conversion[i] * sold + (1 - market.conversion[i]) * unchanged)
        return total

    return value


def total_value(market, policy=None):
    return value_function(market, policy)(tuple(market.downloads.tolist()), 0)


def hidden_market(seed, most_products=3, longest=4):
    """Every option again, with some conversions to be learned."""
    market, rng = (
        (stocked_market if seed % 2 else awkward_market)(seed, most_products, longest),
        np.random.default_rng([seed, 2]),
    )
    conversion = np.where(
        rng.random(market.n_products) < 0.8, rng.uniform(0.1, 0.9, market.n_products), market.conversion
    )
    return market.replace(
        conversion=conversion, conversion_trials=rng.choice([0.3, 1, 4, math.inf], market.n_products), draw="hidden"
    )


def learning_value_function(market, policy=None):
    """Like ``value_function``, from any (downloads, misses, step). ``policy`` takes all three."""

    @cache
    def value(downloads, misses, step):
        if step == market.horizon:
            return 0.0
        options = [policy(np.array(downloads), np.array(misses), step)] if policy else displays(market, downloads)
        return max(after(display, downloads, misses, step) for display in options)

    def after(display, downloads, misses, step):
        picks = chances(market, display, downloads)
        total = (1 - sum(picks.values())) * value(downloads, misses, step + 1) * (market.no_purchase == "continue")
        for i, chance in picks.items():
            rate, trials, sales = market.conversion[i], market.conversion_trials[i], downloads[i] - market.downloads[i]
            if trials < math.inf and 0 < rate < 1:
                rate = (rate * trials + sales) / (trials + sales + misses[i])
            sold = market.profit[i] + value(tuple(d + (j == i) for j, d in enumerate(downloads)), misses, step + 1)
            missed = value(downloads, tuple(m + (j == i) for j, m in enumerate(misses)), step + 1)
            total += chance * (rate * sold + (1 - rate) * missed)
        return total

    value.after = after
    return value


def total_learning_value(market, policy=None):
    return learning_value_function(market, policy)(tuple(market.downloads.tolist()), (0,) * market.n_products, 0)


def real_data(name):
    if not (SHARED_DATA / name).exists():
        pytest.skip(f"{name} may not be redistributed; set CMLAPP_DATA to a folder that has it")
    return SHARED_DATA / name


def segmented_market(seed, most_products=4, longest=4):
    """Every option again, with one to three segments that leave some of their values to the market."""
    market = (stocked_market if seed % 3 == 0 else awkward_market)(seed, most_products, longest)
    rng, products = np.random.default_rng([seed, 3]), market.n_products
    segments = []
    for index in range(rng.choice([1, 2, 2, 2, 3, 3])):
        values = {
            "appeal": rng.exponential(1, products) ** 2 * (rng.random(products) < 0.85),
            "conversion": np.where(rng.random(products) < 0.2, 0, rng.uniform(0, 1, products)),
            "outside_weight": rng.choice([0, 0.3, 2, 2]),
        }
        kept = {key: value for key, value in values.items() if rng.random() < (0.85 if key == "appeal" else 0.5)}
        segments.append({"name": f"s{index}", "share": rng.choice([1, 2, 5, 0] if index else [1, 3]), **kept})
    return market.replace(segments=segments, personalised=bool(rng.integers(2)))


def kinds_of_customer(market):
    """Each segment's share, and what ``chances`` needs of it."""
    shared = ("n_products", "visibility", "downloads", "stock", "influence", "profit")
    for table in market.segments or [{"share": 1}]:
        values = {key: table.get(key, getattr(market, key)) for key in ("appeal", "conversion", "outside_weight")}
        yield table["share"], SimpleNamespace(**values, **{key: getattr(market, key) for key in shared})


def segment_value_function(market, policy=None):
    """Like ``value_function``. ``policy`` also takes the segment's index, which is None unless personalised."""
    kinds = list(kinds_of_customer(market))

    @cache
    def value(downloads, step):
        if step == market.horizon:
            return 0.0
        if market.personalised:
            return sum(share * best(downloads, step, index) for index, (share, _) in enumerate(kinds))
        return best(downloads, step, None)

    def best(downloads, step, segment):
        options = [policy(np.array(downloads), step, segment)] if policy else displays(market, downloads)
        return max(after(display, downloads, step, segment) for display in options)

    def after(display, downloads, step, segment=None):
        total, unchanged = 0.0, value(downloads, step + 1)
        for share, kind in kinds if segment is None else [(1, kinds[segment][1])]:
            picks = chances(kind, display, downloads)
            total += share * (1 - sum(picks.values())) * unchanged * (market.no_purchase == "continue")
            for i, chance in picks.items():
                sold = market.profit[i] + value(tuple(d + (j == i) for j, d in enumerate(downloads)), step + 1)
                total += share * chance * (kind.conversion[i] * sold + (1 - kind.conversion[i]) * unchanged)
        return total

    value.best, value.after = best, after
    return value


def total_segment_value(market, policy=None):
    return segment_value_function(market, policy)(tuple(market.downloads.tolist()), 0)


def with_rules(market, seed):
    """Pins and caps at random, among those that can hold."""
    rng, products = np.random.default_rng([seed, 4]), market.n_products
    while True:
        pin, category = np.zeros(products, int), rng.choice(["", "a", "a", "b"], products).tolist()
        positions = rng.permutation(market.positions)[: rng.choice([0, 1, 1, 2])]
        pin[rng.permutation(products)[: len(positions)]] = positions
        by_name = {name: int(rng.choice([0, 1, 1, 2])) for name in sorted(set(category) - {""})}
        with suppress(InputError):
            ruled = market.replace(
                pin=pin, category=category, category_cap=[1, by_name, None][rng.choice([0, 0, 1, 2])]
            )
            if ruled.allowed.has_rules:
                return ruled


def ruled_market(seed, most_products=5, longest=4):
    """Every option again, with rules: a third each plain, with stock, and with segments."""
    kind = (awkward_market, stocked_market, segmented_market)[seed % 3]
    return with_rules(kind(seed // 3, most_products, longest), seed)


def any_market(seed):
    """Each kind of market that can be solved, in turn."""
    kinds = (awkward_market, stocked_market, hidden_market, segmented_market, ruled_market)
    if seed % 6 == 5:
        return with_rules(hidden_market(seed // 6), seed)
    return kinds[seed % 6](seed // 6)


def outcomes(market, state, display, customers=None):
    """A state is (downloads, misses, step, the segment if it is seen). Yields (chance, profit, next state or None)."""
    downloads, misses, step, segment = state
    hidden = market.draw == "hidden"

    def arrivals(chance, profit, downloads, misses):
        for share, following in starts(market):
            yield (
                chance * share,
                profit,
                (downloads, misses, step + 1, following[3]) if step + 1 < market.horizon else None,
            )

    def plus_one(counts, product):
        return tuple(count + (index == product) for index, count in enumerate(counts))

    for share, kind, picks in arrivals_and_picks(market, display, downloads, step, segment, customers):
        if market.no_purchase == "continue":
            yield from arrivals(share * (1 - sum(picks.values())), 0, downloads, misses)
        for i, chance in picks.items():
            rate, trials, sales = kind.conversion[i], market.conversion_trials[i], downloads[i] - market.downloads[i]
            if learns := hidden and trials < math.inf and 0 < rate < 1:
                rate = (rate * trials + sales) / (trials + sales + misses[i])
            yield from arrivals(share * chance * rate, market.profit[i], plus_one(downloads, i), misses)
            yield from arrivals(share * chance * (1 - rate), 0, downloads, plus_one(misses, i) if learns else misses)


def starts(market):
    """Each first state, after its chance."""
    start = tuple(market.downloads.tolist()), (0,) * market.n_products, 0
    if not market.personalised:
        return [(1, (*start, None))]
    return [(table["share"], (*start, index)) for index, table in enumerate(market.segments)]


def state_values(market, policy=None, customers=None):
    """The optimum from any state, or the value of ``policy``, which gives a state's (chance, display) pairs."""

    @cache
    def value(state):
        if state is None:
            return 0.0
        if policy:
            return sum(chance * after(state, display) for chance, display in policy(state))
        return max(after(state, display) for display in displays(market, state[0]))

    def after(state, display):
        found = outcomes(market, state, display, customers)
        return sum(chance * (profit + value(following)) for chance, profit, following in found if chance)

    value.after, value.total = after, sum(chance * value(state) for chance, state in starts(market))
    return value


def state_chances(market, policy):
    """The chance that an episode meets each state."""
    met, now = Counter(), {state: chance for chance, state in starts(market)}
    while now:
        met.update(now)
        later = Counter()
        for state, reached in now.items():
            for shown, display in policy(state):
                for chance, _, following in outcomes(market, state, display):
                    if following and chance * shown > 0:
                        later[following] += reached * shown * chance
        now = later
    return met


def other_chances(market, kind, display, downloads, step):
    """Like ``chances``, for the customers of this dict."""
    slots, found, still_looking = sorted(market.visibility, reverse=True), {}, 1.0
    for slot, i in enumerate(display):
        if i == market.n_products or downloads[i] - market.downloads[i] >= market.stock[i]:
            continue
        social = influence(market, int(downloads[i]))
        if kind["kind"] == "fad":
            social *= math.exp(-((downloads[i] / kind["peak"]) ** 2) / 2)
        attraction = market.appeal[i] + social
        if kind["kind"] == "season":
            attraction *= 0.1 + 1.9 * math.exp(-(((step - kind["peaks"][i]) / kind["width"]) ** 2))
        found[i] = slots[slot] * attraction
        if kind["kind"] == "cascade":
            liked = attraction and attraction / (market.outside_weight + attraction)
            found[i] = slots[0] and slots[slot] / slots[0] * liked * still_looking
            still_looking *= 1 - liked
    total = 1 if kind["kind"] == "cascade" else market.outside_weight + sum(found.values())
    return {i: weight / total for i, weight in found.items()} if total else {}


def with_customers(market, seed):
    """Other customers for the market, for some of its segments, or for both."""
    rng = np.random.default_rng([seed, 5])
    season = {"kind": "season", "peaks": rng.uniform(0, 4, market.n_products).tolist(), "width": 2}
    kinds = [{"kind": "cascade"}, season, {"kind": "fad", "peak": 1.5}, "logit", None]
    segments = [{**table, "customers": kinds[rng.integers(5)]} for table in market.segments]
    if segments and rng.random() < 0.5:
        return market.replace(segments=[{**segments[0], "customers": kinds[rng.integers(3)]}, *segments[1:]])
    return market.replace(segments=segments, customers=kinds[rng.integers(3)])


def mixed_market(seed):
    """Every option but draws."""
    market = (stocked_market, segmented_market, ruled_market)[seed % 3](seed // 3, 5)
    return market if seed % 4 == 0 else with_customers(market, seed)


def arrivals_and_picks(market, display, downloads, step, segment=None, customers=None):
    """Yields the chance that each kind of customer comes, that kind, and its chances."""
    tables = market.segments or [{}]
    for index, ((share, kind), table) in enumerate(zip(kinds_of_customer(market), tables, strict=True)):
        own = table.get("customers", customers or market.customers)
        own = getattr(own, "description", own)
        picks = (
            chances(kind, display, downloads)
            if own in (None, "logit")
            else other_chances(kind, own, display, downloads, step)
        )
        if segment in (None, index):
            yield share if segment is None else 1, kind, picks
