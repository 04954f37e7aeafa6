"""The whole decision process as arrays, and many states at once."""

import json
import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
from quantecon.markov import DiscreteDP, backward_induction
from scipy import sparse

import brute_force
from brute_force import MARKETS, any_market
from cmlapp_gym import InputError, Market, TooLargeError, solve_dp, tabulate
from cmlapp_gym.envs import tabular

TINY = Market.load(MARKETS / "tiny.toml", horizon=4)


def states_of(table):
    misses = np.zeros_like(table.downloads) if table.misses is None else table.misses
    segments = [None] * len(table.step) if table.segment is None else table.segment.tolist()
    counts = (map(tuple, array.tolist()) for array in (table.downloads, misses))
    return list(zip(*counts, table.step.tolist(), segments, strict=True))


def test_every_row_is_what_brute_force_says(monkeypatch):
    monkeypatch.setattr(tabular, "_PAIRS_AT_ONCE", 40)  # so that a step comes in several pieces
    for seed in range(90):
        table = tabulate(market := any_market(seed))
        states, best, actions = states_of(table), brute_force.state_values(market), len(table.rankings)
        index, transitions = dict(zip(states, range(len(states)), strict=True)), table.transitions.tolil()
        assert [(table.start[index[state]], state) for _, state in brute_force.starts(market)] == brute_force.starts(
            market
        )
        assert table.values == pytest.approx(list(map(best, states)), abs=1e-9)
        rng = np.random.default_rng(seed)
        for number, action in zip(rng.integers(len(states), size=12), rng.integers(actions, size=12), strict=True):
            state, row = states[number], np.zeros(len(states))
            shown = market.allowed.repaired(table.rankings[[action]], np.array(state[0]))[0]
            found = [each for each in brute_force.outcomes(market, state, shown) if each[0] > 0]
            for chance, _, following in found:
                row[index[following] if following else 0] += chance * bool(following)
            assert transitions[[number * actions + action]].toarray()[0] == pytest.approx(row, abs=1e-12)
            assert table.rewards[number, action] == pytest.approx(sum(each[0] * each[1] for each in found), abs=1e-12)
            assert table.action_values[number, action] == pytest.approx(best.after(state, shown), abs=1e-9)


def test_quantecon_finds_our_optimum_from_the_arrays():
    for market in (*map(any_market, range(36)), Market.load("race", horizon=9)):
        table = tabulate(market)
        (states, actions), moves = table.rewards.shape, table.transitions
        # One more state takes the mass that ends an episode, and keeps it.
        moves = sparse.vstack([sparse.hstack([moves, 1 - moves.sum(axis=1)[:, None]]), np.eye(1, states + 1, states)])
        pairs = np.divmod(np.arange(states * actions + 1), actions)
        with warnings.catch_warnings(action="ignore"):  # that undiscounted problems need a finite horizon
            process = DiscreteDP(np.append(table.rewards, 0), sparse.csr_matrix(moves), 1.0, *pairs)
        values = backward_induction(process, market.horizon)[0][0, :-1]
        assert table.start @ values == pytest.approx(solve_dp(market).value, abs=1e-9)
        assert values == pytest.approx(table.values, abs=1e-9)


@pytest.mark.parametrize("form", ["downloads", "features", "products"])
@pytest.mark.parametrize("name", ["scarce", "unknown-quality", "audiences"])
def test_an_episode_of_the_environment_walks_the_table(name, form):
    market = Market.load(name, horizon=4)
    table, env = tabulate(market), gym.make("CMLAPP-v0", market=market, action="index", observation=form)
    observations, actions = table.observations(form), len(table.rankings)
    seen, _ = env.reset(seed=3)
    possible = np.flatnonzero(table.start)
    for action in np.random.default_rng(0).integers(actions, size=market.horizon):
        matching = [state for state in possible if np.allclose(observations[state], seen, atol=1e-6)]
        assert matching
        seen, _, _, _, info = env.step(action)
        assert info["ranking"].tolist() == table.rankings[action].tolist()
        possible = np.unique(table.transitions[np.multiply(matching, actions) + action].indices)
    assert not len(possible)


def test_a_saved_table_opens_with_numpy_and_scipy(tmp_path):
    table = tabulate(TINY)
    table.save(path := tmp_path / "tiny.npz")
    with np.load(path) as saved:
        assert saved["cmlapp_tabular_format"] == 1 and Market(**json.loads(saved["market"].item())) == TINY
        for key in ("downloads", "step", "start", "rankings", "rewards", "values", "action_values"):
            assert np.array_equal(saved[key], getattr(table, key))
    assert (sparse.load_npz(path) != table.transitions).nnz == 0
    for name, cause in (("tiny.npz", "already exists"), ("tiny.csv", "must end in .npz")):
        with pytest.raises(InputError, match=cause):
            table.save(tmp_path / name)


def test_a_table_that_would_not_fit_is_refused_with_a_horizon_that_would(monkeypatch):
    monkeypatch.setattr(tabular, "free_memory", lambda: 3e7)
    with pytest.raises(TooLargeError, match=r"1,623,160 states and 136 actions take up to \d+.\d+ GB") as refusal:
        tabulate("CMLAPP-LookAhead-v0")
    horizon = int(re.search(r"A horizon of (\d+) would fit", str(refusal.value))[1])
    assert 1e6 < tabulate(Market.load("small", horizon=horizon)).transitions.data.nbytes < 3e7
    with pytest.raises(TooLargeError):
        tabulate(Market.load("small", horizon=horizon + 1))
    for market, cause in (("musiclab", "over 100,000 displays"), ("catalogues", "another market")):
        with pytest.raises(TooLargeError, match=cause):
            tabulate(market)
    with pytest.raises(TooLargeError, match="too many states to count"):
        tabulate(Market.load("small", horizon=10**9))


def test_a_solution_answers_for_many_states_as_for_each():
    for seed in range(36):
        table, solution = tabulate(market := any_market(seed)), solve_dp(market, keep=True)
        known = {"misses": 0 if table.misses is None else table.misses, "segment": table.segment}
        assert solution.value_at(table.downloads, table.step, **known) == pytest.approx(table.values, abs=1e-9)
        actions = np.random.default_rng(seed).integers(len(table.rankings), size=len(table.step))
        each = solution.value_of(table.rankings[actions], table.downloads, table.step, **known)
        assert each == pytest.approx(table.action_values[np.arange(len(actions)), actions], abs=1e-9)
        one = solution.value_of(table.rankings[-1], table.downloads, table.step, **known)
        assert one == pytest.approx(table.action_values[:, -1], abs=1e-9)

        downloads, misses, step, segment = states_of(table)[-1]
        last = solution.display_at(table.downloads, table.step, **known)[-1]
        alone = solution.display_at(downloads, step, misses=misses, segment=segment)
        assert (last.ranking.tolist(), last.expected_profit) == (alone.ranking.tolist(), alone.expected_profit)
        assert solution.value_at([market.downloads] * 2, 0) == pytest.approx([solution.value] * 2, abs=1e-9)
        assert type(solution.value_at(market.downloads, 0)) is float


@pytest.mark.parametrize(
    ("downloads", "step", "cause"),
    [([[0] * 4, [3, 0, 0, 0]], 2, "cannot be reached"), ([[0] * 4] * 2, [0, 1, 2], "one number or 2")],
)
def test_one_bad_state_refuses_a_batch(downloads, step, cause):
    with pytest.raises(InputError, match=cause):
        solve_dp(TINY, keep=True).value_at(downloads, step)
