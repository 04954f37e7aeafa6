"""Options, changed settings, regret, and what other libraries ask of the environments."""

import copy
import json
import pickle
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from brute_force import MARKETS, awkward_market, displays, one_step, total_value, value_function
from cmlapp_gym import InputError, InputWarning, Market, MarketEnv, TooLargeError, solve_dp

ID = "cmlapp_gym:CMLAPP-v0"
TINY = Market.load(MARKETS / "tiny.toml")
RICH = TINY.replace(profit=10 * TINY.profit, horizon=20)
SHOWN = [1, 3]


def test_indices_number_every_display_once():
    for seed in range(40):
        market = awkward_market(seed)
        env, shown = gym.make(ID, market=market, action="index"), []
        for index in range(env.action_space.n):
            env.reset()
            shown.append(tuple(env.step(index)[4]["ranking"]))
        assert shown == list(displays(market))
    for bad in (-1, env.action_space.n, 0.5, [0]):
        with pytest.raises(InputError, match="action"):
            env.reset()
            env.step(bad)
    with pytest.raises(TooLargeError, match="over 100,000 displays"):
        gym.make(ID, market="musiclab", action="index")


@pytest.mark.parametrize(("action", "length"), [("index", 21), ("ranking", 10)])
def test_masks_are_flat(action, length):
    assert MarketEnv(TINY, action=action).action_masks().tolist() == [True] * length
    assert gym.make_vec(ID, 3, market=TINY, action=action).action_masks().shape == (3, length)


def test_a_ranking_passed_as_scores_gets_a_warning(recwarn):
    env = MarketEnv(MARKETS / "trial-offer.toml", action="scores")
    env.reset()
    env.step([1, 0, 0, 1])
    env.step([3.5, 0, 1, 2])
    assert not recwarn
    with pytest.warns(InputWarning, match="looks like a ranking"):
        env.step([2, 0, 3, 1])


def test_the_value_of_a_display_and_its_regret_agree_with_brute_force():
    for seed in range(80):
        market = awkward_market(seed)
        solution, env = solve_dp(market, keep=True), MarketEnv(market, regret=True)
        start, best = market.downloads, value_function(market)
        for display in displays(market):

            def policy(downloads, step, first=display, own=solution):
                return own.display_at(downloads, step).ranking if step else first

            expected = total_value(market, policy)
            assert solution.value_of(display, start, 0) == pytest.approx(expected, abs=1e-10)
            assert env.reset()[1]["regret"] == 0.0
            assert env.step(display)[4]["regret"] == pytest.approx(best(tuple(start), 0) - expected, abs=1e-10)


@pytest.mark.parametrize("name", ["tiny", "tiny-stop", "trial-offer"])
def test_summed_regret_has_the_mean_optimum_less_value(name):
    market = Market.load(MARKETS / f"{name}.toml")
    display, count = list(displays(market))[3], 20_000
    envs = gym.make_vec(ID, count, market=market, regret=True)
    envs.reset(seed=0)
    total, running = np.zeros(count), np.ones(count, bool)
    for _ in range(market.horizon):
        _, _, ended, _, info = envs.step(np.tile(display, (count, 1)))
        total += running * info["regret"]
        running &= ~ended
    expected = total_value(market) - total_value(market, lambda *_: display)
    assert abs(total.mean() - expected) < 4 * total.std() / np.sqrt(count)


def test_regret_is_refused_where_it_is_not_known_and_is_light_to_copy():
    with pytest.raises(TooLargeError, match="regret needs the exact optimum"):
        gym.make(ID, market="retail", regret=True)
    env = MarketEnv("small", regret=True)
    with pytest.raises(InputError, match="cannot be reached"):
        env.reset(options={"downloads": [3, 0, 0, 0, 0]})
    env.reset(seed=0)
    assert len(pickle.dumps(env)) < 100_000
    assert copy.deepcopy(env).step([0, 1, 2])[4]["regret"] == env.step([0, 1, 2])[4]["regret"] > 0


@pytest.mark.filterwarnings("ignore:.*widened")
def test_reset_starts_from_the_given_state_once():
    env, counts = gym.make(ID, market=TINY, reward="expected"), [0, 50, 0, 2]
    observation, info = env.reset(options={"downloads": counts, "step": 7})
    assert (observation.tolist(), info["step"]) == (counts, 7)
    observation, reward, ended, _, _ = env.step(SHOWN)
    assert (reward, ended) == (pytest.approx(one_step(TINY, SHOWN, counts)), True)
    assert observation in env.observation_space
    assert not env.reset()[0].any()

    envs = gym.make_vec(ID, 2, market=TINY)
    assert envs.reset(options={"step": [1, 2], "downloads": counts})[1]["step"].tolist() == [1, 2]
    assert envs.reset(options={"step": 5, "reset_mask": np.array([True, False])})[0].tolist() == [[0] * 4, counts]


