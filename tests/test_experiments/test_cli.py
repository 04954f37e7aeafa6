import json
import os
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import cmlapp_gym
from brute_force import MARKETS, real_data
from cmlapp_experiments.cli.commands import cmlapp as group

TINY = MARKETS / "tiny.toml"
ANSWERS = json.loads((MARKETS / "answers.json").read_text())["tiny"]


def test_solve(cmlapp):
    result = cmlapp("solve", MARKETS / "two-products.toml", "--visibility", "1,2", "--json").json
    assert result == {
        "proven": True,
        "ranking": ["p1", "p0"],
        "positions": [2, 1],
        "expected_profit": pytest.approx(11 / 12),
        "no_purchase": pytest.approx(1 / 6),
    }
    assert "0.85714286" in cmlapp("solve", MARKETS / "two-products.toml", "--capacity", 1).out


def test_solve_with_the_planner_and_from_a_later_state(cmlapp):
    result = cmlapp("solve", TINY, "--agent", "planner", "--json").json
    assert set(result["ranking"]) == {"p0", "p2"}
    assert result["shadow_prices"]["p0"] > result["shadow_prices"]["p1"]
    assert "Shadow price" in cmlapp("solve", TINY, "--agent", "planner").out
    assert cmlapp("solve", TINY, "--downloads", "0,0,4,0", "--step", 5, "--json").json["ranking"][0] == "p2"


def test_dp_bound_and_evaluate(cmlapp):
    assert cmlapp("dp", TINY, "--json").json == {"value": pytest.approx(ANSWERS["optimum"]), "backups": 792}
    assert ANSWERS["optimum"] < cmlapp("bound", TINY, "--json").json["value"] < 1.04 * ANSWERS["optimum"]
    for agent in ("static", "no-influence"):
        result = cmlapp("evaluate", TINY, "--agent", agent, "--exact", "--json").json
        assert (result["value"], result["method"]) == (pytest.approx(ANSWERS[agent.replace("-", "_")]), "exact")
    assert "(exact)" in cmlapp("evaluate", TINY).out
    assert "Monte Carlo over 1,000" in cmlapp("evaluate", TINY, "--episodes", "1e3").out


@pytest.mark.slow
def test_simulate_fit_and_solve(cmlapp, tmp_path):
    for seed, log in enumerate(("log.csv", "more.parquet")):
        assert cmlapp(
            "simulate", "small", "--agent", "random", "--episodes", 200, "--seed", seed, "--out", log, "--json"
        ).json == {"visits": 6000}
    result = cmlapp("fit", "log.csv", "--holdout", "more.parquet", "--out", "shop.toml", "--json").json
    assert result["holdout_log_likelihood_per_visit"] == pytest.approx(result["log_likelihood_per_visit"], abs=0.05)
    assert result["warnings"] == []
    assert (tmp_path / "shop-visibility.svg").exists() and (tmp_path / "shop-influence.png").exists()
    assert cmlapp("dp", "shop.toml", "--json").json["value"] == pytest.approx(147.7, rel=0.1)
    assert "already exists" in cmlapp("fit", "log.csv", "--out", "shop.toml").err
    assert "influence strength" in cmlapp("fit", "log.csv", "--out", "shop.toml", "--overwrite").out


@pytest.mark.slow
def test_train_then_compare_on_a_real_catalogue(cmlapp, tmp_path):
    market = [
        real_data("tafeng.csv"),
        "--visibility",
        "1,0.6,0.4,0.3",
        "--influence",
        "linear:0.2",
        "--horizon",
        100,
    ]
    assert cmlapp("train", *market, "--out", "ppo", "--steps", 5000, "--json").json["steps"] >= 5000
    assert (tmp_path / "ppo" / "learning.svg").exists()
    result = cmlapp("compare", *market, "--agent", "ppo", "--json").json
    assert result["share_of"] == "bound"
    assert all(0 < row["share"] <= 1 for row in result["rows"])
    assert "ppo (ppo)" in [row["agent"] for row in result["rows"]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.09", "nan", "appeal[0]"),
        ("0.09", "-1", "appeal[0]"),
        ("8.2, ", "", "profit has 3 entries"),
        ('"linear"\nstrength = 1.5', '"table"\nvalues = [0, 2, 1]', "influence values"),
        ("horizon", "horizn", "horizn"),
    ],
)
def test_bad_market_files(old, new, cause, cmlapp, tmp_path):
    (tmp_path / "bad.toml").write_text(TINY.read_text().replace(old, new))
    result = cmlapp("solve", "bad.toml", "--json")
    assert (result.code, result.out) == (2, "")
    assert cause in result.err and "bad.toml" in result.err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("solve missing.toml", "missing.toml: no such file"),
        ("solve smal", "presets"),
        ("solve small --visibility 1,x", "--visibility"),
        ("solve small --column profit", "profit=Margin"),
        ("solve small --horizon 1.5", "--horizon"),
        ("dp retail", "too large"),
        ("compare small --horizon 1e12", "too many to simulate"),
        ("simulate small --horizon 1e12 --out log.csv", "too many"),
        ("simulate small --out log.txt", ".csv or .parquet"),
        ("train small --horizon 1e12 --out agent", "horizon"),
        ("evaluate small --agent nowhere", "unknown agent"),
        ("evaluate small --agent .", "agent.json is missing"),
        ("compare small --out file/report", "cannot be written"),
        ("train small --out file/agent", "cannot be written"),
        ("simulate small --out file/log.csv", "cannot be written"),
        ("fit file --out file/shop.toml", "cannot be written"),
        ("fit file --out shop.csv", ".toml"),
        ("study paper --out file/report", "cannot be written"),
        ("study musiclab --data . --out report", "no such file"),
        ("sweep file", "markets must be a list"),
    ],
)
def test_bad_arguments(arguments, cause, cmlapp, tmp_path):
    (tmp_path / "file").touch()
    result = cmlapp(*arguments.split())
    assert (result.code, result.out) == (2, "")
    assert cause in result.err


