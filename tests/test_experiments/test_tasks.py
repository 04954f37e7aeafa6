import pickle
import shutil

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO

from brute_force import MARKETS
from cmlapp_agents import evaluate, make_agent, simulate
from cmlapp_agents.episodes.rollouts import told_markets
from cmlapp_agents.evaluation.method import is_solved_exactly
from cmlapp_agents.evaluation.reference import HELD_OUT_SEED, baselines, shipped
from cmlapp_agents.sb3 import MarketVecEnv
from cmlapp_experiments import score, score_runs
from cmlapp_experiments.sweeps.plan import read_plan
from cmlapp_experiments.tasks.rivals import computed_baselines, computed_rivals, rivals
from cmlapp_gym import InputError, InputWarning, Market, best_display, candidate_displays, solve_dp, upper_bound
from cmlapp_gym.market.tasks import TASKS, THIRTEEN


def nearly(record):
    return tuple(value if isinstance(value, str | None) else pytest.approx(value, rel=1e-9) for value in record)


@pytest.mark.parametrize("task", TASKS)
def test_each_id_needs_no_keywords_and_passes_the_checker(task):
    env = gym.make(f"cmlapp_gym:{task}")
    check_env(env.unwrapped, skip_render_check=True)
    assert env.observation_space.dtype == np.float32
    assert gym.make_vec(task, 2).reset(seed=[4, 5])[0][0].tolist() == env.reset(seed=4)[0].tolist()
    twin, action = pickle.loads(pickle.dumps(env.unwrapped)), env.action_space.sample()
    assert [env.step(action)[1] for _ in range(5)] == [twin.step(action)[1] for _ in range(5)]


@pytest.mark.parametrize("task", [task for task in TASKS if is_solved_exactly(Market.load(TASKS[task].market))])
@pytest.mark.quick_cases(0, 1)
def test_the_shipped_optima_are_what_we_compute(task):
    """The others take minutes, so `benchmarks/quality.py task_values` computes those again."""
    assert computed_baselines(task)[0] == nearly(baselines()[task])


def test_released_tasks_keep_their_references():
    released = [147.7415, 40.51915, 1708.696, 105.2211, 134.3320, 7.721853, 17435.42]
    assert [own.reference for own in baselines().values()][:7] == pytest.approx(released, rel=1e-5)


@pytest.mark.parametrize("task", ["CMLAPP-Explore-v0", "CMLAPP-Memory-v0"])
@pytest.mark.quick_cases(0)
def test_the_shipped_rivals_are_what_we_compute(task):
    assert computed_rivals(task) == nearly(rivals()[task])


def test_the_reference_of_a_draw_is_its_optimum():
    draws = told_markets(Market.load("catalogues"), 3, HELD_OUT_SEED)
    by_draw = shipped()["draws"]["CMLAPP-Catalogues-v0"]
    assert [solve_dp(market).value for market in draws] == pytest.approx(by_draw[:3], abs=1e-4)
    assert np.mean(by_draw) == pytest.approx(baselines()["CMLAPP-Catalogues-v0"].reference, abs=1e-4)


def test_runs_are_summed_up_by_the_middle_half_and_a_bootstrap():
    rng = np.random.default_rng(0)
    runs = {task: list(rng.normal(0.5 + 0.04 * index, 0.03, 8)) for index, task in enumerate(THIRTEEN)}
    result, ordered = score_runs(runs), np.sort(list(runs.values()), axis=None)
    assert result.iqm == pytest.approx(ordered[26:78].mean())
    again = [
        np.sort(rng.normal(0.5 + 0.04 * np.arange(13), 0.03, (8, 13)), axis=None)[26:78].mean() for _ in range(999)
    ]
    assert result.high - result.low == pytest.approx(np.ptp(np.quantile(again, [0.025, 0.975])), rel=0.25)

    task = "CMLAPP-LookAhead-v0"
    with pytest.warns(InputWarning, match="3 runs on 1 of the 13 tasks"):
        shares = score_runs({task: ["greedy", score("static", task), 0.7]}).shares[task]
    assert shares == pytest.approx((0.504, 0.420, 0.7), abs=0.001)
    with pytest.raises(InputError, match="the same number of runs"):
        score_runs({task: [0.1, 0.2], "CMLAPP-React-v0": [0.1, 0.2, 0.3]})


def test_the_list_and_its_hard_tasks(cmlapp):
    rows = cmlapp("tasks", "--json").json["rows"]
    assert [row["id"] for row in rows] == list(TASKS) and "exploring at size" in cmlapp("tasks").out
    assert sum(max(row["fixed"], row["greedy"]) < 0.9 * row["reference"] for row in rows) >= 3
    assert all(row["fixed"] <= row["simple"] < row["best"] <= row["reference"] for row in rows[:11])
    assert all(row["simple"] < 0.97 * row["best"] for row in rows[7:11])
    assert all(row["simple"] < 0.9 * row["reference"] for row in rows[11:])  # their model is wrong
    assert all(row["best_agent"] == "adp" and row["best"] > 0.999 * row["reference"] for row in rows[11:13])
    bounded = [row for row in rows if row["kind"] == "bound"]
    assert len(bounded) == 3 and all(row["best"] < row["tighter_bound"] <= row["reference"] for row in bounded)


