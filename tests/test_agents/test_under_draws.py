import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import brute_force
from brute_force import hidden_market
from cmlapp_agents import evaluate, make_agent, simulate, train
from cmlapp_agents.built_in import AGENT_NAMES, support_of
from cmlapp_agents.episodes.rollouts import episode_returns, told_markets
from cmlapp_gym import InputError, InputWarning, Market, random_market, solve_dp
from cmlapp_gym.market.drawn import without_draws

ID = "CMLAPP-v0"


@pytest.mark.parametrize("name", ["learner", "optimal", "greedy"])
def test_exact_values_under_hidden_conversions_match_brute_force_and_monte_carlo(name):
    for seed in range(40):
        market = hidden_market(seed)
        agent = make_agent(name, market, effort=0)
        expected = brute_force.total_learning_value(
            market, lambda counts, misses, step, own=agent: own.act(counts, step, misses=misses)
        )
        assert evaluate(agent, market, exact=True).value == pytest.approx(expected, rel=1e-9, abs=1e-12), seed
        sampled = evaluate(agent, market, episodes=3000)
        assert abs(sampled.value - expected) <= 4.5 * sampled.stderr + 0.01 * abs(expected) + 1e-9, seed


@pytest.mark.parametrize(("action", "hidden"), [("prices", {"appeal_spread": 1}), ("ranking", {})])
def test_nothing_that_can_be_seen_changes_with_the_truth_while_the_history_stays(action, hidden):
    market = random_market(3, 2, 5, conversion=0.5, conversion_trials=2, stock=[2, 9, 9], draw="hidden", **hidden)
    names = [name for name in AGENT_NAMES if not (name in ("random", "thompson") or support_of(name).obstacle(market))]
    agents = [make_agent(name, market, effort=0.1) for name in names]
    envs = gym.make_vec(ID, 400, market=market, action=action, observation="products", regret=not hidden)
    seen, info = envs.reset(seed=0)
    histories = [()] * 400
    envs.single_action_space.seed(0)
    assert len({envs.unwrapped.drawn_market(index) for index in range(400)}) == 400
    for _ in range(4):
        states = envs.unwrapped.simulator.states()
        thompson = [make_agent("thompson", market, seed=3).rankings(states.among([row]))[0] for row in range(400)]
        views, first = [seen, *info.values(), thompson, *(agent.rankings(states) for agent in agents)], {}
        for row, history in enumerate(histories):
            assert all(np.array_equal(view[row], view[first.setdefault(history, row)]) for view in views)
        assert len(first) < 100
        seen, rewards, _, _, info = envs.step(np.tile(envs.single_action_space.sample(), (400, 1)))
        histories = [(*history, *visit) for history, *visit in zip(histories, info["picked"], rewards, strict=True)]


def test_rollouts_give_agents_that_do_not_learn_only_the_stated_means(tmp_path):
    market = random_market(4, 2, 6, appeal_spread=2, draw="hidden")
    simulate("greedy", market, tmp_path / "log.csv", episodes=200)
    log = pd.read_csv(tmp_path / "log.csv")
    shown = log[log.visit % 6 == 1].groupby("world")["product"].agg(tuple)
    assert set(shown) == {tuple(f"p{i}" for i in make_agent("greedy", without_draws(market)).act([0] * 4, 0) if i < 4)}


@pytest.mark.parametrize("name", ["greedy", "static", "optimal"])
def test_under_shown_an_agent_is_told_each_draw(name):
    market = Market.load("catalogues", horizon=8)
    exact = [evaluate(name, told).value for told in told_markets(market, 12, seed=4)]
    assert episode_returns(make_agent(name, market), 12, 4, repeats=3000) == pytest.approx(exact, rel=0.03)

    env = gym.make(ID, market=market)
    for seed in range(5):
        counts, _ = env.reset(seed=seed)
        assert (
            make_agent(name, market).act_in(env).tolist()
            == make_agent(name, market.sample(seed)).act(counts, 0).tolist()
        )


