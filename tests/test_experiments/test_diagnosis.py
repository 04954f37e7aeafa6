import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium.wrappers import TransformReward
from sb3_contrib import QRDQN
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import brute_force
from cmlapp_agents import evaluate, make_agent
from cmlapp_experiments import diagnose
from cmlapp_gym import InputError, InputWarning, Market, MarketEnv, TooLargeError, solve_dp
from sampling_policies import Softmax, as_brute_force

RACE = Market.load("race", horizon=6)
FORMS = {"action": "scores", "observation": "features"}


def account(market, policy):
    """Each state's chance and loss, and each step's exposure."""
    best, met = brute_force.state_values(market), brute_force.state_chances(market, policy)
    slots = sorted(market.visibility, reverse=True)
    losses, exposure = {}, np.zeros((market.horizon, market.n_products + 1))
    for state, chance in met.items():
        losses[state] = best(state) - sum(shown * best.after(state, display) for shown, display in policy(state))
        for shown, display in policy(state):
            on_sale = np.append(np.subtract(state[0], market.downloads) < market.stock, False)[list(display)]
            np.add.at(exposure[state[2]], list(display), chance * shown * np.array(slots[: len(display)]) * on_sale)
    return best, met, losses, exposure[:, :-1]


def state_of(market, mistake):
    misses = (0,) * market.n_products if mistake.misses is None else tuple(mistake.misses)
    return tuple(mistake.downloads), misses, mistake.step, mistake.segment and int(mistake.segment[1:])


