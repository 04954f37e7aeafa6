"""A market's customers go wherever it goes. Every public call that takes a market honours them, or says why not."""

import copy
import inspect
import json
import pickle
from importlib import import_module

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import cmlapp_gym
from brute_force import MARKETS
from cmlapp_agents import collect, evaluate, make_agent, simulate, train
from cmlapp_agents.sb3 import MarketVecEnv
from cmlapp_experiments import compare, diagnose
from cmlapp_gym import InputError, Market, MarketEnv, best_display, solve_dp, tabulate
from public_names import MODULES, call_of

FAD, FAD_OPTIMUM, LOGIT_OPTIMUM = "CMLAPP-Fad-v0", 54.55, 99.76


def eager(market, ranking, downloads, step):
    """They always buy the first product on show."""
    shown = ranking < market.n_products
    return shown & (shown.cumsum(axis=1) == 1)


# Whatever is shown, each customer earns the shop 1. Under the logit, under half as much.
EAGER = Market(appeal=[0.1, 0.2, 0.3], profit=1, visibility=[1, 0.5], horizon=4, display="exactly", customers=eager)


def first_reward(make, action):
    env = make(reward="expected")
    env.reset()
    return np.mean(env.step(np.array(action))[1])


def logged_sales(market, folder):
    simulate("greedy", market, folder / "log.csv", episodes=5)
    return pd.read_csv(folder / "log.csv")["converted"].sum()


def first_checkpoint(market, folder):
    train(market, folder / "agent", steps=1)
    return json.loads((folder / "agent" / "agent.json").read_text())["curve"][0]["value"]


PROFIT_OF_A_CUSTOMER = {
    "MarketEnv": lambda market, _: first_reward(lambda **form: MarketEnv(market, **form), [0, 1]),
    "make": lambda market, _: first_reward(lambda **form: gym.make("CMLAPP-v0", market=market, **form), [0, 1]),
    "make_vec": lambda market, _: first_reward(
        lambda **form: gym.make_vec("CMLAPP-v0", market=market, **form), [[0, 1]]
    ),
    "MarketVecEnv": lambda market, _: first_reward(lambda **form: MarketVecEnv(1, market, **form), [[0, 1]]),
    "best_display": lambda market, _: best_display(market).expected_profit,
    "next_customer": lambda market, _: cmlapp_gym.next_customer(market, [0, 1], [0, 0, 0]).profit,
    "best_rankings": lambda market, _: cmlapp_gym.best_rankings(market, [0, 0, 0], bonus=[0, 0.01, 0])[0],
    "solve_dp": lambda market, _: solve_dp(market).value / 4,
    "solve_adp": lambda market, _: cmlapp_gym.solve_adp(market, effort=0).value / 4,
    "tabulate": lambda market, _: tabulate(market).rewards[0].max(),
    "make_agent": lambda market, _: solve_dp(make_agent("greedy", market).market).value / 4,
    "evaluate": lambda market, _: evaluate("greedy", market).value / 4,
    "collect": lambda market, _: collect("greedy", market, episodes=5).rewards.mean(),
    "simulate": lambda market, folder: logged_sales(market, folder) / 20,
    "train": lambda market, folder: first_checkpoint(market, folder) / 4,
    "compare": lambda market, _: compare(market).optimum / 4,
    "diagnose": lambda market, _: diagnose("greedy", market).value / 4,
}
REFUSING = ("candidate_displays", "upper_bound")


def test_no_call_is_left_out():
    modules = [import_module(name) for name in MODULES if name != "cmlapp_gym.customers"]  # those are customers
    calls = {name: getattr(module, name) for module in modules for name in module.__all__}
    taking = {name for name, call in calls.items() if call_of(call) and "market" in inspect.signature(call).parameters}
    assert taking | {"make", "make_vec"} == {*PROFIT_OF_A_CUSTOMER, *REFUSING}


@pytest.mark.parametrize("call", PROFIT_OF_A_CUSTOMER)
def test_a_call_honours_them(call, tmp_path):
    assert PROFIT_OF_A_CUSTOMER[call](EAGER, tmp_path) == pytest.approx(1)


def test_the_logit_would_show():
    assert best_display(EAGER.believed).expected_profit < 0.5


@pytest.mark.parametrize("call", REFUSING)
def test_a_call_refuses_them_with_the_reason(call):
    with pytest.raises(InputError, match=r"logit"):
        getattr(cmlapp_gym, call)(EAGER)


def saved(market, folder):
    market.save(folder / "market.toml")
    return Market.load(folder / "market.toml")


def in_a_report(folder):
    diagnose("greedy", FAD).save(folder / "report")
    return Market.load(folder / "report" / "market.toml")


HANDED_OUT = {
    "an environment": lambda _: gym.make(FAD).unwrapped.market,
    "None overrides nothing": lambda _: gym.make(FAD, customers=None).unwrapped.market,
    "a vector environment": lambda _: gym.make_vec(FAD).unwrapped.market,
    "an agent": lambda _: make_agent("greedy", FAD).market,
    "a table": lambda _: tabulate(FAD).market,
    "a file": lambda folder: saved(gym.make(FAD).unwrapped.market, folder),
    "a report": in_a_report,
    "a pickle": lambda _: pickle.loads(pickle.dumps(gym.make(FAD).unwrapped.market)),
    "a copy": lambda _: copy.copy(gym.make(FAD).unwrapped.market).replace(warnings=["Changed."]),
}


@pytest.mark.parametrize("way", HANDED_OUT)
def test_a_market_that_we_hand_out_has_them(way, tmp_path):
    assert solve_dp(HANDED_OUT[way](tmp_path)).value == pytest.approx(FAD_OPTIMUM, abs=0.005)


def test_the_belief_has_none():
    true = gym.make(FAD).unwrapped.market
    assert true != true.believed == Market.load(FAD) == true.replace(customers="logit")
    assert true.replace(customers=None) == true
    assert solve_dp(true, customers="logit").value == pytest.approx(LOGIT_OPTIMUM, abs=0.005)


@pytest.mark.parametrize(("name", "kind"), [("trends", "fad"), ("calendar", "season")])
def test_a_file_names_a_built_in_kind(name, kind, tmp_path):
    market = Market.load(MARKETS / f"{name}.toml")
    assert market.customers_table["kind"] == kind and saved(market, tmp_path) == market


def test_a_file_never_imports_a_function(tmp_path):
    with pytest.raises(InputError, match=r"test_customers_are_kept:eager.*never imports code"):
        saved(EAGER, tmp_path)
    assert Market.load(tmp_path / "market.toml", customers=eager) == EAGER
    assert Market.load(tmp_path / "market.toml", customers="logit") == EAGER.believed


def test_the_command_solves_for_them(cmlapp, tmp_path):
    EAGER.replace(customers="cascade").save(tmp_path / "scanning.toml")
    found, believed = (
        cmlapp("solve", "scanning.toml", *more, "--json").json for more in ([], ["--customers", "logit"])
    )
    assert found["expected_profit"] == pytest.approx(best_display(EAGER.replace(customers="cascade")).expected_profit)
    assert found["expected_profit"] != pytest.approx(believed["expected_profit"])
