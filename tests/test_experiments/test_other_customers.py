"""Training, scores, reports and commands, where customers do not follow the logit rule."""

import json

import gymnasium as gym
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import SubprocVecEnv

import brute_force
from cmlapp_agents import evaluate, make_agent, train
from cmlapp_agents.sb3 import MarketVecEnv, ScoreCallback
from cmlapp_experiments import compare, diagnose, score, score_runs
from cmlapp_gym import InputError, InputWarning, Market, customers, solve_dp

ANSWERS = json.loads((brute_force.MARKETS / "customers.json").read_text())
FAD = {"kind": "fad", "peak": 1.5}
SHORT = Market.load("fad", horizon=6)
MINE = """
from cmlapp_gym.customers import cascade

def scanning(market, ranking, downloads, step):
    return cascade(market, ranking, downloads, step)
"""


@pytest.mark.parametrize("name", ["season", "fad"])
def test_the_tasks_shares_are_of_the_true_optimum(name):
    answer, found = ANSWERS[name], score("optimal", f"CMLAPP-{name.title()}-v0")
    assert (found.share, found.method) == (pytest.approx(answer["optimal_for_logit"] / answer["optimum"]), "exact")


def test_a_score_under_other_customers_than_the_tasks():
    answer, found = ANSWERS["race-cascade"], score("optimal", "CMLAPP-React-v0", customers="cascade")
    assert (found.share, found.customers) == (pytest.approx(answer["optimal_for_logit"] / answer["optimum"]), "cascade")
    assert score("optimal", "CMLAPP-Fad-v0", customers="logit").share == pytest.approx(1)
    assert score("greedy", "CMLAPP-Fad-v0", customers=FAD) == score("greedy", "CMLAPP-Fad-v0")
    with pytest.raises(InputError, match="which has others"), pytest.warns(InputWarning):
        score_runs({"CMLAPP-React-v0": [found, found]})


def test_a_diagnosis_sums_to_the_true_gap():
    agent = make_agent("optimal", SHORT)
    value = brute_force.state_values(SHORT, lambda state: [(1, tuple(agent.act(state[0], state[2])))], FAD).total
    optimum = brute_force.state_values(SHORT, customers=FAD).total
    found, sampled = diagnose(agent, SHORT, customers=FAD), diagnose("optimal", SHORT, customers=FAD, episodes=3000)
    assert (found.value, found.optimum, found.loss) == pytest.approx((value, optimum, optimum - value))
    assert found.loss > 0 and sampled.loss == pytest.approx(found.loss, abs=4 * sampled.stderr) and sampled.mistakes


@pytest.mark.slow
def test_a_comparison_is_against_the_true_optimum_or_has_no_shares(tmp_path):
    solved = compare(SHORT, customers=FAD)
    rows = {row.agent: row for row in solved.rows}
    assert (solved.rows[0].agent, solved.bound) == ("true-optimum", None)
    assert solved.optimum == solve_dp(SHORT, customers=FAD).value > rows["optimal"].value
    assert rows["planner"].share == evaluate("planner", SHORT, customers=FAD).value / solved.optimum
    assert rows["no-influence"].value == pytest.approx(solve_dp(SHORT.replace(influence="none")).value)

    large = compare(Market.load("retail", horizon=12), customers="cascade", episodes=20)
    assert (large.share_of, large.optimum, large.bound) == (None, None, None)
    assert all(row.share is None and row.gap_closed is None and row.value > 0 for row in large.rows)
    assert "There are no shares" in large.save(tmp_path).read_text()


def test_a_random_agent_repeats_under_its_seed():
    agent = make_agent("random", SHORT)
    values = [evaluate(agent, SHORT, customers=FAD, episodes=30, seed=seed).value for seed in (1, 1, 2)]
    assert values[0] == values[1] != values[2]


def test_a_folder_records_its_customers(tmp_path):
    train(SHORT, tmp_path, customers=FAD, steps=1)
    assert json.loads((tmp_path / "agent.json").read_text()).items() >= {"format": 3, "customers": FAD}.items()
    with pytest.warns(InputWarning, match=r'trained with the customers \{"kind": "fad".* meets logit'):
        evaluate(tmp_path, SHORT)
    with pytest.raises(InputError, match="trained with the customers"):
        train(SHORT, tmp_path, steps=5000, resume=True)
    assert train(SHORT, tmp_path, customers=FAD, steps=5000, resume=True).steps >= 5000


def test_a_model_is_followed_under_its_customers_and_warned_of_under_others():
    model = PPO("MlpPolicy", MarketVecEnv(4, "CMLAPP-Fad-v0", customers=customers.cascade), n_steps=16, seed=0)
    model.learn(64, curve := ScoreCallback("CMLAPP-Fad-v0", customers=customers.cascade))
    assert curve.history[-1][1] == pytest.approx(score(model, "CMLAPP-Fad-v0", customers=customers.cascade).share)
    with pytest.warns(InputWarning, match="trained with the customers .*cascade"):
        score(model, "CMLAPP-Fad-v0")


@pytest.mark.slow
def test_a_lambda_comes_back_from_a_worker():
    function = lambda *given: customers.cascade(*given)  # noqa: E731
    envs = SubprocVecEnv([lambda: gym.make("cmlapp_gym:CMLAPP-Fad-v0", customers=function)], "spawn")
    assert score(PPO("MlpPolicy", envs), "CMLAPP-Fad-v0", customers=function).method == "exact"
    envs.close()


@pytest.mark.slow
def test_the_commands(cmlapp, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    short, cascade = ("fad", "--horizon", "6", "--json"), solve_dp(SHORT, customers="cascade").value
    for given in ("cascade", "mine:scanning", "mine.py:scanning", '{"kind": "cascade"}'):
        assert cmlapp("dp", *short, "--customers", given).json["value"] == pytest.approx(cascade)
    assert cmlapp("dp", "CMLAPP-Fad-v0", *short[1:]).json["value"] == solve_dp(SHORT, customers=FAD).value
    mine = *short, "--customers", "mine:scanning"
    assert cmlapp("evaluate", *mine).json["value"] == pytest.approx(
        evaluate("greedy", SHORT, customers="cascade").value
    )
    assert cmlapp("diagnose", *mine).json["optimum"] == pytest.approx(cascade)
    assert cmlapp("train", *mine, "--out", "ppo", "--steps", "1").json["reference"] == pytest.approx(cascade)
    compared = cmlapp("compare", *mine, "--agent", "ppo", "--out", "report")
    assert compared.json["customers"] == {"function": "mine:scanning"} and "trained with" not in compared.err
    assert (
        cmlapp("score", "CMLAPP-Fad-v0", "--customers", "mine:scanning", "--json").json["customers"] == "mine:scanning"
    )
    assert cmlapp("simulate", *mine, "--out", "log.csv").json["visits"] == 6
    for bad, cause in (("{kind}", "is not JSON"), ("mine:absent", "cannot load"), ("fad:1.5", "unknown kind")):
        refused = cmlapp("dp", *short, "--customers", bad)
        assert refused.code == 2 and cause in refused.err
    assert "rests on the logit" in cmlapp("bound", "CMLAPP-Season-v0").err


@pytest.mark.slow
def test_the_study(cmlapp):
    shares = cmlapp("study", "robustness", "--quick", "--out", "out", "--json").json["shares"]
    expected = evaluate("planner", SHORT, customers=FAD).value / solve_dp(SHORT, customers=FAD).value
    assert shares["planner"]["fad"]["share"] == pytest.approx(expected)
    assert shares["PPO on the logit"] != shares["PPO on the truth"]