def test_a_drawn_profit_is_seen_and_logged_under_hidden(tmp_path):
    market = Market(appeal=[9, 9], profit=1, profit_spread=1, appeal_spread=1, capacity=1, horizon=30, draw="hidden")
    simulate("quality", market, tmp_path / "log.csv", episodes=20)
    earned = pd.read_csv(tmp_path / "log.csv").groupby("world").profit.max()
    assert earned.tolist() == pytest.approx([told.profit.max() for told in told_markets(market, 20, seed=0)])


def test_a_policy_on_products_is_scored_exactly_as_it_earns():
    market, forms = Market.load("unknown-quality"), {"action": "scores", "observation": "products"}

    def policy(rows):
        return rows[:, :, 0] + rows[:, :, 8] * rows[:, :, 9] - 0.7

    envs, returns = gym.make_vec(ID, 20_000, market=market, reward="expected", **forms), 0
    seen, _ = envs.reset(seed=0)
    for _ in range(market.horizon):
        seen, rewards, *_ = envs.step(policy(seen))
        returns += rewards
    result = evaluate(policy, market, **forms)
    assert result.method == "exact" and result.value == pytest.approx(returns.mean(), abs=4 * returns.std() / 140)


@pytest.mark.slow
def test_the_learner_comes_near_the_optimum_and_leads_on_launch():
    assert evaluate("learner", "unknown-quality").value > 0.99 * solve_dp(Market.load("unknown-quality")).value
    learner, thompson, greedy = (
        evaluate(name, "launch", episodes=30).value for name in ("learner", "thompson", "greedy")
    )
    assert learner > 1.02 * thompson > 1.1 * greedy


@pytest.mark.slow
def test_with_nothing_hidden_the_learners_are_the_planner_and_greedy():
    market = Market.load("small", horizon=10, draw="hidden")
    values = [evaluate(name, market).value for name in ("learner", "thompson", "planner", "greedy")]
    assert values[:2] == values[2:]


def test_a_learner_goes_on_learning_in_another_market():
    market = Market(
        appeal=[1, 1], profit=1, conversion=[0.6, 0.5], conversion_trials=1, capacity=1, horizon=200, draw="hidden"
    )
    truth = market.replace(conversion=[0.05, 0.9], draw="none")
    result = evaluate(make_agent("learner", market), truth, episodes=200)
    assert result.value > 0.9 * solve_dp(truth).value
    with pytest.raises(InputError, match="no exact evaluation"):
        evaluate(make_agent("learner", market), truth, exact=True)


def test_a_learner_that_is_given_only_the_sales_says_so():
    learner = make_agent("learner", "unknown-quality", effort=0)
    with pytest.warns(InputWarning, match="only sales"):
        learner.act([0, 1, 0], 3)
    assert learner.act([0, 0, 0], 6, misses=[0, 3, 3])[0] == 0 != learner.act([0, 0, 0], 0)[0]


def test_the_same_on_one_thread_and_two(monkeypatch):
    values = set()
    for threads in "12":
        monkeypatch.setenv("CMLAPP_THREADS", threads)
        values.add(evaluate("thompson", Market.load("launch", horizon=50), episodes=100).value)
    assert len(values) == 1


@pytest.mark.slow
def test_one_network_plays_catalogues_of_any_size(tmp_path):
    family = Market.load("catalogues", horizon=10)
    folder = train(family, tmp_path, steps=20_000).folder
    larger = random_market(23, 4, 12, sleepers=False)
    for market in (family, larger):
        assert evaluate(folder, market, episodes=300).value > 1.3 * evaluate("random", market, episodes=300).value
    order = np.random.default_rng(0).permutation(23)
    ours, shuffled = (make_agent(folder, own).act([0] * 23, 0) for own in (larger, larger.among(order)))
    assert np.append(order, 23)[shuffled].tolist() == ours.tolist()
