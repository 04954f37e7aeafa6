import itertools
import json
import math
import signal
import subprocess
import sys

import numpy as np
import pytest

from brute_force import MARKETS, awkward_market, total_value, value_function
from cmlapp_gym import InputError, Market, TooLargeError, best_display, random_market, solve_dp
from cmlapp_gym.kernels.knowledge import Counts
from cmlapp_gym.runtime import memory
from cmlapp_gym.solvers.exact.numbering import list_states, locate, new_numbering
from cmlapp_gym.solvers.exact.state_space import StateSpace
from seeds import over_seeds
from terminal import terminal

ANSWERS = {
    name: own for name, own in json.loads((MARKETS / "answers.json").read_text()).items() if "no_influence" in own
}


@pytest.mark.parametrize("name", ANSWERS)
def test_known_answers(name):
    market, answer = Market.load(MARKETS / f"{name}.toml"), ANSWERS[name]
    solution = solve_dp(market)
    assert solution.value == pytest.approx(answer["optimum"], rel=1e-12)
    assert solution.backups == math.comb(market.n_products + market.horizon, market.n_products + 1)
    assert best_display(market).expected_profit == pytest.approx(answer["one_step"], rel=1e-12)
    assert solve_dp(market.replace(influence="none")).value == pytest.approx(answer["no_influence"], rel=1e-12)


@over_seeds(500, quick=150)
def test_value_and_displays_agree_with_brute_force(seeds):
    for seed in seeds:
        market = awkward_market(seed)
        solution, value = solve_dp(market, keep=True), value_function(market)
        optimum = pytest.approx(value(tuple(market.downloads.tolist()), 0), rel=1e-10, abs=1e-12)
        assert solution.value == optimum, seed
        assert solve_dp(market).value == optimum, seed
        assert total_value(market, lambda d, t, own=solution: own.display_at(d, t).ranking) == optimum, seed

        step = market.horizon - 1 - seed % 2 * (market.horizon > 1)
        sales = np.random.default_rng(seed).integers(market.n_products, size=step)
        counts = market.downloads + np.bincount(sales, minlength=market.n_products)
        assert solution.value_at(counts, step) == pytest.approx(value(tuple(counts.tolist()), step), abs=1e-10)


def test_identical_on_any_number_of_threads(monkeypatch):
    market, tables = random_market(5, 3, 28, seed=1), []
    for threads in "123":
        monkeypatch.setenv("CMLAPP_THREADS", threads)
        tables.append(solve_dp(market, keep=True).table)
    for table in tables[1:]:
        assert np.array_equal(table.values, tables[0].values)
        assert np.array_equal(table.rankings, tables[0].rankings)


def test_large_markets_that_need_no_states():
    market = random_market(100_000, 5, 10**12, influence="none")
    assert solve_dp(market).value == pytest.approx(1e12 * best_display(market).expected_profit)
    market = market.replace(horizon=1, influence="linear")
    assert solve_dp(market).value == pytest.approx(best_display(market).expected_profit)


@pytest.mark.parametrize("fields", [{}, {"horizon": 10**12}])
def test_refuses_too_much_work(fields):
    with pytest.raises(TooLargeError, match=r"backups.*upper_bound"):
        solve_dp(Market.load("retail", **fields))


def test_refuses_too_much_memory(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 1e9)
    with pytest.raises(TooLargeError, match=r"437,353,560 backups.*9\.0 GB"):
        solve_dp(Market.load("small", horizon=80), keep=True)


def test_questions_about_states_are_checked():
    market = Market.load("small", horizon=5)
    with pytest.raises(InputError, match="keep=True"):
        solve_dp(market).value_at([0] * 5, 0)
    with pytest.raises(InputError, match="cannot be reached"):
        solve_dp(market, keep=True).value_at([2, 0, 0, 0, 0], 1)
    with pytest.raises(InputError, match="step"):
        solve_dp(market, keep=True).value_at([0] * 5, 5)


def test_shows_progress_on_a_terminal_and_stops_on_ctrl_c():
    command = [sys.executable, "-m", "cmlapp_experiments", "dp", "small", "--horizon", "100"]
    with terminal() as (screen, stderr), subprocess.Popen(command, stderr=stderr, preexec_fn=hear_ctrl_c) as process:
        screen.read_until("backups")
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in screen.read_until("Stopped.")
    assert process.returncode == 130


def hear_ctrl_c():
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.parametrize("caps", [[3], [4, 4, 4], [1, 4, 2], [2, 1, 1, 3]])
def test_states_are_numbered_densely_under_any_caps(caps):
    numbering, start = new_numbering(np.arange(len(caps)), np.array(caps), 5), np.zeros(len(caps), np.int64)
    for level in range(min(5, sum(caps) + 1)):
        expected = {own for own in itertools.product(*(range(cap + 1) for cap in caps)) if sum(own) == level}
        listed = np.zeros((len(expected), len(caps)), np.int64)
        list_states(numbering, level, 0, start.copy(), listed)
        assert set(map(tuple, listed.tolist())) == expected
        for place, counts in enumerate(listed):
            list_states(numbering, level, place, start.copy(), sought := np.zeros((1, len(caps)), np.int64))
            assert (sought[0].tolist(), locate.py_func(numbering, Counts(counts, None), start)) == (
                counts.tolist(),
                (level, place),
            )


def test_several_passes_give_the_same_values(monkeypatch):
    markets = [awkward_market(seed, longest=12) for seed in range(60)]
    expected = [solve_dp(market).value for market in markets]
    monkeypatch.setattr(StateSpace, "steps_in_a_pass", 5)
    assert [solve_dp(market).value for market in markets] == pytest.approx(expected, rel=1e-13)
