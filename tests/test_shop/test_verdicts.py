"""Advice in shops that are not our model. They are simulated by code that shares nothing with the product."""

import numpy as np
import pandas as pd
import pytest

import shops
from brute_force import INPUTS
from cmlapp_gym import InputError, Market, fit_market
from cmlapp_shop.advice.advice import advise
from cmlapp_shop.fitting.posterior import chance_alike


def advised(kind, seed=0, **options):
    """The shop, its fit and advice, what that truly earns, and the failed checks' details by name."""
    fit = fit_market((shop := kind(seed)).log(), **options)
    advice, display = advise(fit), np.full((1, shop.slots), -1)
    display[0, advice.display.positions - 1] = [int(fit.market.name[i][4:]) for i in advice.display.ranking]
    return shop, fit, advice, shop.earns(display)[0], failed(advice.checks)


def failed(checks):
    return {check.name: check.detail for check in checks if not check.passed}


@pytest.mark.parametrize("kind", [kind for kind in shops.SHOPS if kind.sound])
@pytest.mark.quick_cases(0)
def test_a_sound_log_is_to_be_acted_on(kind):
    shop, _, advice, earned, found = advised(kind)
    assert (advice.verdict, found) == ("act", {})
    assert earned - shop.usually_earns() == pytest.approx(advice.gain.value, abs=advice.gain.high - advice.gain.low)


@pytest.mark.parametrize(
    "kind", [shops.Fading, shops.SuddenFall, shops.RisingSeason, shops.Sale, shops.FadingConversion]
)
@pytest.mark.quick_cases(0)
def test_after_a_drift_the_advice_is_for_the_present(kind):
    shop, fit, advice, earned, found = advised(kind, 2)
    assert earned > 0.9 * shop.earns_at_best() and earned == pytest.approx(advice.profit.value, rel=0.15)
    assert f"'item{shop.best_earners[getattr(shop, 'changing', slice(2))][0]}'" in found["steady over time"]
    assert advice.verdict == "act" and not fit.market.influenced


def test_plain_maximum_likelihood_does_not_follow_a_drift_and_says_so():
    _, _, advice, _, found = advised(shops.Fading, 2, shrink=False)
    assert advice.verdict == "test" and "--no-shrink" in found["steady over time"]


@pytest.mark.parametrize(
    ("kind", "check", "named"),
    [
        (shops.Colours, "substitutes", "'item0', 'item1', 'item2', 'item3' take"),
        (shops.TwoQueries, "one audience", "different visitors"),
        (shops.TwoQueriesInAColumn, "unused columns", "'query'"),
        (shops.Badges, "unused columns", "'badge'"),
        (shops.LostImpressions, "tracking", "Position 3, 4 is always picked"),
        (shops.HalfTheImpressionsLost, "tracking", "Position 3 is missing"),
        (shops.NeverShuffled, "positions", "'item0'"),
        (shops.BuyersOnly, "visits without a pick", "--share-who-picked"),
    ],
)
@pytest.mark.quick_cases(0, 3, 4)
def test_a_doubt_is_named_and_asks_for_a_test(kind, check, named):
    _, fit, advice, _, found = advised(kind, 1)
    assert advice.verdict == "test" and named in found[check]
    assert any(named in warning for warning in fit.warnings)


def test_a_failure_that_leaves_the_gain_alone_does_not_stop_the_advice():
    _, _, advice, earned, found = advised(shops.Regulars)
    assert "hardly changes this advice" in found["unused columns"] and advice.verdict == "act"
    assert earned == pytest.approx(advice.profit.value, rel=0.1)


@pytest.mark.parametrize(
    ("kind", "seed", "named", "harm"),
    [
        (shops.MatchingSet, 0, "'item0', 'item1', 'item2' sell better beside each other", "Another display could gain"),
        (shops.LossLeader, 1, "The other products sell better beside 'item6'", "of the gain"),
        (shops.Accessories, 0, "'item7' sells better beside 'item2'", "of the gain"),
    ],
)
@pytest.mark.quick_cases(0)
def test_advice_that_misses_a_lift_is_not_to_be_acted_on(kind, seed, named, harm):
    shop, _, advice, earned, found = advised(kind, seed)
    assert earned < shop.earns_at_best() / 2
    assert advice.verdict == "test" and named in found["substitutes"] and harm in found["substitutes"]


def test_a_lift_that_the_advice_already_uses_does_not_stop_it():
    shop, _, advice, earned, found = advised(shops.MatchingSet, 3)
    assert earned > 0.95 * shop.earns_at_best()
    assert advice.verdict == "act" and "hardly changes this advice" in found["substitutes"]


def test_a_column_that_follows_from_the_picks_explains_nothing():
    log = shops.Shop(0).log()
    log = log.assign(
        revenue=log.chosen * log.profit, basket=log.groupby("visit").chosen.transform("max"), tags=[[]] * len(log)
    )
    assert not failed(advise(fit_market(log)).checks)


def test_the_chance_of_scrolling_to_a_row_is_in_its_visibility():
    shop, fit, advice, earned, found = advised(shops.Scrolling)
    assert fit.market.visibility == pytest.approx(shop.visibility * np.repeat([1, 0.35, 0.35**2], 4), rel=0.25)
    assert (advice.profit.value, advice.logged.value) == pytest.approx((earned, shop.usually_earns()), rel=0.05)
    assert advice.verdict == "act" and "35% reach position 5" in found["scrolling"]
    assert fit_market(shop.log(), scrolling=False).market.visibility[8] == pytest.approx(1, rel=0.25)
    longer_later = shop.log().assign(size=lambda log: log.groupby("visit").position.transform("max"))
    assert fit_market(longer_later.sort_values("size", kind="stable").drop(columns="size")).evidence.reach is None


