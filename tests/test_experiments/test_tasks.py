import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from cmlapp_agents import evaluate, make_agent
from cmlapp_agents.episodes.rollouts import told_markets
from cmlapp_agents.evaluation.by_regret import value_by_regret
from cmlapp_experiments import score
from cmlapp_experiments.tasks.scoring import baselines, computed_baselines
from cmlapp_gym import InputError, Market, solve_dp
from cmlapp_gym.envs.tasks import TASKS


@pytest.mark.parametrize("task", TASKS)
def test_each_id_needs_no_keywords_and_passes_the_checker(task):
    env = gym.make(f"cmlapp_gym:{task}")
    check_env(env.unwrapped, skip_render_check=True)
    assert env.observation_space.dtype == np.float32
    assert gym.make_vec(task, 2).reset(seed=[4, 5])[0][0].tolist() == env.reset(seed=4)[0].tolist()
    twin, action = pickle.loads(pickle.dumps(env.unwrapped)), env.action_space.sample()
    assert [env.step(action)[1] for _ in range(5)] == [twin.step(action)[1] for _ in range(5)]


@pytest.mark.parametrize("task", TASKS)
def test_the_shipped_values_are_what_we_compute(task):
    """A search for prices goes a little differently on another processor."""
    shipped, computed = baselines()[task]._asdict(), computed_baselines(task)._asdict()
    assert (kind := computed.pop("kind")) == shipped.pop("kind")
    assert computed == pytest.approx(shipped, rel=1e-9 if kind == "optimum" else 2e-3)


def test_the_list_and_its_hard_tasks(cmlapp):
    rows = cmlapp("tasks", "--json").json["rows"]
    assert [row["id"] for row in rows] == list(TASKS) and "exploring at size" in cmlapp("tasks").out
    assert sum(max(row["fixed"], row["greedy"]) < 0.9 * row["reference"] for row in rows) >= 3


def test_a_score_is_the_share_of_the_reference_and_of_the_gap(cmlapp):
    task, held = "CMLAPP-LookAhead-v0", np.float32([1, 0.5, 0.2, -1, -1])
    env = gym.make_vec(task, 20_000)
    env.reset(seed=0)
    returns = sum(env.step(np.tile(held, (20_000, 1)))[1] for _ in range(30))
    result, own = score(lambda seen: np.tile(held, (len(seen), 1)), task), baselines()[task]
    assert result.method == "exact" and result.share * own.reference == pytest.approx(returns.mean(), rel=0.01)
    assert (score("fixed", task).gap_closed, score("optimal", task).gap_closed) == pytest.approx((0, 1))
    assert cmlapp("score", "CMLAPP-Size-v0", "--json").json["value"] == pytest.approx(
        baselines()["CMLAPP-Size-v0"].greedy
    )
    with pytest.raises(InputError, match="Did you mean 'CMLAPP-React-v0'"):
        score("greedy", "CMLAPP-react-v0")


def test_the_value_by_regret_is_near_the_exact_one_and_never_over_the_optimum():
    family = Market.load("catalogues", horizon=12)
    draws = list(told_markets(family, 20, 3))
    optimum = np.mean([solve_dp(own).value for own in draws])
    best = value_by_regret(make_agent("optimal", family), 20, 3, False)
    assert (best.value, best.stderr) == pytest.approx((optimum, 0), abs=1e-9)

    def held(seen):
        return np.tile([2, 0, 4], (len(seen), 1))

    forms = {"action": "ranking", "observation": "features"}
    for agent in ("greedy", held):
        exact = np.mean([evaluate(agent, own, exact=True, **forms).value for own in draws])
        found = value_by_regret(make_agent(agent, family, **forms), 20, 3, False).value
        assert optimum - found == pytest.approx(optimum - exact, rel=0.03)
