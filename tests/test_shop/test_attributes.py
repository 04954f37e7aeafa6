"""Columns that act on appeal."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from brute_force import real_data
from cmlapp_gym import InputError, InputWarning, fit_market

APPEAL = {"a": 0.2, "b": 0.5, "c": 0.3, "d": 0.1, "e": 0.4}
PRICE = {"a": 10.0, "b": 4.0, "c": 8.0, "d": 20.0, "e": 6.0}


def shop(elasticity=-2.0, badge=0.5, visits=6000, seed=0):
    rng, names = np.random.default_rng(seed), np.array(list(APPEAL))
    shown = rng.random((visits, 5)).argsort()[:, :3]
    change, badges = rng.choice([0.7, 1, 1.2], shown.shape), rng.random(shown.shape) < 0.3
    weights = np.array(list(APPEAL.values()))[shown] * change**elasticity * np.exp(badge * badges) * [1, 0.7, 0.5]
    pick = (np.log(np.column_stack([weights, np.ones(visits)])) + rng.gumbel(size=(visits, 4))).argmax(axis=1)
    columns = {
        "visit": np.arange(visits).repeat(3),
        "product": names[shown],
        "position": np.tile([1, 2, 3], visits),
        "chosen": pick[:, None] == np.arange(3),
        "price": np.array(list(PRICE.values()))[shown] * change,
        "badge": np.where(badges, "yes", "no"),
    }
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})


def catalogue(factor=1.0):
    return pd.DataFrame({"name": PRICE.keys(), "price": factor * np.array(list(PRICE.values())), "cost": 1, "badge": 0})


def said(fit):
    return " ".join(fit.warnings)


def test_effects_and_errors_are_those_of_a_plain_conditional_logit():
    log = shop(visits=2000)
    dummies = [pd.get_dummies(log["product"]), pd.get_dummies(log.position, drop_first=True)]
    design = np.column_stack([np.log(log.price), log.badge == "yes", *dummies]).astype(float).reshape(2000, 3, -1)
    chosen = log.chosen.to_numpy().reshape(2000, 3)

    def loss(slopes):
        return np.log1p(np.exp(design @ slopes).sum(axis=1)).sum() - (design @ slopes)[chosen].sum()

    best = minimize(loss, np.zeros(9), method="BFGS")
    chance = (weights := np.exp(design @ best.x)) / (1 + weights.sum(axis=1, keepdims=True))
    means = np.einsum("vs,vsk->vk", chance, design)
    information = np.einsum("vs,vsk,vsl->kl", chance, design, design) - means.T @ means
    fit = fit_market(log, attributes=["log:price", "badge"], shrink=False)
    assert list(fit.effects.values()) == pytest.approx(best.x[:2], abs=2e-3)
    assert list(fit.stderr["effects"].values()) == pytest.approx(np.diag(np.linalg.inv(information))[:2] ** 0.5, 0.01)
    assert fit.log_likelihood_per_visit * 2000 == pytest.approx(-best.fun, abs=1e-3)


@pytest.mark.parametrize("factor", [1, 0.8])
def test_the_market_is_at_the_catalogues_values(factor):
    fit = fit_market(shop(), catalogue=catalogue(factor), attributes=["badge"])
    assert fit.effects == pytest.approx({"badge": 0.5, "log:price": -2}, abs=0.15)
    assert fit.market.appeal == pytest.approx(np.array(list(APPEAL.values())) / factor**2, rel=0.15)


def test_without_a_catalogue_it_is_at_the_logs_last_values():
    log = shop(badge=0).drop(columns="badge")
    last = log.groupby("product").price.last()
    fit = fit_market(log)
    assert fit.market.appeal == pytest.approx([APPEAL[n] * (last[n] / PRICE[n]) ** -2 for n in APPEAL], rel=0.15)
    assert "the log's last prices" in said(fit)


def test_a_logged_profit_is_moved_to_the_present_price():
    log = shop().eval("profit = price - 2")
    assert fit_market(log).market.profit == pytest.approx(log.groupby("product").price.last() - 2)


def test_a_catalogue_in_cents_is_not_taken_for_a_rise():
    with pytest.warns(InputWarning, match="other units"):
        fit = fit_market(shop(), catalogue=catalogue(100))
    assert fit.market.appeal == pytest.approx(fit_market(shop()).market.appeal, rel=0.02)


@pytest.mark.parametrize("attributes", [[], ["price"]])
def test_a_price_by_which_dearer_sells_better_is_left_out(attributes):
    fit = fit_market(shop(elasticity=1), attributes=attributes)
    assert fit.effects == {} and "Dearer seems to sell better" in said(fit)


def test_a_price_that_is_logged_only_with_a_pick_is_not_used():
    log = shop()
    assert fit_market(log.assign(price=log.price.where(log.chosen))).effects == {}


def test_a_holdout_is_scored_with_its_own_values():
    log, later = shop(), shop(seed=1)
    blind = fit_market(log.drop(columns="price"), holdout=later).holdout_log_likelihood_per_visit
    fit = fit_market(log, holdout=later)
    assert fit.holdout_log_likelihood_per_visit == pytest.approx(fit.log_likelihood_per_visit, abs=0.02)
    assert fit.holdout_log_likelihood_per_visit > blind + 0.02


def test_an_attribute_that_never_varies_informs_the_products_never_shown():
    rng, organic = np.random.default_rng(0), np.arange(42) % 2
    appeal, shown = 0.1 * np.exp(organic + rng.normal(0, 0.1, 42)), rng.integers(40, size=20_000)
    log = pd.DataFrame({"visit": range(20_000), "product": shown})
    log["chosen"] = rng.random(20_000) < appeal[shown] / (1 + appeal[shown])
    listed = pd.DataFrame({"name": range(42), "profit": 1, "organic": organic})
    fit = fit_market(log, catalogue=listed, attributes=["organic"], include_unseen=True)
    assert fit.market.appeal[40:] == pytest.approx([0.1, 0.1 * np.e], rel=0.15)
    assert fit.effects["organic"] == pytest.approx(1, abs=3 * fit.stderr["effects"]["organic"])
    assert "never varies" in said(fit_market(log, catalogue=listed, attributes=["organic"], shrink=False))


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        (["colour"], "no column 'colour'"),
        (["product"], "must be a number"),
        (["log:badge"], "no logarithm"),
        (3, "list"),
    ],
)
def test_an_attribute_that_cannot_be_used_is_refused(attributes, message):
    with pytest.raises(InputError, match=message):
        fit_market(shop(visits=100), attributes=attributes)


def test_yogurt_gives_the_fit_that_logitr_publishes():
    fit = fit_market(real_data("yogurt.csv"), attributes=["price", "feat"], shrink=False)
    assert fit.log_likelihood_per_visit * fit.visits == pytest.approx(-2656.8879, abs=5e-4)
    assert fit.effects == pytest.approx({"price": -0.366584, "feat": 0.491434}, abs=5e-5)
    assert fit.stderr["effects"] == pytest.approx({"price": 0.024366, "feat": 0.120063}, rel=1e-3)  # xlogit's


def test_where_each_visit_is_quoted_its_own_prices_the_market_is_at_their_mean():
    log = shop(elasticity=0)
    log["price"] = log["product"].map(PRICE) * np.where(log.groupby("visit").chosen.transform("any"), 0.8, 1.2)
    fit = fit_market(log, columns={"profit": "price"})
    assert fit.market.profit == pytest.approx(list(PRICE.values()), rel=0.1) and "mean prices" in said(fit)