@pytest.mark.parametrize("name", ["trends", "calendar"])
def test_the_large_tasks_with_other_customers_are_held_against_learned_values(name):
    task, market = f"CMLAPP-{name.capitalize()}-v0", Market.load(MARKETS / f"{name}.toml")
    assert gym.make(task).unwrapped.market == market != Market.load(task) == market.believed
    played = evaluate("adp", task, episodes=300)
    assert played.value == pytest.approx(baselines()[task].reference, abs=3.5 * played.stderr)
    assert baselines()[task][:2] == (make_agent("adp", task).solution.value, "best-known")
    found = score("greedy", task)
    assert (found.reference_kind, found.value) == ("best-known", pytest.approx(baselines()[task].greedy))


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


def test_a_sampling_model_is_scored_with_an_error_that_is_small_near_the_optimum(cmlapp):
    task = "CMLAPP-React-v0"
    best = make_agent("optimal", "race")

    def optimal(downloads, step):
        return best.act(downloads, step)

    vars(optimal).update(batched=True, deterministic=False)
    result = score(optimal, task)
    assert (result.method, result.share, result.share_stderr) == ("monte-carlo", pytest.approx(1, abs=1e-12), 0)
    assert score("greedy", task).share_stderr == 0

    model = PPO("MlpPolicy", task, seed=0)
    sampled, env = score(model, task, deterministic=False), gym.make_vec(task, 20_000)
    seen, returns = env.reset(seed=0)[0], 0
    for _ in range(24):
        seen, rewards, *_ = env.step(model.predict(seen)[0])
        returns += rewards
    assert sampled.value == pytest.approx(returns.mean(), abs=4 * np.hypot(sampled.stderr, returns.std() / 141))
    assert sampled.share_stderr == pytest.approx(sampled.stderr / baselines()[task].reference) != 0
    assert "standard error 0." in cmlapp("score", task, "--agent", "random").out


def test_the_error_of_a_share_leaves_out_what_the_draws_do_to_the_reference():
    result = score("greedy", "CMLAPP-Launch-v0")
    assert 0 < result.stderr < 0.8 * evaluate("greedy", "launch", episodes=100).stderr


@pytest.mark.slow
def test_a_model_of_prices_is_not_scored_as_scores(tmp_path, trained):
    task, path = "CMLAPP-LookAhead-v0", tmp_path / "prices.zip"
    model = PPO("MlpPolicy", gym.make(task, action="prices"))
    model.save(path)
    for given in (path, PPO.load(path), PPO.load(path, gym.make(task)), model.policy):
        with pytest.raises(InputError, match="with the action prices, not scores"):
            score(given, task)

    del model.action_space.cmlapp_forms  # as a release saved it
    model.save(path)
    with pytest.warns(InputWarning, match="taken as the task's, scores"):
        score(PPO.load(path), task)
    folder = shutil.copytree(trained, tmp_path / "agent")
    shutil.copy(path, folder / "model.zip")
    (folder / "agent.json").write_text((folder / "agent.json").read_text().replace('"scores"', '"prices"'))
    with pytest.raises(InputError, match="with the action prices"):
        score(folder / "model.zip", task)


def test_sb3s_vector_environment_takes_a_task():
    envs = MarketVecEnv(2, "cmlapp_gym:CMLAPP-Explore-v0", reward_scale=2)
    assert envs.observation_space == gym.make("CMLAPP-Explore-v0").observation_space
    assert envs.simulator.settings[1:] == ("scores", "products", "sampled", 2, False)
    with pytest.raises(InputError, match="Did you mean 'CMLAPP-Size-v0'"):
        MarketVecEnv(2, "CMLAPP-Sise-v0")


def test_a_tasks_id_will_do_wherever_a_market_does(cmlapp, tmp_path):
    task, race = "CMLAPP-React-v0", Market.load("race")
    assert Market.load(f"cmlapp_gym:{task}") == race == Market.load(task, horizon=3).replace(horizon=race.horizon)
    assert (
        solve_dp(task).value == pytest.approx(baselines()[task].reference) == cmlapp("dp", task, "--json").json["value"]
    )
    assert best_display(task).expected_profit == max(each.expected_profit for each in candidate_displays(task))
    assert upper_bound(task, effort=0) == upper_bound(race, effort=0)
    assert evaluate("fixed", task).value == pytest.approx(baselines()[task].fixed)
    (tmp_path / "grid.toml").write_text(f'markets = ["{task}"]\nagents = ["greedy"]')
    assert read_plan(tmp_path / "grid.toml")[0].job.market == race
    with pytest.raises(InputError, match="Did you mean 'CMLAPP-React-v0'"):
        evaluate("fixed", "CMLAPP-Reakt-v0")


def test_a_tasks_id_brings_its_forms_unless_others_are_asked_for_or_known(cmlapp, tmp_path):
    task = "CMLAPP-React-v0"
    for make in (gym.make, gym.make_vec):
        assert make("CMLAPP-v0", market=task).unwrapped.simulator.settings == make(task).unwrapped.simulator.settings
        assert make("CMLAPP-v0", market=task, action="ranking").unwrapped.interface.action == "ranking"
    (tmp_path / "mine.py").write_text("def by_sales(features): return features[:, :-1] + 0.1")
    expected = evaluate("mine.py:by_sales", "race", action="scores", observation="features")
    assert evaluate("mine.py:by_sales", task) == expected
    assert cmlapp("evaluate", task, "--agent", "mine.py:by_sales", "--json").json["value"] == expected.value
    assert simulate("mine.py:by_sales", task, "log.csv") == 24

    model = PPO("MlpPolicy", gym.make(task, action="index"))
    assert evaluate(model, task) == evaluate(model, "race")
    with pytest.warns(InputWarning, match="the task's protocol has scores"):
        assert score(model, task).value == evaluate(model, "race").value
