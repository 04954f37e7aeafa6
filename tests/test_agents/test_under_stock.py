import itertools
import json

import numpy as np
import pandas as pd
import pytest

import brute_force
from brute_force import MARKETS, stocked_market
from cmlapp_agents import evaluate, make_agent, simulate
from cmlapp_agents.built_in import AGENT_NAMES, Options
from cmlapp_agents.built_in.planner import pricing_planner
from cmlapp_gym import Market, best_display, fit_market, random_market, random_shop, solve_dp, upper_bound


def test_greedy_earns_the_known_value():
    answer = json.loads((MARKETS / "answers.json").read_text())["scarce"]["greedy"]
    assert evaluate("greedy", "scarce").value == pytest.approx(answer, rel=1e-12)


@pytest.mark.parametrize("name", ["greedy", "balancing", "popularity", "quality", "static", "optimal"])
def test_exact_values_match_brute_force_and_monte_carlo(name):
    for seed in range(40):
        market = stocked_market(seed)
        agent = make_agent(name, market)
        expected, sampled = brute_force.total_value(market, agent.act), evaluate(agent, market, episodes=2000)
        assert evaluate(agent, market, exact=True).value == pytest.approx(expected, rel=1e-9, abs=1e-12), seed
        assert abs(sampled.value - expected) <= 4.5 * sampled.stderr + 0.01 * abs(expected) + 1e-9, seed


@pytest.mark.parametrize("name", sorted(set(AGENT_NAMES) - {"static", "mnl-ucb"}))
def test_nothing_sold_out_is_shown(name):
    for seed in range(25):
        market = stocked_market(seed, longest=9).replace(display="at-most")
        agent, rng = make_agent(name, market, effort=0.002 if name == "adp" else 0.05), np.random.default_rng(seed)
        counts = market.downloads + np.minimum(
            market.stock, rng.multinomial(market.horizon - 1, [1 / market.n_products] * market.n_products, 20)
        )
        rankings, left = (
            agent.act(counts, market.horizon - 1),
            np.pad(market.stock_left(counts), ((0, 0), (0, 1)), constant_values=1),
        )
        assert np.take_along_axis(left, rankings, axis=1).all(), seed


@pytest.mark.parametrize("name", ["fixed", "quality", "independent-ctr", "popularity", "random"])
def test_slots_that_must_be_filled_take_what_is_sold_out_last(name):
    market = Market.load("scarce", display="exactly", stock=2, horizon=9)
    agent = make_agent(name, market)
    assert sorted(agent.act([2, 0, 1, 2], 8)) == [1, 2]
    assert 1 in (ranking := agent.act([2, 0, 2, 2], 8)) and len(set(ranking) - {4}) == 2


def test_static_keeps_its_display():
    agent = make_agent("static", "scarce")
    assert agent.act([6, 10, 11, 11], 50).tolist() == best_display(Market.load("scarce")).ranking.tolist()


def test_balancing_scales_each_profit_by_what_is_left():
    market = Market.load("scarce", stock=[6, 10, np.inf, 11])
    for counts in np.random.default_rng(0).integers(0, 7, (50, 4)):
        scaled = market.replace(profit=market.profit * (1 - np.exp(counts / market.stock - 1)))
        ranking = make_agent("balancing", market).act(counts, 40)
        assert ranking[ranking < 4].tolist() == best_display(scaled, counts).ranking.tolist()


def holding_value(market, order):
    def policy(counts, _):
        empty = market.n_products
        first = [i for i in order if i == empty or counts[i] - market.downloads[i] < market.stock[i]]
        return first[: market.capacity]

    return brute_force.total_value(market, policy)


def test_fixed_is_the_best_order():
    for seed in range(60):
        market = stocked_market(seed, most_products=3)
        entries = [*range(market.n_products), *[market.n_products] * market.capacity * (market.display == "at-most")]
        best = max(holding_value(market, order) for order in set(itertools.permutations(entries)))
        assert evaluate("fixed", market).value == pytest.approx(best, rel=1e-9, abs=1e-12), seed


@pytest.mark.slow
@pytest.mark.parametrize("influence", ["none", "power:0.18,0.5"])
@pytest.mark.quick_cases(1)
def test_the_planner_prices_scarce_products_below_nothing(influence):
    market = Market.load("scarce", influence=influence, stock=[6, 3, 11, 2])
    optimum, greedy = solve_dp(market).value, evaluate("greedy", market).value
    solving, pricing = make_agent("planner", market), pricing_planner(market, Options())
    assert evaluate(solving, market).value == pytest.approx(optimum)
    assert evaluate(pricing, market).value > max(0.98 * optimum, greedy)
    for planner in (solving, pricing):
        assert planner.shadow_prices([0, 0, 0, 1], 5)[3] < -1 and planner.shadow_prices([0, 0, 0, 2], 5)[3] == 0
    beyond = [0, 0, 0, 2], 0  # more sales than customers
    assert solving.act(*beyond).tolist() == pricing.act(*beyond).tolist()


@pytest.mark.parametrize(
    "market", [random_market(12, 3, 100, seed=1, scarce=True), random_shop(40, 3, 40_000, seed=1, scarce=True)]
)
@pytest.mark.quick_cases(0)
def test_a_larger_market_and_a_shop_come_near_their_bounds(market):
    ours = evaluate(make_agent("planner", market, effort=0.2), market, episodes=400).value
    assert evaluate("greedy", market, episodes=400).value < ours
    assert 0.94 < ours / upper_bound(market, effort=0.1).value < 1


def test_a_log_holds_the_stock_and_the_fit_leaves_out_what_was_sold_out(tmp_path):
    market = Market(appeal=[0.5, 0.5], profit=1, stock=[3, np.inf], horizon=40)
    simulate("static", market, tmp_path / "log.csv", episodes=500)
    log = pd.read_csv(tmp_path / "log.csv")
    first = log[log["product"] == "p0"]
    assert (first.stock == 3 - first.downloads).all() and log[log["product"] == "p1"].stock.isna().all()
    fitted = fit_market(tmp_path / "log.csv").market
    assert fitted.stock.tolist() == [3, np.inf] and fitted.appeal[0] == pytest.approx(0.5, rel=0.15)
