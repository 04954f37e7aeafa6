"""The advised size of an A/B test, against splits that are played by code that shares nothing with the product."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import shops
import splits
from cmlapp_agents import evaluate, simulate
from cmlapp_experiments.fit_report.page import next_steps
from cmlapp_experiments.fit_report.summary import display_notes
from cmlapp_gym import Market, fit_market
from cmlapp_shop.advice.advice import advise
from cmlapp_shop.advice.split import Arm, played_splits

POPULAR, DEAR = np.array([[0, 1]]), np.array([[2, 3]])
SLOW_TO_START = Market(
    appeal=[0.2, 0.2, 0.004, 0.004],
    profit=[2, 2, 13, 13],
    downloads=[200, 200, 0, 0],
    visibility=[1, 0.6],
    influence="power:0.004,0.5",
    horizon=8000,
)


def split_of(market, advised, usual, gain):
    (split,) = played_splits(market, (Arm([advised]), Arm([usual])), np.ones((1, 1)), [gain])
    return split


def held(market, display):
    """What a customer earns, if everyone sees this display. The other arm is empty, and so changes nothing."""
    return splits.play(market, display, np.array([[-1, -1]]), market.horizon, runs=20).lead


@pytest.mark.parametrize("kind", [splits.with_influence, splits.with_stock, splits.with_neither])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.quick_cases(0)
def test_a_split_of_the_advised_size_has_its_power_and_shows_what_was_said(kind, seed):
    log, options = kind(seed)
    fit = fit_market(log, **options)
    market, advice = fit.market, advise(fit)
    assert market.counts_matter == (kind is not splits.with_neither)
    visits = advice.split.visits or market.horizon // 2
    played = splits.play(market, advice, splits.displays_in(log, market), visits)
    assert advice.split.gain == pytest.approx(played.lead, abs=4 * played.error, rel=0.03)
    if advice.split.visits:
        assert played.power == pytest.approx(0.8, abs=0.07)
    else:
        assert market.counts_matter and played.power < 0.83


def test_the_split_brings_in_the_reserves_as_the_advice_does():
    log, options = splits.with_stock(2)
    fit = fit_market(log, horizon=20_000, **options)
    market, advice, usual = fit.market, advise(fit), splits.displays_in(log, fit.market)
    played = splits.play(market, advice, usual, advice.split.visits)
    without_reserves = splits.play(market, advice._replace(reserves=[]), usual, advice.split.visits)
    assert advice.split.gain == pytest.approx(played.lead, abs=4 * played.error)
    assert played.lead - without_reserves.lead > 10 * played.error


@pytest.mark.slow
def test_a_split_that_points_the_wrong_way_gets_no_size():
    market = SLOW_TO_START
    gain = held(market, DEAR) - held(market, POPULAR)
    split, played = split_of(market, DEAR, POPULAR, gain), splits.play(market, DEAR, POPULAR, 4000, runs=50)
    assert gain > 0 > played.lead
    assert split.visits is None and split.misleads and split.gain == pytest.approx(played.lead, abs=4 * played.error)


def test_a_loss_gets_no_size_though_a_split_would_show_a_gain():
    market = Market(appeal=[0.2] * 4, profit=[2, 2, 9, 1], stock=[np.inf, np.inf, 30, np.inf], visibility=[1, 0.6])
    market = market.replace(horizon=2000)
    gain = held(market, DEAR) - held(market, POPULAR)
    assert gain < 0 and splits.play(market, DEAR, POPULAR, 150).power > 0.8
    assert split_of(market, DEAR, POPULAR, gain).visits is None


@pytest.mark.slow
def test_without_influence_or_stock_a_size_may_pass_the_horizon():
    log = shops.Conversions(0).log()
    short, long = (advise(fit_market(log, horizon=horizon)).split for horizon in (9, 10**6))
    assert short.visits == long.visits > 9 and not short.misleads


@pytest.mark.slow
def test_each_segment_is_tested_on_its_own_customers():
    appeals = [0.1, 0.1, 0.4, 0.4], [0.1, 0.1, 0.2, 0.2]
    tables = [{"name": "a", "share": 1, "appeal": appeals[0]}, {"name": "b", "share": 3, "appeal": appeals[1]}]
    market = Market(profit=[1] * 4, visibility=[1, 0.6], segments=tables, horizon=4000, influence="power:1e-9,0.5")
    arms = Arm([DEAR, DEAR]), Arm([POPULAR, POPULAR])
    for alone, split in zip(market.segment_markets, played_splits(market, arms, np.eye(2), [1, 1]), strict=True):
        played = splits.play(alone, DEAR, POPULAR, split.visits)
        assert played.power == pytest.approx(0.8, abs=0.07) and split.gain == pytest.approx(played.lead, rel=0.05)


@pytest.mark.slow
def test_scrolling_and_lost_impressions_are_in_the_split():
    for kind in (shops.Scrolling, shops.LostImpressions):
        shop = kind(1)
        plenty = {"name": shop.names, "profit": shop.profit, "stock": np.full(shop.products, 999)}
        fit = fit_market(shop.log(), catalogue=pd.DataFrame(plenty))
        advice = advise(fit)
        assert fit.market.counts_matter and advice.split.gain == pytest.approx(advice.gain.value, rel=0.05)


def test_the_command_says_that_a_split_would_mislead_and_what_would_work(cmlapp):
    log, options = splits.with_stock(3)
    log.to_csv("log.csv", index=False)
    options["catalogue"].to_csv("products.csv", index=False)
    arguments = "fit", "log.csv", "--catalogue", "products.csv", "--out", "s.toml", "--horizon", 20_000
    advice = cmlapp(*arguments, "--json").json["advice"]
    said = Path("s-report.html").read_text(encoding="utf-8")
    assert advice["split_gain"] > 1.5 * advice["gain"]["value"] > 0  # the dear products sell out early
    assert "would mislead" in said and "its own stock" in said and "fit its log" in said


def test_a_horizon_too_short_for_a_test_is_named(tmp_path):
    simulate("random", Market.load("small", horizon=300), tmp_path / "log.csv", episodes=10)
    fit = fit_market(tmp_path / "log.csv", horizon=15)
    advice = advise(fit)
    assert advice.verdict == "act" and advice.split.visits is None
    assert "Give a longer --horizon" in next_steps(fit, advice._replace(split=advice.split._replace(misleads=False)))[0]


@pytest.mark.slow
def test_a_gain_that_counts_on_replacing_what_sells_out_says_by_what():
    log, options = splits.with_stock(0)
    fit = fit_market(log, horizon=5000, **options)
    market, advice = fit.market, advise(fit)
    order = [*advice.display.ranking, *advice.reserves]

    def as_told(downloads, step):
        in_stock = (downloads - market.downloads < market.stock)[:, order]
        return np.array(order)[np.argsort(~in_stock, axis=1, kind="stable")[:, : market.capacity]]

    as_told.batched = True
    assert evaluate(as_told, market, episodes=20).value / 5000 == pytest.approx(advice.profit.value, rel=0.02)
    assert f"comes in: '{market.name[advice.reserves[0]]}'" in " ".join(display_notes(fit, advice))
