import copy
import itertools
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from brute_force import MARKETS, awkward_market, chances, displays, one_step, total_value
from cmlapp_gym import InputError, Market, TooLargeError, best_display
from cmlapp_gym.envs.actions import ACTIONS
from cmlapp_gym.envs.interface import OBSERVATIONS
from cmlapp_gym.market.tasks import TASKS

ID = "cmlapp_gym:CMLAPP-v0"
FORMS = [
    dict(zip(("action", "observation", "reward"), values, strict=True))
    for values in itertools.product(
        ("ranking", "scores", "prices", "index"), ("downloads", "features"), ("sampled", "expected")
    )
]


def play(env, actions):
    steps = []
    for action in actions:
        observation, *rest, info = env.step(action)
        steps.append((observation.tolist(), *rest, info["picked"]))
        if rest[1]:
            env.reset()
    return steps


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["tiny", "tiny-stop", "trial-offer", "two-products"])
@pytest.mark.parametrize("form", FORMS, ids=lambda form: "-".join(form.values()))
def test_every_variant(form, name):
    env = gym.make(ID, market=MARKETS / f"{name}.toml", **form).unwrapped
    check_env(env, skip_render_check=True)
    sb3_check_env(env)

    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(30)]
    env.reset(seed=1)
    play(env, actions[:3])
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    assert play(env, actions) == play(copies[0], actions) == play(copies[1], actions)


COPIERS = [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))]


@pytest.mark.parametrize("copier", COPIERS)
def test_a_copy_sees_its_own_last_visit(copier):
    env = gym.make(ID, observation="last-visit")
    env.reset(seed=0)
    env.step([0, 1, 2])
    assert copier(env).step([4, 3, 2])[0][:5] == pytest.approx([0, 0, 0.25, 0.45, 1])


@pytest.mark.parametrize("make", [gym.make, partial(gym.make_vec, num_envs=3)], ids=["single", "vector"])
@pytest.mark.parametrize("name", ["CMLAPP-v0", *TASKS])
def test_copies_go_on_alike_and_apart_in_every_form(name, make):
    def play_on(env, actions):
        steps = []
        for action in actions:
            steps.append(env.step(action))
            if steps[-1][2] is True:
                steps.append(env.reset())
        return steps

    for action, observation in itertools.product(ACTIONS, OBSERVATIONS):
        try:
            env = make(name, action=action, observation=observation, horizon=5)
        except TooLargeError:
            assert action == "index"
            continue
        env.reset(seed=0)
        env.action_space.seed(0)
        actions = [env.action_space.sample() for _ in range(9)]
        play_on(env, actions[:2])
        copies = [copier(env) for copier in COPIERS]
        expected = play_on(env, actions[2:])
        for each in copies:
            assert data_equivalence(play_on(each, actions[2:]), expected, exact=True), (action, observation)


def test_the_checker_accepts_both_render_modes():
    check_env(gym.make(ID, render_mode="rgb_array").unwrapped)
    assert gym.spec("CMLAPP-v0").max_episode_steps is None


def test_every_display_is_reachable_and_earns_what_brute_force_says():
    for seed in range(60):
        market = awkward_market(seed)
        env = gym.make(ID, market=market, reward="expected")
        for display in displays(market):
            env.reset()
            assert env.step(display)[1] == pytest.approx(one_step(market, display, market.downloads), abs=1e-12)


@pytest.mark.parametrize("slots", [3, 20])
def test_repeats_leave_a_gap_unless_slots_must_be_filled(slots):
    market = Market(appeal=np.arange(1.0, 22), profit=np.arange(21.0), visibility=1 / np.arange(1, slots + 1))
    action, rest = [2, 2, 0, *range(4, slots + 1)], list(range(4, slots + 1))
    for display, shown in (("at-most", [2, 21, 0, *rest]), ("exactly", [2, 1, 0, *rest])):
        env = gym.make(ID, market=market, display=display, reward="expected")
        env.reset()
        assert env.step(action)[1] == pytest.approx(one_step(market, shown, market.downloads))


def test_scores_show_the_best_positive_ones():
    for display, shown in (("at-most", [1, 3, 5]), ("exactly", [1, 3, 2])):
        env = gym.make(ID, action="scores", display=display)
        env.reset()
        assert env.step([-0.5, 1, 0, 1, -1])[4]["ranking"].tolist() == shown


def test_zero_prices_are_greedy_and_a_bonus_is_in_units_of_the_largest_profit():
    env, market = gym.make(ID, market="retail", action="prices"), Market.load("retail")
    counts, _ = env.reset(seed=0)
    for bonus in [np.zeros(20)] * 10 + list(np.random.default_rng(0).uniform(-1, 1, (10, 20))):
        expected = best_display(market.replace(profit=market.profit + bonus * market.profit.max()), counts).ranking
        counts, _, _, _, info = env.step(bonus)
        assert info["ranking"][info["ranking"] < 20].tolist() == expected.tolist()