OPTIONS = [
    "--capacity",
    "--visibility",
    "--horizon",
    "--display",
    "--influence",
    "--outside-weight",
    "--downloads",
    "--step",
    "--column",
    "--encoding",
]
TEXTS = st.text("0123456789.,:e-=naif ", max_size=7) | st.text(max_size=4) | st.floats().map(str)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(OPTIONS), st.sampled_from(["", "", "linear:", "power:", "table:"]), TEXTS)
def test_any_option_gives_an_answer_or_a_refusal(cmlapp, option, prefix, text):
    result = cmlapp("solve", "small", f"{option}={prefix}{text}", "--json")
    assert (result.code == 2 and "Error" in result.err) or result.json["expected_profit"] >= 0


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "products",
    [
        "appeal = [1e-100, 1e100, 1]\nprofit = [1e50, 1e-50, 3]",
        "appeal = [1, 2, 3]\nprofit = [-1, -2, -3]",
        "appeal = [0, 0, 0]\nprofit = 0",
        "appeal = [1, 2, 3]\nprofit = [3, 2, 1]\ndownloads = [0, 1e12, 1e12]",
    ],
)
@pytest.mark.parametrize("rules", ["", 'display = "exactly"\noutside_weight = 0'])
@pytest.mark.slow
def test_extreme_markets_compare_consistently(products, rules, cmlapp, tmp_path):
    text = f'horizon = 6\nvisibility = [1, 0.5]\ninfluence = "linear"\n{rules}\n[products]\n{products}'
    (tmp_path / "extreme.toml").write_text(text)
    result = cmlapp("compare", "extreme.toml", "--json").json
    optimum = result["optimum"]
    assert optimum <= result["bound"]
    for row in result["rows"]:
        assert row["agent"] == "no-influence" or row["value"] <= optimum + 1e-9 * abs(optimum) + 4 * row["stderr"]


def test_help_has_examples_and_there_is_a_version(cmlapp):
    for name in group.commands:
        assert f"cmlapp {name} " in cmlapp(name, "--help").out.partition("Examples:")[2]
    assert cmlapp_gym.__version__ in cmlapp("--version").out


def test_without_the_extras_it_says_what_to_install(python, trained, tmp_path):
    (tmp_path / "grid.toml").write_text('markets = ["small"]\nagents = ["greedy"]')
    code = """
import sys
sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "distributed"]))
sys.stderr = sys.stdout
from cmlapp_experiments.cli import main
for line in sys.argv[1:]:
    try:
        main(line.split())
    except SystemExit as leaving:
        print("exit", leaving.code)
"""
    lines = [
        "evaluate small",
        "train small --out a",
        f"evaluate small --agent {trained}",
        "sweep grid.toml --scheduler 127.0.0.1:1",
    ]
    out = python(code, *lines, env=os.environ | {"PYTHONIOENCODING": "utf-8"})
    assert [line for line in out.splitlines() if line.startswith("exit")] == ["exit 0", "exit 2", "exit 2", "exit 2"]
    assert (out.count('pip install ".[train]"'), out.count('pip install ".[cluster]"')) == (2, 1)


def test_ctrl_c_during_start_up_gives_no_traceback(tmp_path):
    """A stand-in for numba interrupts its own import."""
    (tmp_path / "numba.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from cmlapp_experiments.cli import program; program()"
    )
    done = subprocess.run([sys.executable, "-c", code, "solve", "small"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "Stopped.\n")


def test_solve_takes_the_stock_that_is_left_now(cmlapp):
    now = ["solve", "scarce", "--agent", "planner", "--step", 30, "--downloads", "2,5,4,9"]
    left = cmlapp(*now, "--stock", "4,5,7,2", "--json").json
    assert left == cmlapp(*now, "--json").json and left["shadow_prices"]["p3"] < 0
    assert dict(zip(left["ranking"], left["stock_left"], strict=True)).items() <= {"p1": 5, "p2": 7, "p3": 2}.items()
    assert "negative for a scarce product" in cmlapp(*now).out
    assert "p3" not in cmlapp(*now, "--stock", "inf,5,7,0", "--json").json["ranking"]
    assert "passes the stock of 'p0'" in cmlapp("solve", "scarce", "--downloads", "9,0,0,0").err
    assert "stock is -1" in cmlapp("dp", "scarce", "--stock", -1).err


def test_solve_says_which_products_the_learner_tries(cmlapp):
    start = cmlapp("solve", "unknown-quality", "--agent", "learner", "--draw", "none", "--json").json
    assert start["to_try"] and set(start["to_try"]) <= set(start["ranking"]) - {"p0"}
    later = cmlapp("solve", "unknown-quality", "--agent", "learner", "--step", 13, "--misses", "0,6,6", "--json").json
    assert (later["ranking"][0], later["to_try"]) == ("p0", [])
