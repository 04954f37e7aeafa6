"""What a first run waits for, and what each of our uses of numba's insides saves. `speed.py` runs these."""

import os
import tempfile
from collections.abc import Iterator

from measuring import Result, in_new_process, within

IMPORTS = """
import gymnasium as gym, timeit
from cmlapp_agents import *
from cmlapp_agents.built_in import AGENT_NAMES
from cmlapp_experiments import compare
from cmlapp_gym import *
"""
UNTRIED = """
import numba, warnings
numba.version_info = numba.version_info._replace(short=(9, 0))
warnings.simplefilter("ignore")
"""
WITHOUT = """
import numba
usual = numba.njit
def njit(*function, **options):
    return usual(*function, **{{key: value for key, value in options.items() if {!r} not in f"{{key}}{{value}}"}})
numba.njit = njit
"""
FIRST_STEP = "(env := gym.make('CMLAPP-v0')).reset(), env.step(env.action_space.sample())"
FIRST_COMPARISON = "compare('small')"
EVERY_AGENT = (
    "[evaluate(name, market, episodes=20) for name in AGENT_NAMES if name != 'adp' for market in "
    "(Market.load('race', horizon=5), Market.load('unknown-quality', horizon=4, pin=[1, 0, 0]))]"
)


def first_runs(expression: str, setups: tuple[str, str], rounds: int = 2, **variables: str) -> tuple[float, float]:
    """The least seconds under each setup, with nothing compiled. They take turns."""
    seconds = []
    for setup in setups * rounds:
        with tempfile.TemporaryDirectory() as empty:
            environment = os.environ | variables | {"NUMBA_CACHE_DIR": empty}
            seconds.append(in_new_process(setup + IMPORTS, expression, env=environment).seconds)
    return min(seconds[::2]), min(seconds[1::2])


def compiling() -> Iterator[Result]:
    for work, expression, most in (
        ("the first `step`", FIRST_STEP, 0.8),
        ("the first `compare small`", FIRST_COMPARISON, 0.4),
        ("the first evaluation of every agent on two markets", EVERY_AGENT, 0.7),
    ):
        ours, theirs = first_runs(expression, ("", UNTRIED))
        yield within(work, ours, "numba's own cache and pipeline", theirs, most)


def insides() -> Iterator[Result]:
    """Each must pay for itself, or go."""
    for option in ("ForLinking", "ForLongCalls", "no_cfunc_wrapper", "no_cpython_wrapper", "_nrt"):
        ours, theirs = first_runs(FIRST_COMPARISON, ("", WITHOUT.format(option)), CMLAPP_THREADS="1")
        yield within("the first `compare small`, on one thread", ours, f"without `{option}`", theirs, 0.97)


GROUPS = (compiling, insides)