def test_picks_and_sales_follow_the_choice_rule():
    market, display, count = (Market.load(MARKETS / "trial-offer.toml", outside_weight=1), [3, 0, 2, 1], 200_000)
    envs = gym.make_vec(ID, count, market=market)
    envs.reset(seed=0)
    counts, _, _, _, info = envs.step(np.tile(display, (count, 1)))
    for product, chance in chances(market, display, market.downloads).items():
        for seen, p in ((info["picked"] == product, chance), (counts[:, product], chance * market.conversion[product])):
            assert abs(seen.mean() - p) < 4 * np.sqrt(p * (1 - p) / count)


@pytest.mark.parametrize("reward", ["sampled", "expected"])
def test_returns_agree_with_brute_force(reward):
    for seed in range(40):
        market, count = awkward_market(seed, longest=6), 20_000
        envs = gym.make_vec(ID, count, market=market, reward=reward)
        counts, _ = envs.reset(seed=seed)
        returns, running = np.zeros(count), np.ones(count, bool)

        def least_popular(downloads, _, slots=market.capacity):
            return np.argsort(downloads, kind="stable")[..., :slots]

        for step in range(market.horizon):
            counts, rewards, ended, _, _ = envs.step(least_popular(counts, step))
            returns += rewards * running
            running &= ~ended
        assert not running.any()
        # The last term covers sales too rare to have been seen.
        allowed = 4 * returns.std() / np.sqrt(count) + 50 / count
        assert abs(returns.mean() - total_value(market, least_popular)) < allowed, seed


@pytest.mark.parametrize("observation", ["downloads", "features"])
def test_an_episode_from_huge_counts(observation):
    env = gym.make(ID, downloads=2**40, observation=observation)
    returned = [env.reset(seed=0)]
    for step in range(1, 31):
        seen, reward, terminated, truncated, info = env.step([0, 1, 2])
        assert seen in env.observation_space
        assert (type(reward), terminated, truncated, info["step"]) == (float, step == 30, False, step)
        assert type(terminated) is type(truncated) is bool
        assert {key: type(value) for key, value in info.items()} == {"step": int, "picked": int}
        assert not any(np.shares_memory(seen, earlier) for earlier, _ in returned)
        seen[:] = 0  # must not reach the environment
        returned.append((seen, info))
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0, 1, 2])


def test_features():
    env = gym.make(ID, observation="features", downloads=5, horizon=4, outside_weight=0)
    env.reset()
    assert env.step([2, 5, 5])[0].tolist() == [0, 0, 0.5, 0, 0, 0.75]


@pytest.mark.parametrize(
    ("form", "action"),
    [
        ("ranking", [0, 1, 6]),
        ("ranking", [0, 1, -1]),
        ("ranking", [0, 1, 2**32]),
        ("ranking", [0, 1]),
        ("ranking", [0, 1, 1.5]),
        ("ranking", [0, 1, np.nan]),
        ("ranking", "abc"),
        ("scores", [0, 0, 0, 0, np.nan]),
        ("prices", [0, 0, 0, 0, np.inf]),
        ("prices", np.zeros((1, 5))),
    ],
)
def test_a_bad_action_changes_nothing(form, action):
    env = gym.make(ID, action=form).unwrapped
    env.reset(seed=0)
    twin, actions = copy.deepcopy(env), [env.action_space.sample() for _ in range(40)]
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert play(env, actions) == play(twin, actions)


@pytest.mark.parametrize("keyword", ["action", "observation", "reward", "market", "horizn"])
def test_bad_options_are_named(keyword):
    with pytest.raises(InputError, match=r"nonsense|horizn"):
        gym.make(ID, **{keyword: "nonsense"})


@pytest.mark.parametrize("market", ["small", "large"])
def test_rendering_shows_the_shelf_and_the_counts(market):
    frames = {}
    for mode in ("ansi", "rgb_array"):
        env = gym.make(ID, market=market, render_mode=mode, outside_weight=0)
        env.reset(seed=0)
        before = env.render()
        env.step([3] * env.unwrapped.market.capacity)
        frames[mode] = env.render()
        assert not np.array_equal(before, frames[mode])
    name = env.unwrapped.market.name[3]
    assert f"picked {name}" in frames["ansi"]
    assert f"> 1. {name}" in frames["ansi"]
    assert (frames["rgb_array"].shape, frames["rgb_array"].dtype) == ((400, 800, 3), np.uint8)


def test_last_visit_is_what_the_last_customer_did_and_nothing_more():
    market = Market.load("unknown-quality", visibility=[1, 2])
    envs = gym.make_vec("CMLAPP-v0", 200, market=market, observation="last-visit")
    seen, _ = envs.reset(seed=0)
    assert (seen == [0] * 9 + [1]).all()
    for step, (ranking, shown) in enumerate([([2, 0], [0.5, 0, 1]), ([3, 1], [0, 0.5, 0])], 1):
        seen, rewards, _, _, info = envs.step(np.tile(ranking, (200, 1)))
        picked = info["picked"][:, None] == np.arange(3)
        expected = np.tile(shown, (200, 1)), picked, picked & (rewards[:, None] > 0), np.full(200, 1 - step / 14)
        assert seen == pytest.approx(np.column_stack(expected)) and 0 < np.count_nonzero(rewards) < picked.sum()
