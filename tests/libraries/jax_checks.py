"""The environment in JAX against the Gymnasium form, and policies in JAX. These run in an environment of their own."""

import dataclasses
import re
import subprocess
import sys
from functools import partial

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnax.environments.environment import Environment
from gymnax.environments.spaces import gymnax_space_to_gym_space
from gymnax.wrappers.gym import GymnaxToGymWrapper, GymnaxToVectorGymWrapper
from gymnax.wrappers.purerl import FlattenObservationWrapper, LogWrapper, StickyActionWrapper

import brute_force
import cmlapp_gym.jax
import public_names
from cmlapp_agents import collect, evaluate
from cmlapp_experiments import diagnose, score
from cmlapp_gym import InputError, Market, customers, random_market, solve_dp
from cmlapp_gym.definition import market as plain
from cmlapp_gym.jax import make
from cmlapp_gym.market.tasks import TASKS

KEY = jax.random.key(0)
RACE = Market.load("race", horizon=5)


def tiring(market, ranking, downloads, step):
    return customers.logit(market, ranking, downloads, step) / (1 + customers.in_slots(downloads, ranking) % 2)


def some_options(seed):
    market = (brute_force.stocked_market if seed % 2 else brute_force.awkward_market)(seed, 5, 6)
    season = {"kind": "season", "peaks": list(range(market.n_products)), "width": 2}
    kind = [None, "cascade", None, season, {"kind": "fad", "peak": 1.5}, None, tiring][seed % 7]
    return {"market": market, "customers": kind, "action": ("ranking", "scores", "index")[seed % 3]}


