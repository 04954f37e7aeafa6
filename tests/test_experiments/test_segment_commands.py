"""Segments in the commands. The shops are simulated by code that shares nothing with the product."""

import numpy as np
import pandas as pd
import pytest

import shops
from browser import faults_of
from brute_force import INPUTS
from cmlapp_agents import simulate
from cmlapp_gym import InputError, Market, TooLargeError, fit_market
from cmlapp_shop.advice.advice import advise


def test_solve_lists_every_segment_unless_one_is_named(cmlapp):
    every = cmlapp("solve", "audiences", "--json").json
    assert every["segments"]["locals"] == cmlapp("solve", "audiences", "--segment", "locals", "--json").json
    assert every["expected_profit"] == pytest.approx(cmlapp("dp", "audiences", "--horizon", 1, "--json").json["value"])
    assert cmlapp("solve", "audiences", "--no-personalised", "--json").json["proven"]
    assert "give the --segment" in cmlapp("solve", "audiences", "--export", "display.csv").err
    assert "has no segments" in cmlapp("solve", "small", "--segment", "locals").err
    assert "a display of its own" in cmlapp("bound", "audiences", "--no-personalised", "--effort", 0).out


@pytest.mark.slow
def test_compare_says_what_personalising_is_worth(cmlapp, tmp_path):
    market = "audiences", "--horizon", 10
    each, one = (
        cmlapp("dp", *market, flag, "--json").json["value"] for flag in ("--personalised", "--no-personalised")
    )
    result = cmlapp("compare", *market, "--out", "out", "--json").json
    assert (result["personalising"]["value"], result["personalising"]["of"]) == pytest.approx((each - one, one))
    shown = pd.read_csv(tmp_path / "out" / "segments.csv")
    assert shown.loc[shown.groupby("segment").exposure.idxmax(), "product"].nunique() == 2
    assert not faults_of(tmp_path / "out" / "report.html")


@pytest.mark.slow
def test_two_queries_are_promised_what_they_earn(cmlapp, tmp_path):
    shop = shops.TwoQueriesInAColumn(0)
    shop.log().to_csv(tmp_path / "log.csv", index=False)
    result = cmlapp("fit", "log.csv", "--segment", "query", "--out", "shop.toml", "--json").json

    def display(advice):
        shown = np.full((1, shop.slots), -1)
        shown[0, np.subtract(advice["positions"], 1)] = [int(name[4:]) for name in advice["ranking"]]
        return shown

    assert result["advice"]["profit"]["value"] == pytest.approx(shop.earns(display(result["advice"]))[0], rel=0.05)
    for kind in range(2):
        advice = result["segments"][f"kind {kind}"]
        assert advice.keys() == result["advice"].keys() and advice["verdict"] == "act"
        assert advice["profit"]["value"] == pytest.approx(shop.earns_from(kind, display(advice)), rel=0.05)
    assert result["personalising"]["verdict"] == "act" and all(check["passed"] for check in result["checks"])
    solved = cmlapp("solve", "shop.toml", "--personalised", "--segment", "kind 0", "--json").json
    assert solved["range"][0] < solved["expected_profit"] < solved["range"][1]
    assert not faults_of(tmp_path / "shop-report.html")


def test_segments_that_do_not_differ_are_not_worth_personalising():
    advice = advise(fit_market(shops.FourNamesForOneTaste(0).log(), segment="query"))
    assert (advice.verdict, advice.personalising.verdict) == ("act", "none")


def test_a_small_segment_borrows_from_the_rest():
    shop = shops.FourNamesForOneTaste(1)
    log = shop.log().assign(query=lambda log: np.where(log.visit < 150, "small", log["query"]))

    def error(market):
        return np.std(np.log(market.segment("small").appeal / shop.appeal))

    assert (
        error(fit_market(log, segment="query").market)
        < 0.15
        < 0.4
        < error(fit_market(log, segment="query", shrink=False).market)
    )


@pytest.mark.slow
def test_appeals_conversions_and_demand_are_recovered_beside_an_influence(tmp_path):
    market = Market.load("audiences")
    market = market.replace(segments=[market.segments[0], {**market.segments[1], "outside_weight": 3}])
    for name, seed in (("log.csv", 0), ("later.csv", 1)):
        simulate("random", market, tmp_path / name, episodes=1500, seed=seed)
    fit, pooled = (
        fit_market(tmp_path / "log.csv", holdout=tmp_path / "later.csv", segment=segment)
        for segment in ("segment", None)
    )
    assert fit.holdout_log_likelihood_per_visit > pooled.holdout_log_likelihood_per_visit + 0.05
    assert fit.market.influence(5) == pytest.approx(market.influence(5), rel=0.15)
    for name in ("locals", "visitors"):
        ours, true = fit.market.segment(name), market.segment(name)
        assert ours.outside_weight == pytest.approx(true.outside_weight, rel=0.2)
        assert ours.appeal == pytest.approx(true.appeal, rel=0.35) and ours.conversion == pytest.approx(
            true.conversion, abs=0.08
        )


def test_a_product_that_a_segment_never_saw_is_only_to_be_tested():
    log = shops.TwoQueriesInAColumn(0).log()
    own = log["product"].str[4:].astype(int) % 2 == log["query"].str[-1].astype(int)
    advice = advise(fit_market(log[own.groupby(log.visit).transform("all")], segment="query"))
    assert advice.verdict != "act" and [check.name for check in advice.checks if not check.passed] == [
        "seen by each segment"
    ]


def test_segments_of_events_and_of_visits_with_none():
    events = pd.read_csv(INPUTS / "events.csv")
    page = np.array(["home", "search", None])[np.arange(len(events)) * 3 // len(events)]
    session = next(column for column in events if "session" in column)
    fit = fit_market(events.assign(page=pd.Series(page).groupby(events[session]).transform("first")), segment="Page")
    assert [table["name"] for table in fit.market.segments] == ["home", "search", "(blank)"]


@pytest.mark.parametrize(
    ("column", "error", "cause"),
    [
        ("device", InputError, "no column 'device'"),
        ("product", InputError, "in one visit"),
        ("visit", TooLargeError, "the limit is 100"),
    ],
)
def test_a_column_that_names_no_segments_is_refused(column, error, cause):
    with pytest.raises(error, match=cause):
        fit_market(INPUTS / "clean.csv", segment=column)
