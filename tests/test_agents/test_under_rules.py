import itertools

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import brute_force
from brute_force import MARKETS, hidden_market, keeps_the_rules, ruled_market, total_segment_value, with_rules
from cmlapp_agents import evaluate, make_agent, simulate
from cmlapp_agents.built_in import AGENT_NAMES
from cmlapp_agents.episodes.rollouts import recorded_runs
from cmlapp_gym import Market, random_market, random_shop, solve_dp

HOUSE = Market.load(MARKETS / "house-rules.toml")


def assert_keeps_the_rules(agent, seed):
    """As ``act`` is asked in an environment."""
    env = gym.make("CMLAPP-v0", market=agent.market)
    counts, _ = env.reset(seed=seed)
    for step in range(agent.market.horizon):
        ranking = agent.rankings(env.unwrapped.simulator.states())[0]
        assert tuple(ranking) in set(brute_force.displays(agent.market, counts)), (seed, step)
        counts, _, ended, _, _ = env.step(ranking)
        if ended:
            return


@pytest.mark.parametrize("name", [name for name in AGENT_NAMES if name != "mnl-ucb"])
@pytest.mark.quick_cases("greedy", "random")
def test_no_agent_breaks_a_rule(name):
    for seed in range(45):
        learns = name in ("learner", "thompson")
        market = with_rules(hidden_market(seed), seed) if learns else ruled_market(seed, longest=7)
        assert_keeps_the_rules(make_agent(name, market, effort=0.001 * (not learns)), seed)


@pytest.mark.parametrize("name", ["greedy", "random", "quality", lambda downloads, step: [1, 2, 2]])
def test_no_rollout_breaks_a_rule(name):
    for market in (HOUSE, HOUSE.replace(display="exactly", stock=[1, 2, 1, 3, 9])):
        (run,) = recorded_runs(make_agent(name, market), 12, 0)
        sold = (run.visits.picked[..., None] == np.arange(5)) & run.visits.sold[..., None]
        for counts, ranking in zip(
            (sold.cumsum(axis=0) - sold).reshape(-1, 5), run.visits.ranking.reshape(-1, 3), strict=True
        ):
            assert keeps_the_rules(market, ranking.tolist(), counts) and (
                market.display == "at-most" or ranking.max() < 5
            )


def test_fixed_is_the_best_allowed_display_and_the_planner_solves_a_small_market():
    for seed in range(40):
        market = with_rules(brute_force.awkward_market(seed, 5), seed)
        best = max(total_segment_value(market, lambda *_, held=held: held) for held in brute_force.displays(market))
        assert evaluate("fixed", market, exact=True).value == pytest.approx(best, abs=1e-10), seed
    assert evaluate("planner", HOUSE).value == pytest.approx(solve_dp(HOUSE).value)


def test_a_sort_goes_on_past_a_full_category_and_takes_a_lapsed_pins_slot(tmp_path):
    quality = make_agent("quality", HOUSE)
    assert quality.act([0, 0, 0, 0, 0], 0).tolist() == [1, 0, 4]
    assert quality.act([2, 0, 0, 0, 0], 5).tolist() == [1, 4, 5]
    simulate("random", HOUSE.replace(stock=None), tmp_path / "log.csv", episodes=20)
    assert set(pd.read_csv(tmp_path / "log.csv").query("position == 1")["product"]) == {"House blend"}


def on_the_mean_path(market, rankings):
    """By Euler's method, in 200 steps."""
    sales, steps = np.zeros(rankings.shape), np.diff(np.append(0, np.geomspace(1, market.horizon, 200)))
    appeal, profit = (np.append(values, 0)[rankings] for values in (market.appeal, market.profit))
    for step in steps:
        weights = market.visibility * (appeal + market.influence(sales)) * (rankings < market.n_products)
        sales += step * weights / (1 + weights.sum(axis=1, keepdims=True))
    return (sales * profit).sum(axis=1)


def test_in_a_shop_no_single_change_improves_fixed():
    category = np.random.default_rng(0).integers(8, size=200).astype(str).tolist()
    market = random_shop(seed=3, pin={"p0": 1, "p1": 5}, category=category, category_cap=2)
    held, rivals = make_agent("fixed", market).act(market.downloads, 0), []
    for slot, entry in itertools.product(range(12), range(201)):
        rivals.append(np.where(held == entry, held[slot], held) if entry < 200 else held.copy())
        rivals[-1][slot] = entry
    rivals = np.array([rival for rival in rivals if keeps_the_rules(market, rival.tolist())])
    assert (
        len(rivals) > 500 and on_the_mean_path(market, rivals).max() < 1.001 * on_the_mean_path(market, held[None])[0]
    )


def test_the_priced_planner_keeps_the_rules_among_its_shortlist():
    category = ["a", "b", "c"] * 20
    market = random_market(
        60, 3, 25, seed=1, visibility=[0.5, 1, 0.7], pin={"p9": 3}, category=category, category_cap={"a": 1, "b": 0}
    )
    planner = make_agent("planner", market, effort=0.1)
    assert all(keeps_the_rules(market, planner.act(sales * np.arange(60) % 3, 20).tolist()) for sales in range(3))
    ours, rival = (evaluate(agent, market, episodes=2000) for agent in (planner, "fixed"))
    assert ours.value > rival.value - rival.stderr