@pytest.mark.parametrize("make", [gym.make, partial(gym.make_vec, num_envs=2)], ids=["single", "vector"])
def test_a_space_that_must_widen_does_so_for_whoever_holds_it(make):
    env = make(ID, market=TINY)
    held = env.observation_space  # as by a wrapper, a vector of environments or a replay buffer
    with pytest.warns(InputWarning, match=r"widened.*downloads="):
        observation, _ = env.reset(options={"downloads": [0, 50, 0, 2]})
    assert observation in held and held.high.max() == 58
    with warnings.catch_warnings(action="error"):
        make(ID, market=TINY, downloads=50).reset(options={"downloads": [0, 50, 0, 2]})


@pytest.mark.parametrize("options", [{"step": 8}, {"downloads": [1]}, {"downloads": [-1] * 4}, {"market": "small"}])
def test_bad_options_change_nothing(options):
    env = MarketEnv(TINY)
    env.reset()
    env.step(SHOWN)
    with pytest.raises(InputError, match=r"step|downloads|4 products"):
        env.reset(options=options)
    assert (env.step(SHOWN)[4]["step"], env.market) == (2, TINY)


def test_other_options_get_a_warning():
    with pytest.warns(InputWarning, match="ignores the option 'horizon'"):
        MarketEnv().reset(options={"horizon": 3})


@pytest.mark.filterwarnings("ignore:.*widened")
def test_new_settings_apply_at_the_next_reset():
    env, first = gym.make(ID, market=TINY, reward="expected"), one_step(TINY, [1], [0] * 4)
    env.reset(seed=0)
    env.set_wrapper_attr("market", RICH)
    env.unwrapped.reward_scale = 0.5
    assert env.step([1, 4])[1] == pytest.approx(first)
    env.reset()
    assert env.step([1, 4])[1] == pytest.approx(5 * first)
    assert env.observation_space.high.tolist() == [20] * 4
    env.reset(options={"market": TINY})
    assert env.step([1, 4])[1] == pytest.approx(0.5 * first)


@pytest.mark.filterwarnings("ignore:.*widened")
def test_a_seed_gives_the_same_episode_in_a_market_that_came_as_an_option():
    moved, made = MarketEnv(TINY), MarketEnv(RICH)
    moved.reset(seed=3, options={"market": RICH})
    made.reset(seed=3)
    assert [moved.step(SHOWN)[1] for _ in range(20)] == [made.step(SHOWN)[1] for _ in range(20)]


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.filterwarnings("ignore:.*widened")
def test_a_vector_changes_its_market_when_the_first_episode_ends(mode):
    envs = gym.make_vec(ID, 2, market=TINY, reward="expected", autoreset_mode=mode)
    envs.reset(options={"step": [6, 0]})
    envs.market = RICH
    steps = [envs.step([SHOWN] * 2) for _ in range(3 + (mode is AutoresetMode.NEXT_STEP))]
    assert [flags.tolist() for flags in steps[1][2:4]] == [[True, False], [False, True]]
    assert steps[-1][1] == pytest.approx(10 * steps[0][1])


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_time_limit_is_that_of_gymnasiums_wrapper(mode):
    options = {"market": MARKETS / "tiny-stop.toml", "outside_weight": 0.3, "max_episode_steps": 3}
    ours = gym.make_vec(ID, 4, autoreset_mode=mode, **options)
    theirs = gym.make_vec(ID, 4, "sync", {"autoreset_mode": mode}, **options)
    runs = []
    for envs in (ours, theirs):
        envs.reset(seed=[1, 2, 3, 4])
        runs.append([[part.tolist() for part in envs.step(np.array([SHOWN] * 4))[:4]] for _ in range(25)])
    assert runs[0] == runs[1]
    assert any(any(step[3]) for step in runs[0])


def test_an_unknown_keyword_is_pythons_usual_error():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make(ID, frameskip=1, from_pixels=False)


def test_the_class_takes_a_config():
    assert MarketEnv({}).market == Market.load("small")
    env = MarketEnv({"market": TINY, "action": "index", "horizon": 3})
    assert (env.market, env.action_space.n) == (TINY.replace(horizon=3), 21)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize("keywords", [{"market": TINY}, {"market": MARKETS / "tiny.toml", "profit": np.ones(4)}])
def test_a_spec_goes_through_json(make, keywords):
    env = make(ID, action="scores", **keywords)
    again = make(EnvSpec.from_json(json.dumps(json.loads(env.spec.to_json()))))
    assert (again.unwrapped.market, again.action_space) == (env.unwrapped.market, env.action_space)


def test_a_person_sees_every_step(capsys):
    for make, action in ((gym.make, [0, 1, 2]), (gym.make_vec, [[0, 1, 2]])):
        env = make(ID, render_mode="human")
        env.reset()
        env.step(action)
        out = capsys.readouterr().out
        assert (out.count("Before the first"), out.count("Customer 1 of 30")) == (1, 1)
        assert env.render() is None
        capsys.readouterr()