@pytest.mark.slow
@pytest.mark.parametrize("kind", [shops.Identical, shops.IdenticalWithSales])
@pytest.mark.quick_cases(0)
def test_luck_among_like_products_is_no_gain(kind):
    results = [advised(kind, seed)[2] for seed in range(6)]
    assert not any(advice.gain.low > 0 or advice.verdict == "act" for advice in results)


def test_the_chance_of_being_alike_is_calibrated():
    """Of logs drawn from the prior, those given about a chance p are alike in about that share."""
    rng, exposure = np.random.default_rng(0), np.full(10, 8.0)
    alike = rng.random(3000) < 1 / 3
    shapes = np.where(alike, 1e9, rng.choice(np.geomspace(0.15, 2, 12), 3000) ** -2)
    chances = np.array([chance_alike(rng.poisson(exposure * rng.gamma(k, 1 / k, 10)), exposure) for k in shapes])
    for band in (chances < 0.1, (chances > 0.1) & (chances < 0.5), chances > 0.5):
        assert alike[band].mean() == pytest.approx(chances[band].mean(), abs=0.05)


class StronglyInfluenced(shops.Influenced):
    products, slots, visits, strength, exponent = 8, 3, 3000, 0.015, 0.7


@pytest.mark.slow
def test_an_influence_that_cannot_be_told_from_a_trend_is_in_the_interval():
    results = [advised(StronglyInfluenced, seed) for seed in range(6)]
    missed = [(fit, advice, earned) for _, fit, advice, earned, _ in results if not fit.market.influenced]
    assert missed and all("intervals cover both" in " ".join(fit.warnings) for fit, _, _ in missed)
    assert all(advice.profit.low < earned < 1.05 * advice.profit.high for _, advice, earned in missed)


@pytest.mark.parametrize("runs", [1, 3, 12, 32])
def test_rows_that_are_sorted_show_no_influence(runs):
    """As in a survey, sorted by something that goes with the choice: once, or within each of its sites."""
    rng, visits = np.random.default_rng(0), 4000
    distance = np.sort(rng.normal(size=(runs, visits // runs))).ravel()
    choice = (np.outer(distance, [-1.5, 0, 1.5]) + rng.gumbel(size=(len(distance), 3))).argmax(axis=1)
    visit, product = np.indices((len(distance), 3)).reshape(2, -1)
    log = pd.DataFrame({"visit": visit, "product": product, "chosen": product == choice[visit]})
    assert not any(fit_market(log, shrink=shrink).market.influenced for shrink in (True, False))


def fitted(cmlapp, name):
    result = cmlapp(
        "fit", INPUTS / name, "--catalogue", INPUTS / "prices.csv", "--out", "s.toml", "--overwrite", "--json"
    )
    return result.json["advice"], " ".join(check["detail"] for check in result.json["checks"] if not check["passed"])


@pytest.mark.slow
def test_broken_tracking(cmlapp):
    advice, said = fitted(cmlapp, "lost-impressions.csv")
    assert (advice["positions"], advice["verdict"]) == ([1, 2], "test") and "Position 3 is always picked" in said
    assert advice["logged"]["value"] == pytest.approx(1.89, rel=0.03)  # as in the whole log

    advice, said = fitted(cmlapp, "clicks-on-variants.csv")
    assert "'Teapot-blue' is picked but never shown" in said and "'Teapot' is shown but never picked" in said
    assert advice["verdict"] == "none"

    advice, said = fitted(cmlapp, "bots.csv")
    assert "set aside (25)" in said and advice["profit"]["value"] == pytest.approx(3.2, rel=0.05)
    with pytest.raises(InputError, match="codes and not picks"):
        fit_market(INPUTS / "choice-codes.csv")


@pytest.mark.parametrize("shift", [0, -2, np.nan])
def test_clicks_are_joined_to_their_impressions(shift):
    log = pd.read_csv(INPUTS / "clicks-off-by-one.csv")
    fit = fit_market(log.assign(position=log.position.where(log.chosen == 0, log.position + shift) + 1))
    clean = fit_market(pd.read_csv(INPUTS / "shop.csv").drop(columns="converted")).market
    assert [*fit.market.appeal, *fit.market.visibility] == pytest.approx([*clean.appeal, *clean.visibility])
    assert "product's impression (250)" in " ".join(fit.warnings)


@pytest.mark.slow
def test_the_verdict_leads_and_travels(cmlapp, tmp_path):
    log = INPUTS / "lost-impressions.csv"
    out = cmlapp("fit", log, "--catalogue", INPUTS / "prices.csv", "--out", "s.toml", "--horizon", 9).out
    assert out.startswith("Test this advice first") and "visits in each arm" in out
    page = (tmp_path / "s-report.html").read_text(encoding="utf-8")
    order = ["Test this advice first", "Usual in the log", "<h2>Checks", "<h2>Picks over time", "<h2>The next step"]
    assert sorted(order, key=page.index) == order and "ownloads" not in page
    assert Market.load("s.toml").verdict == "test" and (tmp_path / "s.toml").read_text().startswith("format = 3")
    for command in ("solve", "compare"):
        assert cmlapp(command, "s.toml", "--json").json["verdict"] == "test"
        assert "verdict on its advice was test" in (out := cmlapp(command, "s.toml").out) and "always picked" in out


@pytest.mark.parametrize("seed", range(1000, 1004))
@pytest.mark.quick_cases(0)
def test_a_weekly_rhythm_is_taken_at_its_mean_with_some_doubt(seed):
    explanation = fit_market(shops.WeeklyRhythm(seed).log()).evidence.explanation
    assert not explanation.estimate.layout.periods
    assert explanation.demand.variance == pytest.approx(np.log(2) ** 2 * 10 / 49, rel=0.5)
