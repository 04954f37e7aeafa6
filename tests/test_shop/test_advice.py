import numpy as np
import pandas as pd
import pytest

import brute_force
from brute_force import INPUTS, real_data
from cmlapp_agents import evaluate, make_agent, simulate
from cmlapp_agents.evaluation.ranges import plausible_range
from cmlapp_gym import Market, fit_market, random_market
from cmlapp_shop.advice.advice import advise


@pytest.mark.parametrize("influence", ["none", "power:0.1,0.5"])
@pytest.mark.quick_cases(0)
def test_the_forecasts_are_what_the_true_market_gives(influence, tmp_path):
    truth = random_market(6, 3, 200, seed=2, influence=influence, conversion=0.7, visibility=[0.6, 1, 0.3])
    simulate("random", truth, tmp_path / "log.csv", episodes=100)
    advice = advise(fit_market(tmp_path / "log.csv"))
    ranking = np.full(3, 6)
    ranking[np.argsort(truth.positions)[advice.display.positions - 1]] = advice.display.ranking
    ours, logged = (evaluate(agent, truth, episodes=300).value / 200 for agent in (lambda *_: ranking, "random"))
    for forecast, value in ((advice.profit, ours), (advice.logged, logged), (advice.gain, ours - logged)):
        assert forecast.low < forecast.value < forecast.high < forecast.low + 0.2 * ours
        assert value == pytest.approx(forecast.value, abs=forecast.high - forecast.low)


@pytest.mark.slow
def test_uncertainty_travels_from_the_fit_to_solve_and_compare(cmlapp, tmp_path):
    fit = cmlapp("fit", INPUTS / "seen-once.csv", "--out", "shop.toml", "--horizon", 40)
    assert "plans for 40 customers; --horizon changes that" in fit.out.splitlines()[-1]
    page = (tmp_path / "shop-report.html").read_text(encoding="utf-8")
    assert all(part in page for part in ("What to show", "by position", "by product", "Cautions", "little evidence"))

    market, solved = Market.load(tmp_path / "shop.toml"), cmlapp("solve", "shop.toml", "--json").json
    shown = [market.name.index(name) for name in solved["ranking"]]
    values = [brute_force.one_step(market.sample(seed), shown, market.downloads) for seed in range(6000)]
    assert solved["range"] == pytest.approx(np.quantile(values, [0.05, 0.95]), rel=0.04)
    assert solved["warnings"][0] == "These rest on little evidence: 'Fluke'."
    text = cmlapp("solve", "shop.toml").out
    assert "about 0.46 (90% range {:.2f} to {:.2f})".format(*solved["range"]) in text and "optimum" not in text

    compared = cmlapp("compare", "shop.toml", "--json").json
    assert compared["ranges"]["greedy"] == pytest.approx(40 * np.array(solved["range"]), rel=0.03)
    assert compared["finding"].startswith("The market is only estimated") and compared["warnings"] == solved["warnings"]
    assert "only if the market's estimates are right" in cmlapp("dp", "shop.toml").out


def test_only_the_warnings_that_bear_on_the_advice_are_repeated(cmlapp):
    written = cmlapp("fit", INPUTS / "duplicate-row.csv", "--out", "shop.toml", "--json").json["warnings"]
    repeated = cmlapp("solve", "shop.toml", "--json").json["warnings"]
    assert sum("exact repeats" in own or "Never picked: 'Whisk'" in own for own in written) == 2
    assert not any("exact repeats" in own or "Whisk" in own for own in repeated) and any(
        "every profit is 1" in own for own in repeated
    )


def test_names_stay_text_in_the_report(cmlapp, tmp_path):
    log = pd.read_csv(INPUTS / "seen-once.csv").replace("Fluke", "<script>$x$\x1b[31m")
    log.to_csv(tmp_path / "log.csv", index=False)
    assert "\x1b" not in cmlapp("fit", "log.csv", "--out", "shop.toml").out + cmlapp("solve", "shop.toml").out
    assert "<script>" not in (tmp_path / "shop-report.html").read_text(encoding="utf-8")


def test_the_hotel_keeps_its_rooms_on_offer(cmlapp):
    columns = ("visit=Booking_ID", "product=Room_Type", "chosen=Purchase", "profit=Price")
    advice = cmlapp(
        "fit", real_data("hotel.csv"), *(f"--column={own}" for own in columns), "--out", "h.toml", "--json"
    ).json["advice"]
    assert len(advice["ranking"]) == 10 and advice["logged"]["value"] == pytest.approx(388, rel=0.05)
    assert advice["gain"]["value"] == 0


@pytest.mark.slow
def test_a_range_covers_what_is_not_known_of_the_influence(cmlapp, tmp_path):
    fields = {"appeal": [0.01], "profit": 1, "downloads": 100, "influence": "power:0.05,0.5"}
    Market(**fields, influence_spread=0.3).save(tmp_path / "m.toml")
    weights = 0.01 + 0.5 * np.exp(0.3 * np.array([-1.645, 1.645]) - 0.045)
    assert cmlapp("solve", "m.toml", "--json").json["range"] == pytest.approx(weights / (1 + weights), rel=0.03)


@pytest.mark.slow
def test_the_spread_of_a_fitted_influence_is_its_error(tmp_path):
    truth = Market.load("small", horizon=40, influence="power:0.8,0.6")
    errors = []
    for seed in range(12):
        simulate("random", truth, tmp_path / f"{seed}.csv", episodes=150, seed=seed)
        fitted = fit_market(tmp_path / f"{seed}.csv").market
        errors.append(np.log(fitted.influence(14) / truth.influence(14)) / fitted.influence_spread)
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.6


def test_a_range_tells_no_agent_what_was_drawn():
    market = Market(appeal=[1] * 8, profit=1, capacity=1, profit_spread=0.5)
    ends = 0.5 * np.exp(0.5 * np.array([-1.645, 1.645]) - 0.125)
    for name in ("greedy", "planner"):
        assert plausible_range(make_agent(name, market)) == pytest.approx(ends, rel=0.06)

    # Under the stated influence greedy just prefers the product with no sales, on which a stronger one does not act.
    fields = {"appeal": [1, 0], "profit": 1, "downloads": [0, 99], "influence": "linear:0.01", "capacity": 1}
    assert plausible_range(make_agent("greedy", Market(**fields, influence_spread=1))) == pytest.approx((0.5, 0.5))
