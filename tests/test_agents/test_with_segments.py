import itertools
import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import brute_force
from brute_force import MARKETS, segmented_market, total_segment_value
from cmlapp_agents import evaluate, make_agent, simulate, train
from cmlapp_agents.episodes.rollouts import episode_returns
from cmlapp_gym import InputError, Market, random_market, solve_dp

AUDIENCES = Market.load("audiences")
SHORT = AUDIENCES.replace(horizon=8)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "personalised"), [("personalised", True), ("one_display", False)])
@pytest.mark.quick_cases(0)
def test_the_independent_answers(case, personalised):
    answers = json.loads((MARKETS / "answers.json").read_text())["audiences"][case]
    market = AUDIENCES.replace(personalised=personalised)
    for agent in ("greedy", "fixed"):
        assert evaluate(agent, market, exact=True).value == pytest.approx(answers[agent], rel=1e-12)
    assert evaluate("planner", market, exact=True).value > 0.99 * answers["optimum"]


@pytest.mark.parametrize("name", ["greedy", "optimal", "planner", "fixed", "quality", "static", "popularity"])
@pytest.mark.quick_cases("greedy", "optimal")
def test_exact_values_are_those_of_brute_force(name):
    for seed in range(30):
        market = segmented_market(seed)
        agent = make_agent(name, market, effort=0.01)
        expected = total_segment_value(
            market, lambda counts, step, segment, act=agent.act: act(counts, step, segment=segment)
        )
        assert evaluate(agent, market, exact=True).value == pytest.approx(expected, abs=1e-10), seed
        assert name != "optimal" or expected == pytest.approx(total_segment_value(market), abs=1e-10)


@pytest.mark.parametrize("personalised", [False, True])
def test_rollouts_agree_with_exact_values(personalised):
    market = SHORT.replace(personalised=personalised, stock=[1, 9, 2, 9])
    for agent in (make_agent(name, market) for name in ("greedy", "fixed")):
        returns, exact = episode_returns(agent, 40_000, 0), evaluate(agent, market, exact=True).value
        assert abs(returns.mean() - exact) < 4 * returns.std() / 200
        by_regret = evaluate(agent, market, episodes=2000)
        assert abs(by_regret.value - exact) < 4 * by_regret.stderr


@pytest.mark.slow
def test_fixed_is_the_best_display_for_each_segment():
    for seed in range(40):
        market = segmented_market(seed, 3, 4).replace(stock=None, personalised=True)
        market = market.replace(segments=market.segments[:2], capacity=min(2, market.capacity))
        held = itertools.product(brute_force.displays(market), repeat=len(market.segments))
        best = max(total_segment_value(market, lambda _, __, segment, each=each: each[segment]) for each in held)
        assert evaluate("fixed", market, exact=True).value == pytest.approx(best, abs=1e-10), seed


def test_users_agents_are_told_the_segment():
    displays = np.array([[1, 2], [3, 0]])

    def function(downloads, step, segment):
        return displays[segment]

    def policy(features):
        return displays[features[:, -2:].argmax(axis=1)]

    expected = total_segment_value(SHORT, function)
    assert evaluate(function, SHORT, exact=True).value == pytest.approx(expected)
    assert evaluate(policy, SHORT, action="ranking", observation="features", exact=True).value == pytest.approx(
        expected
    )
    blind = total_segment_value(SHORT, lambda *_: displays[0])
    assert evaluate(lambda downloads, step: displays[0], SHORT).value == pytest.approx(blind) != expected
    sampled = evaluate(function, SHORT, episodes=400)
    assert abs(sampled.value - expected) < 4 * sampled.stderr


def test_an_agent_matches_segments_by_name_and_needs_to_see_them():
    agent, swapped = make_agent("greedy", SHORT), SHORT.replace(segments=SHORT.segments[::-1])
    assert evaluate(agent, swapped).value == pytest.approx(evaluate(agent, SHORT).value)
    env = gym.make("CMLAPP-v0", market=swapped)
    counts, info = env.reset(seed=0)
    assert (
        agent.act_in(env).tolist() == agent.act(counts, 0, segment=swapped.segments[info["segment"]]["name"]).tolist()
    )
    with pytest.raises(InputError, match="must see each customer's segment"):
        evaluate(agent, SHORT.replace(personalised=False))
    with pytest.raises(InputError, match="give the arriving customer's segment"):
        agent.act(counts, 0)


def test_a_log_names_each_visits_segment(tmp_path):
    simulate("static", SHORT, tmp_path / "log.csv", episodes=500)
    log = pd.read_csv(tmp_path / "log.csv")
    assert log.groupby("segment")["product"].agg(set).to_dict() == {"locals": {"p1", "p2"}, "visitors": {"p0", "p3"}}
    assert (log.segment == "locals").mean() == pytest.approx(0.6, abs=0.03)


def test_training_learns_to_personalise(tmp_path):
    """Ten products, so that the network is the shared one. Each segment wants only one of them."""
    wants = [{"name": str(i), "share": 1, "appeal": np.ones(10), "conversion": np.eye(10)[i]} for i in (2, 7)]
    market = random_market(10, 1, 3, profit=1, influence="none", segments=wants, personalised=True)
    folder = train(market, tmp_path, observation="features", steps=15_000).folder
    assert evaluate(folder, market).value == pytest.approx(solve_dp(market).value)
    with pytest.raises(InputError, match="trained to see 2 segments"):
        make_agent(folder, market.replace(personalised=False))