@pytest.mark.parametrize("seed", range(63))
@pytest.mark.quick_cases(0, 1, 11, 13)
def test_chances_rewards_and_observations_match_state_by_state(seed):
    options = some_options(seed) | {"observation": ("downloads", "features")[seed // 3 % 2], "reward": "expected"}
    env, params = make(**options, reward_scale=0.5)
    market, theirs = options["market"], gym.make_vec("CMLAPP-v0", 40, **options, reward_scale=0.5)
    theirs.reset(seed=seed)
    theirs.action_space.seed(seed)
    step = jax.jit(jax.vmap(partial(env.step_env, params=params)))
    start = jax.vmap(env.reset)(keys := jax.random.split(KEY, 40))[1]
    for _ in range(market.horizon + 2):
        worlds, action = theirs.simulator.worlds, theirs.action_space.sample().round(1)
        live, counts, steps = ~worlds.ended, worlds.downloads.copy(), worlds.step.copy()
        state = start.replace(time=jnp.array(steps), downloads=jnp.array(counts))
        assert jax.vmap(env.get_obs)(state) == pytest.approx(theirs.simulator.observe(), abs=1e-6)
        _, _, reward, _, info = step(keys, state, action)
        expected = theirs.step(action)[1]
        assert np.array_equal(info["ranking"][live], worlds.shown.T[live]) and not info["invalid_action"].any()
        assert np.array(reward)[live] == pytest.approx(expected[live], rel=1e-5, abs=2e-6)
        chances = plain.pick_chances(params, info["ranking"], state.downloads, state.time, *env._customers)
        for row in np.flatnonzero(live)[:5] if not callable(kind := options["customers"]) else ():
            shown, kind = np.array(info["ranking"][row]), {"kind": kind} if isinstance(kind, str) else kind
            if kind:
                exact = brute_force.other_chances(market, kind, shown, counts[row], steps[row])
            else:
                exact = brute_force.chances(market, shown, counts[row])
            assert chances[row].tolist() == pytest.approx([exact.get(product, 0) for product in shown], abs=1e-6)

    seen = gymnax_space_to_gym_space(env.observation_space(params))
    assert np.array_equal(seen.high, theirs.single_observation_space.high) and not seen.low.any()
    space, own = env.action_space(params), theirs.single_action_space
    samples = np.array(jax.vmap(space.sample)(jax.random.split(KEY, 2000)))
    assert all(own.contains(sample) for sample in samples[:50]) and space.contains(own.sample())
    if options["action"] == "ranking":
        assert space.nvec == tuple(own.nvec) and len(np.unique(samples)) == market.n_products + 1


def returns(env, params, policy, episodes):
    def episode(key):
        def step(now, key):
            seen, state, live = now
            seen, state, reward, terminated, truncated, _ = env.step(key, state, policy(seen[None])[0], params)
            return (seen, state, live & ~terminated), (reward * live, truncated)

        return jax.lax.scan(step, (*env.reset(key, params), True), jax.random.split(key, int(params.horizon)))

    (_, _, live), (rewards, truncated) = jax.vmap(episode)(jax.random.split(KEY, episodes))
    assert not (live.any() or truncated.any())
    return np.array(rewards, float).sum(axis=1)


def reacting(features):
    return jnp.sin(3 * jnp.arange(features.shape[1] - 1) + 1) + 0.7 * features[:, :-1] - 0.3 * features[:, -1:] + 0.4


@pytest.mark.parametrize("seed", range(28))
@pytest.mark.quick_cases(3)
def test_mean_returns_are_the_exact_values(seed):
    options = some_options(seed) | {"action": "scores", "observation": "features"}
    found = returns(*make(**options), reacting, 40_000)
    exact = evaluate(jax.jit(reacting), **options, exact=True).value
    assert found.mean() == pytest.approx(exact, abs=4 * found.std() / 200 + 1e-4)


def reading_it_all(env, params):
    """Scores that depend on every entry of the observation."""
    shape, rng = env.observation_space(params).shape, np.random.default_rng(0)
    weights = rng.normal(size=(np.prod(shape), params.n_products)) / np.prod(shape) ** 0.5
    return jax.jit(lambda seen: jnp.tanh(0.3 + 2 * seen.reshape(len(seen), -1) @ weights))


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.quick_cases("CMLAPP-Explore-v0", "CMLAPP-Audiences-v0")
def test_a_policy_earns_the_same_as_in_gymnasium_on_every_task(task):
    env, params = make(task)
    policy, episodes = reading_it_all(env, params), min(8000, 600_000 // int(params.horizon))
    found, theirs = returns(env, params, policy, episodes), gym.make_vec(task, episodes)
    seen, earned = theirs.reset(seed=0)[0], 0
    for _ in range(int(params.horizon)):
        seen, reward, *_ = theirs.step(np.array(policy(seen)))
        earned += reward
    assert isinstance(env, Environment) and env.default_params is params
    assert found.mean() == pytest.approx(earned.mean(), abs=4 * np.hypot(found.std(), earned.std()) / episodes**0.5)


def with_the_luck_of(simulator, state):
    """The state of Gymnasium's worlds, as JAX holds it."""
    worlds, drawn, changes = simulator.worlds, simulator.draws, {}
    if drawn.arrivals:
        changes["segment"] = jnp.array(drawn.arrivals.segment)
    if state.last_visit is not None:
        changes["last_visit"] = jnp.array(worlds.shown.T, int), jnp.array(worlds.picked), jnp.array(worlds.sold)
    for name, values in (("truth", drawn.truth), ("belief", drawn.known)) if drawn.truth else ():
        ours = getattr(state, name)
        changes[name] = ours._make(jnp.array(getattr(values, field)) for field in ours._fields)
    return state.replace(time=jnp.array(worlds.step), downloads=jnp.array(worlds.downloads), **changes)


MIXED = {
    f"{name}, {form}": {"market": market, "observation": form, "action": "scores", "reward": "expected"}
    for form in ("products", "last-visit", "features")
    for name, market in {
        "shared": brute_force.with_customers(Market.load("audiences", personalised=False, stock=2), 1),
        "personalised": brute_force.with_customers(Market.load("audiences", outside_weight=0), 2),
        "hidden": Market.load("unknown-quality", appeal_spread=0.5, profit_spread=0.3, stock=3),
    }.items()
}


@pytest.mark.parametrize("case", [*TASKS, *MIXED])
@pytest.mark.quick_cases("CMLAPP-Catalogues-v0", "CMLAPP-Memory-v0", "shared, products", "hidden, products")
def test_the_same_states_give_the_same_observations_rewards_and_evidence(case):
    options = MIXED.get(case, {"market": case, "reward": "expected"})
    (env, params), theirs = make(**options), gym.make_vec("CMLAPP-v0", 60, **options)
    seen, keys = theirs.reset(seed=0)[0], jax.random.split(KEY, 60)
    theirs.action_space.seed(0)
    start, observe = jax.vmap(env.reset)(keys)[1], jax.jit(jax.vmap(env.get_obs))
    step, agreeing = jax.jit(jax.vmap(partial(env.step_env, params=params))), 0
    assert gymnax_space_to_gym_space(env.observation_space(params)) == theirs.single_observation_space
    for _ in range(min(int(params.horizon), 14)):
        state, action = with_the_luck_of(theirs.simulator, start), theirs.action_space.sample()
        assert observe(state) == pytest.approx(seen, abs=2e-5)
        ours, after, reward, _, info = step(keys, state, action)
        seen, expected, _, _, reported = theirs.step(action)
        assert reward == pytest.approx(expected, rel=1e-4, abs=1e-6)
        same = (info["picked"] == reported["picked"]) & (after.downloads == theirs.simulator.worlds.downloads).all(
            axis=1
        )
        same = np.array(same & (info.get("segment", 0) == reported.get("segment", 0)))
        assert np.array(ours)[same] == pytest.approx(seen[same], abs=2e-5)
        agreeing += same.sum()
    assert agreeing > 30


def test_a_policy_and_a_critic_are_compiled_for_few_sizes_of_batch():
    traced = []
    policy, critic = (
        jax.jit(lambda seen, f=f: traced.append(f) or f(seen)) for f in (reacting, lambda seen: seen[:, -1])
    )
    found = diagnose(policy, "CMLAPP-React-v0", critic=critic)
    assert found.method == "exact" and found.critic.bias[0] == pytest.approx(1 - found.value) and len(traced) <= 10


class Predicting:
    def __init__(self, function):
        self.predict = lambda seen, deterministic: (np.asarray(function(seen)), None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrapped", [lambda f: f, lambda f: lambda seen: np.asarray(f(seen)), Predicting])
def test_near_ties_that_depend_on_the_size_of_the_batch_are_no_memory(wrapped):
    sizes = []

    @jax.jit
    def policy(seen):
        sizes.append(len(seen))
        return jnp.zeros_like(seen[:, :-1]) + 0.5 + 1e-7 * jnp.roll(jnp.arange(4), len(seen).bit_length())

    first, again = (score(wrapped(policy), "CMLAPP-React-v0") for _ in range(2))
    assert first == again and first.method == "exact" and len(sizes) <= 5


def test_actions_and_chances_in_bfloat16():
    held = jnp.array([1, 0.5, -1, 0.25], jnp.bfloat16)
    found = score(lambda seen: jnp.tile(held, (len(seen), 1)), "CMLAPP-React-v0")
    assert found == score(lambda seen: np.tile([1, 0.5, -1, 0.25], (len(seen), 1)), "CMLAPP-React-v0")

    def uniform(dtype):
        policy = type("Uniform", (), {"action_chances": lambda _, seen: jnp.full((len(seen), 73), 1 / 73, dtype)})
        return evaluate(policy(), RACE, action="index", observation="features").value

    assert uniform(jnp.bfloat16) == pytest.approx(uniform(jnp.float32))


@pytest.mark.parametrize("is_for_a_batch", [False, True])
def test_a_policy_that_takes_a_key_samples_for_each_episode(is_for_a_batch):
    def uniform(observation, rng):
        return jax.random.randint(rng, (len(observation[:, 0]),) if is_for_a_batch else (), 0, 73)

    forms = {"action": "index", "observation": "features"}
    found, again = (evaluate(uniform, RACE, **forms) for _ in range(2))
    exact = collect("greedy", RACE, episodes=1, epsilon=1, **forms).value
    assert found == again and found.value == pytest.approx(exact, abs=4 * found.stderr) and found.stderr < 0.03 * exact


def test_changed_parameters_leave_nothing_stale():
    env, params = make("CMLAPP-React-v0")
    changes = {"horizon": 48, "visibility": [0.2, 1, 0.1, 0.6]}
    found = returns(env, params.replace(**changes), reacting, 4000)
    exact = evaluate(reacting, Market.load("race", capacity=3, **changes), action="scores", observation="features")
    assert found.mean() == pytest.approx(exact.value, abs=4 * np.hypot(found.std() / 63, exact.stderr))
    for cause, changes in {
        "visibility has shape": {"visibility": jnp.ones(2)},
        "profit has shape": {"profit": jnp.ones(3)},
        "its exponent does not fit": {"influence": params.influence.replace(kind="linear", exponent=2.0)},
    }.items():
        with pytest.raises(InputError, match=cause):
            env.step(KEY, env.reset(KEY)[1], jnp.zeros(4), params.replace(**changes))


def test_with_64_bits_the_log_wrapper_can_be_scanned():
    with jax.enable_x64():
        env, params = make(RACE, action="index", reward="expected")
        logged = LogWrapper(env)

        def step(state, key):
            _, state, reward, *_ = logged.step(key, state, 3, params)
            return state, reward

        state, rewards = jax.lax.scan(step, logged.reset(KEY, params)[1], jax.random.split(KEY, 5))
        assert float(state.returned_episode_returns) == pytest.approx(float(rewards.sum()), rel=1e-6)


def test_flaxs_classes_in_a_script_keep_their_fields_in_a_benchmark(python):
    script = """
import jax, optax
from flax import linen, struct
from flax.training.train_state import TrainState
from cmlapp_experiments import benchmark

class State(TrainState):
    best: int
    agents: tuple = struct.field(pytree_node=False, default=("greedy", "fixed"))

@struct.dataclass
class Step:
    size: int = 1

class Network(linen.Module):
    width: int
    @linen.compact
    def __call__(self, seen):
        return linen.Dense(self.width)(seen)

def train(task, seed, steps):
    params = Network(3).init(jax.random.key(seed), jax.numpy.ones(2))
    state = State.create(apply_fn=None, params=params, tx=optax.sgd(1), best=seed - 1)
    state = jax.jit(lambda state, step: state.replace(best=state.best + step.size))(state, Step())
    return state.agents[int(state.best)]

print(*benchmark(train, tasks="CMLAPP-LookAhead-v0", seeds=2).shares["CMLAPP-LookAhead-v0"])
"""
    assert list(map(float, python(script).split())) == pytest.approx([0.504, 0.921], abs=0.001)


def test_its_names_are_as_listed():
    listed = [line for line in public_names.listed() if line.startswith("cmlapp_gym.jax.")]
    fields = (f"cmlapp_gym.jax.params.{field.name}" for field in dataclasses.fields(make()[1]))
    public_names.assert_as_listed([*public_names.lines_of(cmlapp_gym.jax), *fields], listed)


def test_vmap_over_markets():
    markets = [random_market(4, 2, 6, seed=seed, influence=f"power:{seed + 1},0.{seed + 3}") for seed in range(3)]
    env, _ = make(markets[0], reward="expected")
    stacked = jax.tree.map(lambda *each: jnp.stack(each), *(make(market)[1] for market in markets))

    def reward(params):
        state = env.reset(KEY, params)[1]
        return env.step(KEY, state.replace(downloads=jnp.array([3, 0, 1, 0])), jnp.array([2, 0]), params)[2]

    expected = [brute_force.one_step(market, (2, 0), (3, 0, 1, 0)) for market in markets]
    assert jax.jit(jax.vmap(reward))(stacked).tolist() == pytest.approx(expected, rel=1e-5)


def test_gymnaxs_wrappers():
    env, params = make(RACE, action="index", observation="features")
    wrapped = LogWrapper(StickyActionWrapper(FlattenObservationWrapper(env), 0.2))
    _, state = wrapped.reset(KEY, params)
    total = 0
    for key in jax.random.split(KEY, 5):
        seen, state, reward, terminated, _, info = wrapped.step(key, state, 3, params)
        total += reward
    assert terminated and info["returned_episode_lengths"] == 5 and info["returned_episode_returns"] == total
    assert (seen[-1], info["final_observation"][-1]) == (1, 0)
    assert env.state_space(params).contains(env.reset(KEY)[1]) and env.num_actions == 73
    for form in ("ranking", "scores", "index"):
        for each in (GymnaxToGymWrapper(*make(RACE, action=form)), GymnaxToVectorGymWrapper(make(action=form)[0], 3)):
            each.reset(seed=0)
            assert each.observation_space.contains(np.array(each.step(each.action_space.sample())[0]))
    limited = params.replace(max_steps_in_episode=1)
    assert [bool(flag) for flag in env.step(KEY, env.reset(KEY)[1], 0, limited)[3:5]] == [False, True]


@pytest.mark.parametrize(
    ("form", "action", "shown", "filled"),
    [
        ("scores", [np.nan, 0.5, np.inf, -np.inf], [2, 1, 4], [2, 1, 0]),
        ("scores", [np.nan] * 4, [4, 4, 4], [0, 1, 2]),
        ("ranking", [-1, 0, 9], [4, 0, 4], [1, 0, 2]),
        ("ranking", [np.nan, 1.5, 3], [4, 4, 3], [0, 1, 3]),
        ("index", 73, [4, 4, 4], [0, 1, 2]),
        ("index", -1, [4, 4, 4], [0, 1, 2]),
    ],
)
@pytest.mark.quick_cases(0, 3)
def test_bad_actions_do_what_the_manual_says(form, action, shown, filled):
    for display, expected in (("at-most", shown), ("exactly", filled)):
        env, _ = make(RACE, action=form, display=display, reward="expected")
        _, _, reward, _, _, info = env.step(KEY, env.reset(KEY)[1], jnp.array(action))
        assert info["ranking"].tolist() == expected and info["invalid_action"] and np.isfinite(reward)


def test_the_rest_is_refused_by_name():
    for cause, options in {
        "no pins or caps": {"pin": [1, 0, 0, 0]},
        "action prices is not in JAX": {"action": "prices"},
        "unknown observation": {"observation": "counts"},
        "a spread over 4": {"appeal_spread": 9, "draw": "shown"},
        "no regret": {"regret": True},
        "unknown reward": {"reward": "mean"},
        "32-bit integers": {"downloads": 2**31},
        "appeal goes outside": {"appeal": [1e-40, 1, 1, 1]},
        "influence goes outside": {"influence": "power:1e-10,30", "horizon": 100},
        "cannot trace": {"customers": lambda market, ranking, *_: np.zeros(ranking.shape) * np.exp(ranking)},
        "sum to over 1": {"customers": lambda market, ranking, *_: jnp.ones(ranking.shape)},
    }.items():
        with pytest.raises(InputError, match=cause):
            make(RACE, **options)
    env, _ = make(RACE, customers=lambda *given: customers.logit(*given) * (1 - 2 * given[3][:, None]))
    with pytest.raises(InputError, match="must have"):
        env.step(KEY, env.reset(KEY)[1], jnp.zeros(2, int))
    assert np.isnan(env.step(KEY, env.reset(KEY)[1].replace(time=1), jnp.arange(3))[2])


def test_with_64_bits_huge_counts_work():
    with jax.enable_x64():
        env, _ = make(market := RACE.replace(downloads=[2**40, 0, 1, 2]), reward="expected")
        seen, _, reward, *_ = env.step(KEY, env.reset(KEY)[1], jnp.array([3, 0, 1]))
        assert float(reward) == pytest.approx(brute_force.one_step(market, (3, 0, 1), market.downloads), rel=1e-12)
        assert seen.tolist() == [2**40 + 1, 0, 1, 2]


def test_the_definitions_recurrence_runs_on_jax_arrays():
    market = RACE.replace(horizon=3, stock=[1, 2, 9, 9])
    assert plain.optimum(market, xp=jnp) == pytest.approx(solve_dp(market).value, rel=1e-5)


def test_the_manuals_page_runs():
    namespace, page = {}, (brute_force.ROOT / "docs" / "jax.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", page)), namespace)
    assert namespace["reward_under"](0.0) < namespace["reward_under"](1.0)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["CMLAPP-LookAhead-v0", "CMLAPP-Explore-v0", "CMLAPP-Memory-v0"])
def test_the_recipe_nears_the_optimum(task):
    recipe = brute_force.ROOT / "examples" / "ppo_jax.py"
    printed = subprocess.run([sys.executable, recipe, task], capture_output=True, text=True, check=True).stdout
    assert float(printed.partition("%")[0]) > 95


@pytest.mark.slow
def test_the_recipe_runs_in_a_benchmark(cmlapp):
    train = f"{brute_force.ROOT / 'examples' / 'ppo_jax.py'}:train"
    found = cmlapp("benchmark", train, "--tasks", "CMLAPP-Memory-v0", "--seeds", 2, "--steps", 6000, "--json").json
    assert not found["failed"] and len(set(found["shares"]["CMLAPP-Memory-v0"])) == 2 and found["iqm"] > 0.5