@pytest.mark.parametrize("seed", range(60))
def test_the_losses_are_those_of_brute_force_and_sum_to_the_gap(seed):
    market = brute_force.any_market(seed)
    action = ("index", "ranking", "scores")[seed // 6 % 3]
    agent = Softmax(market, action, seed)
    policy = as_brute_force(agent)
    if seed % 12 >= 6:
        agent, action = make_agent("popularity", market), None

        def policy(state):
            return [(1, tuple(agent.act(state[0], state[2], segment=state[3])))]

    found = diagnose(agent, market, action=action, observation=action and "downloads", exact=True)
    best, met, losses, exposure = account(market, policy)
    close = {"abs": 1e-9 * (1 + np.abs(market.profit).max())}
    assert (found.optimum, found.method) == (pytest.approx(best.total, **close), "exact")
    assert found.value == pytest.approx(brute_force.state_values(market, policy).total, **close)
    assert found.loss_by_step.sum() == pytest.approx(found.optimum - found.value, **close)
    by_step = [sum(met[state] * losses[state] for state in met if state[2] == step) for step in range(market.horizon)]
    assert found.loss_by_step == pytest.approx(by_step, **close)
    assert found.exposure == pytest.approx(exposure, **close)
    assert found.best_profit_by_step.sum() == pytest.approx(found.optimum, **close)

    costliest = sorted((met[state] * losses[state] for state in met), reverse=True)[:20]
    listed = [mistake.chance * mistake.loss for mistake in found.mistakes]
    assert listed + [0] * (len(costliest) - len(listed)) == pytest.approx(costliest, **close)
    for mistake in found.mistakes:
        state = state_of(market, mistake)
        assert (mistake.chance, mistake.loss) == pytest.approx((met[state], losses[state]), **close)
        assert best.after(state, tuple(mistake.best)) == pytest.approx(best(state), **close)
        assert best.after(state, tuple(mistake.shown)) < best(state)
    assert str(found).startswith("It loses")


def test_the_optimal_policy_loses_nothing():
    found = diagnose("optimal", RACE)
    assert not found.loss_by_step.any() and not found.mistakes and "loses nothing" in str(found)
    assert found.exposure == pytest.approx(found.best_exposure)


def test_the_sentence_says_how_much_when_and_what():
    market = Market(name=["Tea", "Saffron"], appeal=[1, 1], profit=[1, 3], capacity=1, horizon=10)
    early = diagnose(lambda _, step: [0] if step < 2 else [1], market)  # each wrong step earns 0.5 for 1.5
    assert str(early) == (
        "It loses 13.3% of the optimum, all of that in the first 2 steps. "
        "At the start it shows Tea, where Saffron is best."
    )
    assert "all of that in the last step" in str(diagnose(lambda _, step: [0] if step == 9 else [1], market))
    assert "spread over the whole horizon" in str(diagnose(lambda _, step: [], market))


def test_a_users_critic_is_held_against_the_policys_true_values():
    agent = make_agent("greedy", RACE)

    def policy(state):
        return [(1, tuple(agent.act(state[0], state[2])))]

    true, met = brute_force.state_values(RACE, policy), brute_force.state_chances(RACE, policy)
    critic = diagnose(agent, RACE, critic=lambda downloads: downloads[:, 1] + 2.0).critic
    for step in range(RACE.horizon):
        here = [(chance, state[0][1] + 2 - true(state)) for state, chance in met.items() if state[2] == step]
        chances, errors = np.transpose(here)
        assert (critic.bias[step], critic.rms[step] ** 2) == pytest.approx((chances @ errors, chances @ errors**2))
    with pytest.raises(InputError, match=r"NaN in the critic's value at step \d"):
        diagnose(agent, RACE, critic=lambda downloads: np.where(downloads[:, 1] == 2, np.nan, 1))
    with pytest.raises(InputError, match="values of shape"):
        diagnose(agent, RACE, critic=lambda downloads: downloads)


def expected_at_the_start(found):
    return found.critic.true_value[0] + found.critic.bias[0]


def test_a_models_critic_is_read_in_units_of_profit(tmp_path):
    env = TransformReward(gym.make("CMLAPP-v0", market=RACE, reward_scale=0.1, **FORMS), lambda reward: reward / 2)
    model = PPO("MlpPolicy", env, gamma=1, seed=0)
    torch.nn.init.constant_(model.policy.value_net.bias, 0.7)
    start = model.policy.obs_to_tensor(env.reset(seed=0)[0])[0]
    raw = model.policy.predict_values(start).item()
    found = diagnose(model, RACE)
    assert expected_at_the_start(found) == pytest.approx(raw / 0.05, rel=1e-5) and not found.notes
    assert found.critic.true_value[0] == pytest.approx(found.value)

    model.save(tmp_path / "model.zip")
    with pytest.warns(InputWarning) as caught:
        alone = diagnose(str(tmp_path / "model.zip"), RACE, **FORMS)
    assert expected_at_the_start(alone) == pytest.approx(raw / 0.1, rel=1e-5)
    assert "reward_scale=0.1" in alone.notes[0] and alone.notes[0] in [str(each.message) for each in caught]


def raw_value_at_the_start(model, seen):
    return model.policy.predict_values(model.policy.obs_to_tensor(seen)[0]).item()


def test_a_reloaded_critic_is_read_at_the_scale_that_it_was_trained_at(tmp_path):
    model = PPO("MlpPolicy", MarketEnv(RACE, reward_scale=0.1, **FORMS), gamma=1, n_steps=64, seed=0).learn(64)
    model.save(tmp_path / "model.zip")
    reloaded = PPO.load(tmp_path / "model.zip", env=(plain := MarketEnv(RACE, **FORMS)))
    with pytest.warns(InputWarning, match=r"read as 0.1 times profit, which assumes .* reward_scale=0.1"):
        found = diagnose(reloaded, RACE)
    assert expected_at_the_start(found) == pytest.approx(10 * raw_value_at_the_start(model, plain.reset()[0]), 1e-5)
    assert found.notes and not diagnose(model, RACE).notes
    with pytest.warns(InputWarning, match="read as 1 times profit, which assumes that it has learned"):
        diagnose(reloaded.learn(64), RACE)


def test_sb3s_recipe_for_reloading_a_normaliser_keeps_the_critics_scale(tmp_path):
    def plain():
        return DummyVecEnv([lambda: MarketEnv(RACE, **FORMS)])

    model = PPO("MlpPolicy", VecNormalize(plain()), gamma=1, n_steps=64, seed=0).learn(128)
    model.save(tmp_path / "model.zip")
    model.get_env().save(tmp_path / "statistics.pkl")
    env = VecNormalize.load(tmp_path / "statistics.pkl", plain())
    env.training = env.norm_reward = False
    with pytest.warns(InputWarning, match="normalised the rewards, though norm_reward is now off"):
        found = diagnose(PPO.load(tmp_path / "model.zip", env=env), RACE)
    raw = raw_value_at_the_start(model, env.reset())
    assert expected_at_the_start(found) == pytest.approx(raw * env.ret_rms.var**0.5, rel=1e-4)


def test_the_mean_of_the_quantiles_serves_as_a_critic():
    env = MarketEnv(RACE, action="index", observation="features", reward_scale=0.5)
    model = QRDQN("MlpPolicy", env, gamma=1, buffer_size=10, seed=0, policy_kwargs={"n_quantiles": 7})
    quantiles = model.quantile_net(torch.as_tensor(seen := env.reset()[0][None]))[0]
    taken = model.predict(seen, deterministic=True)[0].item()
    assert expected_at_the_start(diagnose(model, RACE)) == pytest.approx(2 * quantiles[:, taken].mean().item(), 1e-4)


@pytest.mark.parametrize("options", [{}, {"episodes": 4000}])
def test_what_is_sold_out_has_no_exposure(options):
    market = Market(appeal=[1, 1], profit=[5, 1], stock=[1, 9], visibility=[1], horizon=4)
    exposure = diagnose("static", market, **options).exposure
    assert exposure[:, 0] == pytest.approx([1, 1 / 2, 1 / 4, 1 / 8], abs=0.03 if options else 1e-12)


def test_a_reward_that_is_no_multiple_of_profit_leaves_the_critic_out():
    env = TransformReward(gym.make("CMLAPP-v0", market=RACE, **FORMS), np.tanh)
    with pytest.warns(InputWarning, match="critic is left out"):
        assert diagnose(PPO("MlpPolicy", env, gamma=1), RACE).critic is None


def test_q_values_serve_as_a_critic_and_a_discount_is_warned_of():
    env = MarketEnv(RACE, action="index", observation="features", reward_scale=0.5)
    model = DQN("MlpPolicy", env, buffer_size=10, seed=0)
    with pytest.warns(InputWarning, match="discount 0.99"):
        found = diagnose(model, RACE)
    values = model.q_net(torch.as_tensor(env.reset()[0][None]))
    assert expected_at_the_start(found) == pytest.approx(2 * values.max().item(), abs=1e-5)

    env = MarketEnv(RACE, **FORMS)
    model = SAC("MlpPolicy", env, gamma=1, buffer_size=10, seed=0)
    with pytest.warns(InputWarning, match="entropy"):
        found = diagnose(model, RACE)
    seen = env.reset()[0][None]
    values = model.critic(torch.as_tensor(seen), torch.as_tensor(model.predict(seen, deterministic=True)[0]))
    assert expected_at_the_start(found) == pytest.approx(min(values).item(), abs=1e-5)


@pytest.mark.slow
def test_the_critic_of_our_own_trainer_has_learned_the_size_of_the_profit(trained):
    found = diagnose(trained, "small")
    assert found.value == pytest.approx(evaluate(trained, "small").value)
    assert 0.4 < expected_at_the_start(found) / found.value < 1.3


def test_monte_carlo_agrees_with_the_exact_account():
    market = Market.load("race", horizon=12)
    exact, sampled = diagnose("greedy", market), diagnose("greedy", market, episodes=20_000)
    assert (sampled.method, sampled.optimum) == ("monte-carlo", pytest.approx(exact.optimum))
    assert sampled.value == pytest.approx(evaluate("greedy", market, episodes=20_000).value)
    assert sampled.loss == pytest.approx(sampled.optimum - sampled.value)
    assert sampled.loss_by_step == pytest.approx(exact.loss_by_step, abs=4 * sampled.stderr)
    assert sampled.exposure == pytest.approx(exact.exposure, abs=0.02)
    assert sampled.mistakes[0].loss == pytest.approx(exact.mistakes[0].loss)
    assert "±" in str(sampled)


def test_an_agent_with_no_exact_value_is_held_against_the_optimum_in_the_states_that_it_meets():
    found = diagnose("random", RACE)
    assert (found.method, found.optimum) == ("monte-carlo", pytest.approx(solve_dp(RACE).value)) and found.mistakes
    with pytest.raises(InputError, match="no exact evaluation"):
        diagnose("random", RACE, exact=True)
    with pytest.warns(InputWarning, match="critic is left out"):
        assert diagnose("random", RACE, critic=len).critic is None


def test_a_loss_that_rests_on_a_rare_mistake_is_not_placed():
    optimal, market = make_agent("optimal", RACE), RACE

    def slips(downloads, step):
        return [] if downloads.sum() == downloads[2] == 1 and step == 5 else optimal.act(downloads, step)

    chance = diagnose(slips, market).mistakes[0].chance
    assert "more episodes" in str(diagnose(slips, market, episodes=int(4 / chance)))


def test_a_large_market_is_held_against_the_planner_which_is_no_optimum():
    market = Market.load("retail", horizon=60)
    found = diagnose("greedy", market, episodes=200)
    planner, greedy = (evaluate(name, market, episodes=200).value for name in ("planner", "greedy"))
    assert (found.optimum, found.against, found.mistakes) == (None, "planner", ())
    assert (found.value, found.loss) == pytest.approx((greedy, planner - greedy))
    assert "less than the planner. That is no optimum" in str(found)
    with pytest.raises(TooLargeError, match="too large to solve"):
        diagnose("greedy", market, exact=True)
    with pytest.raises(TooLargeError, match=r"GB.*A horizon of [\d,]+ would fit"):
        diagnose("greedy", Market.load("large", horizon=10**9))


def test_the_command_prints_the_finding_and_writes_a_report_in_which_names_stay_text(cmlapp, tmp_path):
    RACE.replace(name=["=1+1", "<b>Tea</b>", "[red]", "$5\x1b[2J$"], horizon=12).save("shop.toml")
    (tmp_path / "mine.py").write_text("def critic(downloads):\n    return 1.0 + 0 * downloads[:, 0]")
    command = "diagnose", "shop.toml", "--agent", "greedy", "--critic", "mine:critic", "--out", "out"
    printed = cmlapp(*command).out
    data = json.loads((tmp_path / "out" / "results.json").read_text())
    assert printed.startswith("It loses ") and "Share of loss" in printed and "\x1b" not in printed
    assert data["format"] == 1 and sum(data["loss_by_step"]) == pytest.approx(data["optimum"] - data["value"])
    assert data["critic"]["bias"][0] == pytest.approx(1 - data["value"])
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;b&gt;Tea" in page and "<b>Tea" not in page
    assert "'=1+1" in set(pd.read_csv(tmp_path / "out" / "exposure.csv")["product"])
    assert cmlapp(*command).code == 2
    assert cmlapp(*command, "--overwrite", "--json").json["value"] == data["value"]


def test_a_task_and_its_forms(cmlapp):
    found = diagnose(lambda features: 1 - features[:, :-1], "CMLAPP-React-v0")
    assert found.value == pytest.approx(evaluate(lambda features: 1 - features[:, :-1], "race", **FORMS).value)
    assert cmlapp("diagnose", "CMLAPP-React-v0", "--agent", "fixed", "--json").json["optimum"] == found.optimum
