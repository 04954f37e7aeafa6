import math
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize
from scipy.optimize import approx_fprime
from xlogit import MultinomialLogit

from cmlapp_agents import evaluate, make_agent, simulate
from cmlapp_gym import InputError, InputWarning, fit_market, random_market
from cmlapp_shop.fitting import posterior
from cmlapp_shop.fitting.estimation import layout_of
from cmlapp_shop.fitting.likelihood import Likelihood
from cmlapp_shop.logs.log import read_log
from cmlapp_shop.logs.rows import LogOptions

TRUTH = random_market(6, 3, 60, seed=5, influence="power:0.4,0.7", conversion=[0.9, 0.5, 1, 0.7, 0.8, 0.6])
TINY = "visit,product,position,chosen\na,x,1,1\na,y,2,0\nb,y,1,0\nb,x,2,0\nc,y,1,1\nc,x,2,0\n"


def logged(tmp_path, market=TRUTH, agent="random", episodes=100, seed=0):
    simulate(agent, market, tmp_path / "log.parquet", episodes=episodes, seed=seed, overwrite=True)
    return pd.read_parquet(tmp_path / "log.parquet")


def plain_log_likelihood(market, frame):
    total = 0.0
    for _, rows in frame.groupby("visit"):
        appeal = market.appeal[[market.name.index(name) for name in rows["product"]]]
        influence = market.influence.strength * rows["downloads"].to_numpy() ** market.influence.exponent
        weights = market.visibility[rows["position"] - 1] * (appeal + influence)
        picked = weights[rows["chosen"] == 1].sum() or market.outside_weight
        total += math.log(picked / (market.outside_weight + weights.sum()))
    return total / frame["visit"].nunique()


@pytest.mark.slow
def test_errors_are_covered_at_about_the_nominal_rate(tmp_path):
    scores = []
    for seed in range(25):
        fit = fit_market(logged(tmp_path, episodes=250, seed=seed))
        market, errors = fit.market, fit.stderr
        scores += [
            *((market.appeal - TRUTH.appeal) / errors["appeal"]),
            *((market.visibility - TRUTH.visibility)[1:] / errors["visibility"][1:]),
            *((market.conversion - TRUTH.conversion)[[0, 1]] / errors["conversion"][[0, 1]]),
            (market.influence.strength - 0.4) / errors["strength"],
            (market.influence.exponent - 0.7) / errors["exponent"],
        ]
    assert 0.58 < np.mean(np.abs(scores) < 1) < 0.78
    assert 0.9 < np.mean(np.abs(scores) < 1.96) < 0.99


@pytest.mark.slow
def test_scores_models_and_the_policy_of_a_fit(tmp_path):
    log, holdout = logged(tmp_path, episodes=60), logged(tmp_path, episodes=10, seed=1)
    fit = fit_market(log, holdout=holdout)
    assert fit.warnings == ()
    assert fit.log_likelihood_per_visit == pytest.approx(plain_log_likelihood(fit.market, log), rel=1e-10)
    assert fit.holdout_log_likelihood_per_visit == pytest.approx(plain_log_likelihood(fit.market, holdout), rel=1e-10)
    assert fit.log_likelihood_per_visit > plain_log_likelihood(TRUTH, log)
    own = {name: both[0] for name, both in fit.models.items()}
    assert own["full"] > max(own["no influence"], own["no position"]) > own["appeal only"]
    assert fit.market.profit.tolist() == TRUTH.profit.tolist()
    assert (fit.market.name, fit.market.horizon, fit.market.downloads.sum()) == (TRUTH.name, 60, 0)
    played = evaluate(make_agent("greedy", fit.market), TRUTH, episodes=2000).value
    assert played > 0.97 * evaluate("greedy", TRUTH, episodes=2000).value


def test_the_gradient_matches_finite_differences(tmp_path):
    log = read_log(logged(tmp_path, episodes=5), LogOptions())
    likelihood = Likelihood(log, layout_of(log))
    point = np.append(np.random.default_rng(0).normal(size=9), [0.6, 0.8])
    numeric = approx_fprime(point, lambda parameters: likelihood(parameters)[0], 1e-7)
    assert likelihood(point)[1] == pytest.approx(numeric, abs=1e-3)


