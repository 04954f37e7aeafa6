"""How near fitting comes to the market behind a log."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cmlapp_agents import evaluate, make_agent, simulate
from cmlapp_agents.evaluation.ranges import plausible_range
from cmlapp_agents.strategies.compiled_agent import CompiledAgent
from cmlapp_agents.strategies.held import holding
from cmlapp_gym import Market, best_display, fit_market, random_market, random_shop
from cmlapp_shop.advice.advice import advise
from measuring import Result


def fitting() -> Iterator[Result]:
    scores, shares = [], []
    for seed in range(20):
        truth = random_market(20, 5, 200, seed=seed)
        with tempfile.TemporaryDirectory() as folder:
            simulate("random", truth, log := Path(folder, "log.parquet"), episodes=1000, seed=seed)
            fit = fit_market(log)
        found, errors = fit.market, fit.stderr
        scores += [
            *((found.appeal - truth.appeal) / errors["appeal"]),
            *((found.visibility - truth.visibility)[1:] / errors["visibility"][1:]),
            (found.influence.strength - truth.influence.strength) / errors["strength"],
            (found.influence.exponent - (truth.influence.exponent or 1)) / errors["exponent"],
        ]
        ours, best = (evaluate(make_agent("greedy", market), truth, episodes=2000).value for market in (found, truth))
        shares.append(ours / best)
    one = np.mean(np.abs(scores) < 1)
    two = np.mean(np.abs(scores) < 1.96)
    work = "20 logs of 200,000 visits, N=20, c=5"
    figure = f"{one:.1%} within 1 standard error, {two:.1%} within 1.96"
    yield Result(
        work, "", "fitted parameters", figure, "about 68%, 95%", abs(one - 0.683) < 0.07 and abs(two - 0.95) < 0.03
    )
    figure = f"mean {np.mean(shares):.1%} of the true market's greedy, worst {min(shares):.1%}"
    figure += f"; {np.sum(np.array(shares) < 0.99)} under 99%"
    yield Result(work, "", "fitted greedy", figure, "99%", np.mean(shares) >= 0.99)


def log_of(market: Market, displays: np.ndarray, rng: np.random.Generator, demand: Any = 1.0) -> pd.DataFrame:
    """One world, played in plain NumPy. ``demand`` multiplies every weight, visit by visit."""
    counts, picks = np.zeros(market.n_products), np.empty(len(displays), int)
    for visit, (shown, level, spot) in enumerate(
        zip(displays, np.broadcast_to(demand, len(picks)), rng.random(len(picks)), strict=True)
    ):
        reach = np.cumsum(level * market.visibility * (market.appeal[shown] + market.influence(counts[shown])))
        picks[visit] = np.searchsorted(reach, spot * (reach[-1] + market.outside_weight))
        counts[shown[picks[visit] : picks[visit] + 1]] += 1
    visit, slot = np.indices(displays.shape).reshape(2, -1)
    product = displays.ravel()
    columns = {"product": np.array(market.name)[product], "position": slot + 1, "chosen": slot == picks[visit]}
    return pd.DataFrame({"visit": visit, **columns, "profit": market.profit[product]})


def displays_of(exposure: np.ndarray, visits: int, slots: int, rng: np.random.Generator) -> np.ndarray:
    """Products drawn without replacement in proportion to their exposure, in a random order."""
    drawn = np.array(
        [np.argpartition(rng.exponential(size=len(exposure)) / exposure, slots)[:slots] for _ in range(visits)]
    )
    return rng.permuted(drawn, axis=1)


def earnings(truth: Market, names: list[str], positions: np.ndarray) -> float:
    shown = [truth.name.index(name) for name in names]
    weights = truth.visibility[positions - 1] * truth.appeal[shown]
    return weights @ truth.profit[shown] / (truth.outside_weight + weights.sum())


def long_tails() -> Iterator[Result]:
    rows = []
    for seed in range(700, 760):
        rng = np.random.default_rng(seed)
        truth = random_shop(300, 6, 1, seed=seed, influence="none")
        log = log_of(truth, displays_of(rng.permutation(np.arange(1, 301) ** -1.6), 20_000, 6, rng), rng)
        for fit in (fit_market(log), fit_market(log, shrink=False)):
            advice = advise(fit)
            earned = earnings(truth, [fit.market.name[i] for i in advice.display.ranking], advice.display.positions)
            covered = advice.profit.low <= earned <= advice.profit.high
            rows.append([earned / best_display(truth).expected_profit, advice.profit.value / earned, covered])
    share, promise, covered = np.mean(rows[::2], axis=0)
    plain_share, plain_promise, _ = np.mean(rows[1::2], axis=0)
    figure = f"earns {share:.1%} of the best, promises {promise:.2f}× that; its 90% interval covers {covered:.0%}"
    figure += f". Unshrunk: {plain_share:.1%} and {plain_promise:.2f}×"
    met = share >= 0.73 and 0.85 <= promise <= 1.15 and abs(covered - 0.9) < 0.08
    yield Result(
        "60 long-tail logs of 20,000 visits, N=300, c=6", "", "advice", figure, "73%; 0.85 to 1.15; about 90%", met
    )


def influence_or_time() -> Iterator[Result]:
    time = np.linspace(0, 1, 3000)
    for kind, influences, least, most in (
        ("rising or seasonal demand", ("none", "none"), 0, 2),
        ("strong influence", ("power:0.2,0.5", "linear:0.1"), 18, 20),
        ("a fifth of that", ("power:0.04,0.5", "linear:0.02"), 0, 20),
    ):
        found = 0
        for seed in range(800, 820):
            rng = np.random.default_rng(seed)
            truth = random_market(8, 3, seed=seed, appeal=rng.lognormal(-2.5, 0.7, 8), influence=influences[seed % 2])
            season = np.exp(0.8 * np.sin(2 * np.pi * (rng.uniform(0.3, 3) * time + rng.random())))
            demand = 1.0 if truth.influenced else 1 + 4 * time if seed % 2 else season
            found += fit_market(
                log_of(truth, displays_of(np.ones(8), len(time), 3, rng), rng, demand)
            ).market.influenced
        work = f"20 logs of 3,000 visits, N=8, {kind}"
        yield Result(work, "", "influence", f"{found} are given one", f"{least} to {most}", least <= found <= most)


def ranges() -> Iterator[Result]:
    """The range that `compare` gives on a fitted file, against what the same display earns in the true market."""
    for influence in ("none", "power:0.02,0.5"):
        covered = []
        for seed in range(900, 1100):
            rng = np.random.default_rng(seed)
            truth = random_market(8, 3, 1000, seed=seed, appeal=rng.lognormal(-3, 0.7, 8), influence=influence)
            fitted = fit_market(log_of(truth, displays_of(np.ones(8), 5000, 3, rng), rng)).market
            if fitted.influenced != truth.influenced:
                continue
            fixed = make_agent("fixed", fitted)
            low, high = plausible_range(fixed)
            display, slots = fixed.act(fitted.downloads, 0), np.argsort(fitted.positions)
            now = truth.replace(downloads=fitted.downloads)
            earned = evaluate(CompiledAgent("held", now, holding(now, display[slots])), now, episodes=200).value
            covered.append(low <= earned <= high)
        work, share = f"200 logs of 5,000 visits, N=8, influence `{influence}`", np.mean(covered)
        figure = f"covers {share:.0%} of the {len(covered)} that are rightly given an influence or none"
        yield Result(work, "", "range of `fixed`", figure, "about 90%", abs(share - 0.9) < 0.1)


GROUPS = (fitting, long_tails, influence_or_time, ranges)
