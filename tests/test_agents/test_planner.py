import numpy as np
import pytest

from brute_force import MARKETS, awkward_market
from cmlapp_agents import evaluate, make_agent
from cmlapp_agents.built_in.fixed import held_value
from cmlapp_gym import Market, TooLargeError, best_display, random_market, random_shop, solve_dp, upper_bound
from cmlapp_gym.solvers.held.mean_path import held_shadow_prices


@pytest.mark.parametrize("name", ["tiny", "tiny-stop", "trial-offer", "sleeper-linear", "sleeper-sqrt"])
@pytest.mark.quick_cases(0, 1)
def test_comes_close_to_the_optimum(name):
    market = Market.load(MARKETS / f"{name}.toml")
    assert 0.99 < evaluate("planner", market, exact=True).value / solve_dp(market).value <= 1 + 1e-12


@pytest.mark.slow
def test_does_not_lose_to_greedy_under_any_option():
    for seed in range(60):
        market = awkward_market(seed, longest=10)
        planner, greedy = (
            evaluate(make_agent(name, market, effort=0.2), market).value for name in ("planner", "greedy")
        )
        assert planner >= greedy - 0.01 * abs(greedy) - 1e-9, seed


def test_is_optimal_without_influence_when_the_market_can_stop():
    market = Market.load(MARKETS / "tiny-stop.toml", influence="none", appeal=[1, 9, 0.5, 4])
    assert evaluate("planner", market).value == pytest.approx(solve_dp(market).value)
    assert evaluate("greedy", market).value < 0.9 * solve_dp(market).value


@pytest.mark.slow
def test_shadow_prices_explain_the_display():
    market = Market.load("small")
    planner = make_agent("planner", market)
    for counts, step in (([0, 0, 0, 0, 0], 0), ([1, 2, 0, 0, 0], 9), ([3, 0, 1, 0, 4], 27)):
        priced = market.replace(profit=market.profit + planner.shadow_prices(counts, step))
        ranking = planner.act(counts, step)
        assert ranking[ranking < 5].tolist() == best_display(priced, counts).ranking.tolist()
    assert planner.shadow_prices([0] * 5, 0).max() > market.profit.max()


def test_is_the_same_on_one_thread_and_two(monkeypatch):
    market, tables = random_market(8, 3, 40, seed=4), []
    for threads in "12":
        monkeypatch.setenv("CMLAPP_THREADS", threads)
        tables.append(make_agent("planner", market, effort=0.3).strategy.shadow)
    assert tables[0].any()
    assert np.array_equal(*tables)


def test_too_many_products_are_refused():
    with pytest.raises(TooLargeError, match="at most 10,000 products"):
        make_agent("planner", random_market(10_001))


@pytest.mark.slow
def test_a_shop_is_planned_and_its_prices_are_what_a_sale_adds():
    shop = random_shop(60, 4, 20_000, seed=1)
    planner = make_agent("planner", shop, effort=0.1)
    ours, *others = (evaluate(agent, shop, episodes=200).value for agent in (planner, "fixed", "quality", "greedy"))
    assert ours > 0.998 * max(others)
    assert 1 < upper_bound(shop, effort=0.2).value / ours < 1.08

    market = Market(appeal=[0.3, 0.5], profit=[9, 6], influence="linear:0.01", horizon=300, downloads=20)
    exact = [held_value(market.replace(downloads=20 + sale, horizon=299), np.arange(2)) for sale in np.eye(3, 2)]
    assert held_shadow_prices(market, np.arange(2), market.model.downloads, 0) == pytest.approx(
        np.subtract(exact[:2], exact[2]), rel=0.05
    )