def test_a_closed_form():
    """One product, picked in 300 of 1,000 visits, has the appeal 3/7 and a binomial error."""
    frame = {"visit": range(1000), "product": "x", "position": 1, "chosen": np.arange(1000) < 300, "downloads": 0}
    fit = fit_market(pd.DataFrame(frame), shrink=False)
    assert fit_market(pd.DataFrame(frame)).market.appeal[0] == pytest.approx(3 / 7, rel=1e-3)
    assert fit.market.appeal[0] == pytest.approx(3 / 7, rel=1e-5)
    assert fit.stderr["appeal"][0] == pytest.approx(3 / 7 / math.sqrt(1000 * 0.3 * 0.7), rel=1e-3)


def test_every_form_of_a_log_gives_the_same_market(tmp_path):
    log = logged(tmp_path, episodes=8)
    expected = fit_market(log).market
    words = log.assign(chosen=log["chosen"].map({0: "No", 1: "Yes"}), converted=log["converted"] == 1)
    words.to_csv(tmp_path / "german.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    words.rename(columns=str.title).to_excel(tmp_path / "log.xlsx", startrow=2, index=False)
    log.to_csv(tmp_path / "log.tsv", sep="\t")
    restarting = log.assign(visit=(log["visit"] - 1) % 60).sort_values(["visit", "position"], kind="stable")
    blanks = log.assign(
        profit=log["profit"].where(log["converted"] == 1), converted=log["converted"].where(log["chosen"] == 1)
    )
    files = [tmp_path / name for name in ("german.csv", "log.xlsx", "log.tsv")]
    for form in (*files, pl.read_parquet(tmp_path / "log.parquet"), restarting.drop(columns="downloads"), blanks):
        market = fit_market(form).market
        for field in ("appeal", "visibility", "conversion", "profit", "downloads"):
            assert getattr(market, field) == pytest.approx(getattr(expected, field), rel=1e-3)


def test_one_world_starts_from_its_last_counts(tmp_path):
    log = logged(tmp_path, TRUTH.replace(downloads=7), episodes=1)
    sales = log.groupby("product")["converted"].sum().to_numpy()
    assert fit_market(log).market.downloads.tolist() == (sales + 7).tolist()
    assert fit_market(log.drop(columns=["downloads", "world"])).market.downloads.tolist() == sales.tolist()


def test_profits_come_from_a_catalogue_or_are_one(tmp_path):
    log = logged(tmp_path, episodes=5).drop(columns="profit")
    catalogue = pd.DataFrame({"SKU": TRUTH.name[::-1], "Margin": range(6)})
    columns = {"name": "SKU", "profit": "Margin"}
    assert fit_market(log, catalogue=catalogue, columns=columns).market.profit.tolist() == [5, 4, 3, 2, 1, 0]
    with pytest.raises(InputError, match="no profit for 'p5'"):
        fit_market(log, catalogue=catalogue[1:], columns=columns)
    fit = fit_market(log)
    assert set(fit.market.profit) == {1}
    assert "every profit is 1" in fit.warnings[0]


def test_forced_choice(tmp_path):
    fit = fit_market(logged(tmp_path, TRUTH.replace(outside_weight=0), episodes=500))
    assert (fit.market.outside_weight, fit.market.display) == (0, "exactly")
    assert "forced-choice" in fit.warnings[0]
    scale = TRUTH.appeal[fit.market.appeal == 1]
    assert (np.abs(fit.market.appeal - TRUTH.appeal / scale) <= 4 * fit.stderr["appeal"]).all()


@pytest.mark.parametrize(
    ("fields", "agent", "warning"),
    [
        ({"appeal": [1, 1, 0, 1, 1, 1]}, "random", "Never picked: 'p2'"),
        ({"visibility": [1, 0.5, 0]}, "random", "Never picked from: position 3"),
        ({"visibility": [1, 0.1, 0.5], "capacity": 2}, "random", "skips some screen positions"),
        ({"conversion": 0}, "random", "influence cannot be estimated"),
        ({"influence": "none"}, "random", "strength"),
        ({"influence": "table:0,4"}, "random", "exponent is at its limit"),
        ({}, "static", "Never moved"),
        ({}, "popularity", "confounded"),
    ],
)
def test_warns_where_the_data_is_too_thin_and_stays_finite(fields, agent, warning, tmp_path):
    fit = fit_market(logged(tmp_path, TRUTH.replace(**fields), agent))
    assert any(warning in text for text in fit.warnings), fit.warnings
    assert all(np.isfinite(errors).all() for errors in fit.stderr.values() if errors is not None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("visit,slot 1,slot 2,choice\n1,x,y,x\n", "one row for each product shown, not a column for each"),
        ("session,session id,product,chosen\n1,1,x,1\n", "'session' and 'session id' could each be the visit"),
        ("product,impressions,clicks\nx,3,4\n", "row 2, column 'clicks' is more than the impressions"),
        (TINY.replace("a,x,1,1", "a,x,-1,1"), "row 2, column 'position' is -1"),
        (TINY.replace("a,x,1,1", "a,x,1,maybe"), "row 2, column 'chosen' is 'maybe'"),
        (TINY.replace(",1\n", ",0\n"), "no pick at all"),
    ],
)
def test_bad_logs_are_refused(content, message, tmp_path):
    (tmp_path / "log.csv").write_text(content)
    with pytest.raises(InputError, match=re.escape(message)):
        fit_market(tmp_path / "log.csv")


