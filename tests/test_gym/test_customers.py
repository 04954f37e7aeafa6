import copy
import json
import pickle
import tracemalloc
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import brute_force
from cmlapp_agents import collect, evaluate
from cmlapp_gym import InputError, Market, MarketEnv, TooLargeError, customers, solve_dp, tabulate, upper_bound
from cmlapp_gym.definition import market as plain

ANSWERS = json.loads((brute_force.MARKETS / "customers.json").read_text())
FAD = {"kind": "fad", "peak": 1.5}
RACE = Market.load("race", horizon=5)


def some_market(seed):
    market = (brute_force.stocked_market if seed % 2 else brute_force.awkward_market)(seed)
    return brute_force.with_rules(market, seed) if seed % 4 > 1 else market


def some_customers(market, seed):
    peaks = np.random.default_rng(seed).uniform(0, 4, market.n_products).tolist()
    return [{"kind": "cascade"}, {"kind": "season", "peaks": peaks, "width": 1.5}, FAD][seed % 3]


def as_function(kind):
    return partial(getattr(customers, kind["kind"]), **{key: kind[key] for key in kind if key != "kind"})


@pytest.mark.parametrize("name", ANSWERS)
def test_the_independent_answers(name):
    answer = ANSWERS[name]
    market, kind = Market.load(answer["market"]), answer["customers"]
    displays, function = np.array(plain.displays(market)), as_function(kind)

    def held(display):
        def act(downloads, step):
            return np.tile(display, (len(downloads), 1))

        act.batched = True
        return act

    def for_the_next(downloads, step):
        each, counts = np.tile(displays, (len(downloads), 1)), downloads.repeat(len(displays), axis=0)
        profits = plain.expected_profit(market, each, function(market, each, counts, np.full(len(each), step)))
        return displays[profits.reshape(len(downloads), -1).argmax(axis=1)]

    for_the_next.batched = True
    value = partial(evaluate, market=market, customers=kind, exact=True)
    found = {
        "optimum": solve_dp(market, customers=kind).value,
        "optimal_for_logit": value("optimal").value,
        "best_fixed_display": max(value(held(display)).value for display in displays),
        "best_for_next_customer": value(for_the_next).value,
    }
    assert found == pytest.approx({key: answer[key] for key in found}, abs=1e-9)


@pytest.mark.parametrize("seed", range(72))
def test_the_optimum_and_every_action_value_are_those_of_brute_force(seed):
    market = some_market(seed)
    kind, close = some_customers(market, seed), {"abs": 1e-10}
    best, solution = brute_force.state_values(market, customers=kind), solve_dp(market, customers=kind, keep=True)
    assert solution.value == pytest.approx(best.total, **close) == solve_dp(market, customers=as_function(kind)).value
    tables, no_misses = tabulate(market, customers=kind), (0,) * market.n_products
    assert solution.value_at(tables.downloads, tables.step) == pytest.approx(tables.values, **close)
    for row in np.random.default_rng(seed).integers(len(tables.step), size=4):
        downloads, step = tables.downloads[row], tables.step[row]
        state = tuple(downloads), no_misses, step, None
        shown = market.allowed.repaired(tables.rankings, downloads)
        expected = [best.after(state, tuple(display)) for display in shown]
        assert tables.action_values[row] == pytest.approx(expected, **close)
        assert solution.value_of(shown, [downloads] * len(shown), step) == pytest.approx(expected, **close)
        display, ranking = solution.display_at(downloads, step), np.full(market.capacity, market.n_products)
        ranking[np.isin(market.positions, display.positions)] = display.ranking
        assert best.after(state, tuple(ranking)) == pytest.approx(best(state), **close)
        picks = brute_force.other_chances(market, kind, ranking, downloads, step)
        assert display.no_purchase == pytest.approx(1 - sum(picks.values()), **close)
    if not market.allowed.has_rules:
        assert plain.optimum(market, as_function(kind)) == pytest.approx(best.total, **close)


@pytest.mark.parametrize("seed", range(60))
def test_the_plain_logit_gives_the_compiled_solvers_optimum(seed):
    market = some_market(seed)
    assert solve_dp(market, customers=customers.logit).value == pytest.approx(solve_dp(market).value, abs=1e-10)
    assert solve_dp(market, customers="logit").value == solve_dp(market).value


