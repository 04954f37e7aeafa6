"""Segments and other customers together, in the solver, the environments and all that evaluates."""

import numpy as np
import pytest

import brute_force
from cmlapp_agents import collect, evaluate, make_agent, train
from cmlapp_experiments import compare, diagnose
from cmlapp_gym import InputError, Market, solve_dp, tabulate, upper_bound
from cmlapp_gym.envs.vector import MarketVectorEnv


def some_market(seed):
    return brute_force.with_customers((brute_force.segmented_market if seed % 2 else segments_and_rules)(seed), seed)


def segments_and_rules(seed):
    return brute_force.with_rules(brute_force.segmented_market(seed), seed)


def as_brute_force(agent):
    return lambda state: [(1, tuple(agent.act(state[0], state[2], segment=state[3])))]


@pytest.mark.parametrize("seed", range(60))
def test_the_optimum_of_every_state_is_that_of_brute_force(seed):
    market = some_market(seed)
    value, solution, table = brute_force.state_values(market), solve_dp(market, keep=True), tabulate(market)
    assert (solution.value, table.values @ table.start) == pytest.approx((value.total,) * 2, abs=1e-10)
    assert solve_dp(market).value == solution.value
    for state in list(brute_force.state_chances(market, as_brute_force(make_agent("greedy", market))))[:12]:
        downloads, _, step, segment = state
        other = list(brute_force.displays(market, downloads))[-1]
        assert solution.value_at(downloads, step, segment=segment) == pytest.approx(value(state), abs=1e-10)
        assert solution.value_of(other, downloads, step, segment=segment) == pytest.approx(
            value.after(state, other), abs=1e-10
        )
        best = solution.display_at(downloads, step, segment=segment)
        ranking = np.full(market.capacity, market.n_products)
        ranking[np.isin(market.positions, best.positions)] = best.ranking
        assert value.after(state, tuple(ranking)) == pytest.approx(value(state), abs=1e-10)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.quick_cases(*range(8))
def test_every_way_to_value_an_agent_gives_that_of_brute_force(seed):
    market = some_market(seed).replace(horizon=4)
    agent = make_agent("greedy", market)
    exact = brute_force.state_values(market, as_brute_force(agent)).total
    assert evaluate(agent, market, exact=True).value == pytest.approx(exact, abs=1e-10)
    found = diagnose(agent, market)
    assert (found.value, found.loss) == pytest.approx((exact, brute_force.state_values(market).total - exact), abs=1e-9)
    for episodes in (40, 4000):  # plainly, and by regret
        sampled = [evaluate(agent, market, episodes=episodes, seed=each) for each in range(4000 // episodes)]
        noise = np.sqrt(np.mean([each.stderr**2 for each in sampled]) / len(sampled))
        assert np.mean([each.value for each in sampled]) == pytest.approx(exact, abs=4.5 * noise + 1e-9)
    for reward in ("sampled", "expected"):
        env, returns, live = MarketVectorEnv(4000, market, reward=reward), 0, True
        env.reset(seed=seed)
        for _ in range(market.horizon):
            _, rewards, ended, *_ = env.step(agent.act_in(env))
            returns, live = returns + live * rewards, live & ~ended
        assert returns.mean() == pytest.approx(exact, abs=4.5 * returns.std() / 63 + 1e-9)


@pytest.mark.parametrize("personalised", [False, True])
@pytest.mark.slow
def test_training_data_and_reports(personalised, tmp_path, cmlapp):
    plain = Market.load("audiences", horizon=4, personalised=personalised)
    market = plain.replace(segments=[{**plain.segments[0], "customers": "cascade"}, *plain.segments[1:]])
    folder = train(market, tmp_path / "agent", steps=1).folder
    assert collect(folder, market, episodes=3).value == pytest.approx(evaluate(folder, market).value)
    with pytest.warns(match="was trained with the customers"):
        evaluate(folder, plain)
    comparison = compare(market)
    assert comparison.optimum == solve_dp(market).value != solve_dp(plain).value
    assert "cascade" in comparison.save(tmp_path / "report").read_text()
    assert (
        cmlapp("solve", "report/market.toml", "--agent", "planner", "--step", 1, "--json").json["expected_profit"] > 0
    )
    with pytest.raises(InputError, match="rests on the logit"):
        upper_bound(market)