def test_names_that_look_alike_get_a_warning(tmp_path):
    (tmp_path / "log.csv").write_text(TINY.replace("c,x", "c,X"))
    with pytest.warns(InputWarning, match="'X' and 'x' look alike"):
        fit_market(tmp_path / "log.csv")


def test_a_search_that_breaks_down_is_not_called_converged(tmp_path, monkeypatch):
    monkeypatch.setattr(optimize, "minimize", lambda _, start, **__: optimize.OptimizeResult(x=start, status=2))
    assert any("before it converged" in warning for warning in fit_market(logged(tmp_path)).warnings)


def test_plain_maximum_likelihood_agrees_with_xlogit(tmp_path):
    truth = TRUTH.replace(influence="none", conversion=1)
    log = logged(tmp_path, truth, episodes=40)
    position = log.pivot(index="visit", columns="product", values="position").to_numpy()
    picked = log.pivot(index="visit", columns="product", values="chosen").fillna(0).to_numpy()
    visits, position = len(picked), np.column_stack([position, np.zeros(len(picked))])  # the last is picking nothing
    design = np.hstack([np.tile(np.eye(7, 6), (visits, 1)), position.reshape(-1, 1) == [2, 3]])
    peer = MultinomialLogit()
    peer.fit(
        design,
        np.column_stack([picked, 1 - picked.sum(axis=1)]).ravel(),
        list("abcdefgh"),
        np.tile(range(7), visits),
        np.arange(visits).repeat(7),
        avail=1 * ~np.isnan(position.ravel()),
        verbose=0,
    )
    fit = fit_market(log, shrink=False)
    ours = np.append(fit.market.appeal, fit.market.visibility[1:])
    assert np.log(ours) == pytest.approx(peer.coeff_, abs=2e-3)
    assert np.append(fit.stderr["appeal"], fit.stderr["visibility"][1:]) / ours == pytest.approx(peer.stderr, rel=0.06)
    assert fit.log_likelihood_per_visit * visits == pytest.approx(peer.loglikelihood, rel=1e-6)