def episodes(market, seed, **options):
    envs = gym.make_vec("CMLAPP-v0", 20, market=market, reward=("sampled", "expected")[seed // 3 % 2], **options)
    envs.reset(seed=seed)
    envs.action_space.seed(seed)
    return np.array([np.column_stack(envs.step(envs.action_space.sample())[:3]) for _ in range(12)])


@pytest.mark.parametrize("seed", range(48))
def test_compiled_customers_play_the_episodes_of_their_plain_functions(seed):
    market = some_market(seed)
    kind = some_customers(market, seed)
    for compiled, function in ((kind, as_function(kind)), (None, customers.logit)):
        ours, theirs = (episodes(market, seed, customers=each) for each in (compiled, function))
        assert np.allclose(ours, theirs, rtol=0, atol=1e-12)
    assert np.array_equal(episodes(market, seed), episodes(market, seed, customers="logit"))


def test_they_do_so_past_the_end_of_their_tables():
    market = RACE.replace(horizon=10**6, downloads=[70_000, 0, 65_530, 9], influence="log:1")
    for kind in ({"kind": "fad", "peak": 5e4}, {"kind": "season", "peaks": [0, 2e4, 5e4, 1e5], "width": 4e4}):
        envs = [MarketEnv(market, customers=each, reward="expected") for each in (kind, as_function(kind))]
        for env in envs:
            env.reset(seed=0, options={"step": 50_000})
        assert envs[0].step([0, 2, 3])[1] == pytest.approx(envs[1].step([0, 2, 3])[1], rel=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_episodes_earn_the_exact_value(seed):
    market = some_market(seed).replace(downloads=0)
    kind = some_customers(market, seed)
    data = collect("popularity", market, customers=kind, episodes=20_000, epsilon=0.5, action="index", seed=seed)
    returns = np.add.reduceat(data.rewards, np.append(0, np.flatnonzero(data.terminations)[:-1] + 1))
    assert data.method == "exact" and returns.mean() == pytest.approx(data.value, abs=4 * returns.std() / 140 + 1e-9)
    exact = evaluate("greedy", market, customers=kind, exact=True).value
    for count in (40, 4000):  # by profit, and by regret
        sampled = evaluate("greedy", market, customers=kind, episodes=count)
        assert sampled.value == pytest.approx(exact, abs=4.5 * sampled.stderr + 0.02 * abs(exact) + 1e-9)


def test_a_task_brings_its_customers_wherever_it_goes():
    task, optimum = "CMLAPP-Fad-v0", ANSWERS["fad"]["optimum"]
    assert solve_dp(task).value == pytest.approx(optimum) == tabulate(task).values[0]
    assert solve_dp(task, customers="logit").value == solve_dp("fad").value == solve_dp(Market.load(task)).value
    changed = gym.make("CMLAPP-v0", market="fad", action="scores", regret=True)
    changed.reset(options={"market": task})
    for env in (gym.make(task, regret=True), MarketEnv(task, regret=True), changed):
        env.reset(seed=0)
        assert env.unwrapped.market == Market.load("fad", customers=FAD)
        assert env.step(-np.ones(4))[4]["regret"] == pytest.approx(
            optimum - solve_dp(task, keep=True).value_at([0] * 4, 1)
        )


def picky(market, ranking, downloads, step):
    return customers.logit(market, ranking, downloads, step) / (1 + step[:, None])


@pytest.mark.parametrize("kind", [{"kind": "season", "peaks": np.arange(4), "width": 2}, picky])
def test_customers_survive_copies_and_specs(kind):
    env = gym.make("CMLAPP-v0", market=RACE, customers=kind, reward="expected")
    spec = EnvSpec.from_json(env.spec.to_json()) if isinstance(kind, dict) else env.spec
    rewards = []
    for each in (env, gym.make(spec), copy.deepcopy(env), pickle.loads(pickle.dumps(env.unwrapped)), MarketEnv(RACE)):
        each.reset(seed=1, options={"step": 2})
        rewards.append(each.step([0, 1, 2])[1])
    assert len(set(rewards[:-1])) == 1 and rewards[0] != rewards[-1]


@pytest.mark.parametrize("kind", [FAD, customers.cascade])
@pytest.mark.quick_cases(0)
def test_they_reach_spawned_workers(kind):
    options = {"market": "fad", "customers": kind, "reward": "expected"}
    spawned = gym.make_vec("cmlapp_gym:CMLAPP-v0", 1, "async", {"context": "spawn"}, **options)
    native = gym.make_vec("CMLAPP-v0", 1, **options)
    for envs in (spawned, native):
        envs.reset(seed=[3])
    assert [spawned.step([[1, 2]])[1] for _ in range(15)] == [native.step([[1, 2]])[1] for _ in range(15)]
    spawned.close()


FAULTS = {
    r"shape \(\d+, 2\)": lambda chances, ranking: chances[:, :2],
    "a NaN": lambda chances, ranking: chances * np.nan,
    "a negative chance": lambda chances, ranking: -chances,
    "an empty or sold-out slot": lambda chances, ranking: chances + 0.001,
    "sum to over 1": lambda chances, ranking: 2.0 * (ranking < 4),
    "no array of numbers": lambda chances, ranking: None,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_answer_names_the_state_and_changes_nothing(fault):
    broken = []

    def function(market, ranking, downloads, step):
        chances = customers.logit(market, ranking, downloads, step)
        return FAULTS[fault](chances, ranking) if broken and (step == 2).any() else chances

    env, twin = (MarketEnv(RACE, customers=function, observation="last-visit") for _ in range(2))
    for each in (env, twin):
        each.reset(seed=0, options={"step": 1, "downloads": [1, 0, 0, 0]})
        each.step([0, 2, 1])
    broken.append(True)
    with pytest.raises(
        InputError, match=rf"function.* {fault}.* at step 2, with the downloads \[.*ranking \[3, 4, 1\]"
    ):
        env.step([3, 4, 1])
    for refused in (
        solve_dp,
        tabulate,
        partial(evaluate, lambda *_: [0]),
        partial(evaluate, lambda *_: [0], episodes=3),
    ):
        with pytest.raises(InputError, match=f"{fault}.* at step 2"):
            refused(RACE, customers=function)
    broken.clear()
    assert np.array_equal(env.simulator.observe(), twin.simulator.observe())
    assert [env.step([0, 2, 1])[1] for _ in range(3)] == [twin.step([0, 2, 1])[1] for _ in range(3)]


def test_a_function_cannot_alter_our_arrays_and_hears_of_no_ended_episode():
    def vandal(market, ranking, downloads, step):
        assert type(market) is Market and (step < market.horizon).all() and not (ranking == 1).any()
        chances = customers.logit(market, ranking, downloads, step)
        ranking[:] = downloads[:] = step[:] = 1
        return chances

    market = RACE.replace(no_purchase="stop", stock=[9, 0, 1, 9])
    assert np.allclose(episodes(market, 0, customers=vandal), episodes(market, 0))
    assert solve_dp(market, customers=vandal).value == pytest.approx(solve_dp(market).value)


def test_a_function_of_other_arguments_is_refused():
    with pytest.raises(InputError, match=r"must take \(market, ranking, downloads, step\)"):
        solve_dp("race", customers=lambda market, ranking, downloads: 0)


@pytest.mark.parametrize(
    "function",
    [
        customers.logit,
        customers.cascade,
        partial(customers.fad, peak=2),
        partial(customers.season, peaks=[0] * 3, width=9),
    ],
)
def test_the_public_functions_pass_over_what_is_sold_out(function):
    market, state = Market(appeal=[1, 2, 3], profit=1, stock=[1, 5, 5]), (np.array([[1, 0, 0]]), np.array([1]))
    chances = function(market, np.array([[0, 1, 2]]), *state)
    assert chances[0, 0] == 0 and chances.tolist() == function(market, np.array([[3, 1, 2]]), *state).tolist()


def test_the_displays_of_a_large_catalogue_are_tried_in_little_memory():
    market = Market(appeal=np.linspace(0.1, 1, 6000), profit=np.linspace(3, 1, 6000), capacity=1)
    tracemalloc.start()
    solution = solve_dp(market, customers="cascade")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.value == pytest.approx(np.max(market.profit * market.appeal / (1 + market.appeal)))
    assert peak < 8 * 6000**2 / 2 and repr(solution).startswith("Solution(")


def test_what_cannot_go_with_them_is_refused_with_the_reason():
    for reason, attempt in {
        "with draws": lambda: evaluate("greedy", "launch", customers=picky),
        "rests on the logit": lambda: upper_bound("CMLAPP-Fad-v0"),
        "does not hold for other customers": lambda: upper_bound(RACE, customers="cascade"),
        "Did you mean 'cascade'": lambda: solve_dp(RACE, customers="casade"),
        'take peak, as in {"kind": "fad"': lambda: solve_dp(RACE, customers="fad"),
        "take no parameters": lambda: solve_dp(RACE, customers={"kind": "cascade", "peak": 1}),
        "2 peaks, but the market has 4": lambda: solve_dp(
            RACE, customers={"kind": "season", "peaks": [1, 2], "width": 1}
        ),
        "peak is 0": lambda: solve_dp(RACE, customers={"kind": "fad", "peak": 0}),
        "must be a function": lambda: solve_dp(RACE, customers=3),
        "holds the index -1": lambda: (env := MarketEnv(RACE, customers=FAD), env.reset(), env.step([0, -1, 2])),
    }.items():
        with pytest.raises(InputError, match=reason):
            attempt()
    assert solve_dp("audiences", customers="logit").value == solve_dp("audiences").value


@pytest.mark.parametrize("market", ["retail", "large", RACE.replace(horizon=400), Market.load("large", horizon=1)])
def test_too_much_to_try_is_refused_before_the_function_is_asked(market):
    with pytest.raises(TooLargeError, match="The limits are 100,000 displays"):
        solve_dp(market, customers=lambda *_: pytest.fail("asked"))