def test_thin_evidence_is_shrunk_and_the_rest_stays():
    """Each product is shown alone. Those that are seen five times would look far apart by luck."""
    product, errors = np.arange(160).repeat(np.repeat([2000, 5], [40, 120])), []
    for rng in map(np.random.default_rng, range(4)):
        appeal, rate = rng.lognormal(-1.5, 0.5, 160), rng.beta(6, 6, 160)
        chosen = rng.random(len(product)) < (appeal / (1 + appeal))[product]
        columns = {
            "product": product,
            "chosen": chosen,
            "converted": chosen & (rng.random(len(product)) < rate[product]),
        }
        log = pd.DataFrame({"visit": range(len(product)), **columns, "downloads": 0})
        plain, shrunk = (fit_market(log, shrink=shrink).market for shrink in (False, True))
        assert (np.abs(np.log(shrunk.appeal / plain.appeal)) < plain.appeal_spread)[:40].all()
        for field, truth in (("appeal", appeal), ("conversion", rate)):
            ours, theirs = (np.abs(getattr(market, field) - truth)[40:].mean() for market in (shrunk, plain))
            assert ours < 0.6 * theirs
        errors += list((np.log(appeal / shrunk.appeal) / shrunk.appeal_spread + shrunk.appeal_spread / 2)[40:])
    assert 0.8 < np.mean(np.abs(errors) < 1.645) < 0.98


def test_many_products_are_fitted_without_their_joint_covariance(tmp_path, monkeypatch):
    log = logged(tmp_path, random_market(60, 3, 4000, influence="none", outside_weight=9), episodes=1)
    joint = fit_market(log)
    monkeypatch.setattr(posterior, "_MOST_JOINT", 10)
    assert fit_market(log).stderr["appeal"] == pytest.approx(joint.stderr["appeal"], rel=0.15)


@pytest.mark.parametrize("slots", [1, 3])
@pytest.mark.parametrize(("influence", "horizon", "episodes"), [("none", 600, 1), ("power:0.4,0.7", 60, 40)])
def test_influence_is_told_from_a_rise_in_demand(slots, influence, horizon, episodes, tmp_path):
    """In each later part of the log, fewer leave. Without influence the parts are one world, whose counts only grow."""
    truth, parts = random_market(6, slots, horizon, seed=5, influence=influence), []
    for part, weight in enumerate((8, 4, 2, 1)):
        log = logged(tmp_path, truth.replace(outside_weight=weight), episodes=episodes, seed=part)
        parts.append(log.assign(visit=log["visit"] + 10_000 * part, world=log["world"] + 100 * part, time=part))
    fit = fit_market(pd.concat(parts).drop(columns=[] if truth.influenced else ["world", "downloads"]))
    assert fit.market.influenced == truth.influenced and any("demand changes" in own for own in fit.warnings)
    if truth.influenced:  # as in the last part
        assert fit.market.appeal.sum() == pytest.approx(truth.appeal.sum(), rel=0.35)


def test_the_share_who_picked_restores_what_a_log_of_buyers_lacks(tmp_path):
    truth = TRUTH.replace(influence="none", conversion=1, outside_weight=3)
    log = logged(tmp_path, truth, episodes=200)
    bought = log.groupby("visit")["chosen"].transform("any")
    fit = fit_market(log[bought], share_who_picked=bought.mean())
    appeal = fit.market.appeal / fit.market.outside_weight
    assert fit.market.display == "at-most" and appeal.sum() == pytest.approx(truth.appeal.sum() / 3, rel=0.05)
    assert (np.abs(np.log(3 * appeal / truth.appeal)) < 3 / np.sqrt(log.groupby("product")["chosen"].sum())).all()
    with pytest.raises(InputError, match="has visits without a pick"):
        fit_market(log, share_who_picked=0.5)


def test_unseen_products_rest_on_the_prior(tmp_path):
    log, catalogue = logged(tmp_path), pd.DataFrame({"name": [*TRUTH.name, "new"], "profit": 2})
    assert "--include-unseen" in " ".join(fit_market(log, catalogue=catalogue).warnings)
    market = fit_market(log, catalogue=catalogue, include_unseen=True).market
    assert market.name[-1] == "new" and market.appeal.min() < market.appeal[-1] < market.appeal.max()
    assert market.appeal_spread.argmax() == market.conversion_trials.argmin() == 6
