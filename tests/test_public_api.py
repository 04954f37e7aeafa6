"""Programs written against a release must keep working, so lines of public_api.txt are never removed."""

from importlib import import_module

import click
import gymnasium as gym
import pytest

import cmlapp_gym
from brute_force import MARKETS, ROOT
from cmlapp_agents.built_in import AGENT_NAMES
from cmlapp_agents.built_in.planner import Planner
from cmlapp_experiments.cli.commands import cmlapp as group
from cmlapp_experiments.comparison.standings import Row
from cmlapp_experiments.studies import STUDIES
from cmlapp_gym.market.market import PRESETS
from cmlapp_gym.market.tasks import TASKS
from public_names import MODULES, assert_as_listed, lines_of, listed, signature, still_holds

# Only all the calls of a command together give all its keys.
CALLS = {
    "tasks": ["tasks", "score CMLAPP-React-v0", "benchmark mine:train --tasks CMLAPP-React-v0 --seeds 2 --workers 1"],
    "agents": [
        "dp tiny.toml",
        "adp tiny.toml --effort 0",
        "bound tiny.toml",
        "evaluate tiny.toml",
        "diagnose tiny.toml",
        "train tiny.toml --out ppo --steps 1",
    ],
    "compare": [
        "compare unknown-quality --horizon 3 --episodes 4",
        "compare tiny.toml --customers cascade",
        "compare tiny.toml",
        "compare audiences --horizon 2 --pin p0=1",
    ],
    "shop": [
        "solve tiny.toml --agent planner",
        "solve scarce",
        "solve unknown-quality --agent learner",
        "simulate tiny.toml --agent random --episodes 50 --out log.csv",
        "fit log.csv --out fitted.toml",
        "solve fitted.toml",
        "solve audiences --pin p0=1",
        "simulate audiences --agent random --episodes 20 --out segments.csv",
        "fit segments.csv --segment segment --pin p0=1 --out segments.toml",
    ],
    "studies": [
        "study paper --quick --out paper",
        "study greedy-gap --quick --out gap",
        "study musiclab --quick --out musiclab",
        "sweep grid.toml --workers 1",
    ],
}
LISTED = [line for line in listed() if not line.startswith("cmlapp_gym.jax.")]  # those are checked where JAX is


def python_lines():
    for module in MODULES:
        yield from lines_of(import_module(module))
    yield "the planner: shadow_prices" + signature(Planner.shadow_prices)
    yield from (f"a comparison's row: {field}" for field in (*Row._fields, *Row.__annotations__))
    for make in (gym.make, gym.make_vec):
        yield f"CMLAPP-v0 by {make.__name__}" + signature(type(make("CMLAPP-v0").unwrapped).__init__)
    for kind, names in (("preset", PRESETS), ("agent", AGENT_NAMES), ("study", STUDIES), ("task", TASKS)):
        yield from (f"{kind} {name}" for name in names)


def flag_lines():
    for name, command in group.commands.items():
        yield from (f"cmlapp {name} {own.opts[0]}" for own in command.params if isinstance(own, click.Option))


def keys(content):
    for key, value in content.items():
        yield key
        if key in ("rows", "means", "rule_costs", "mistakes"):
            yield from (f"{key}[].{inner}" for inner in value[0])
        elif key in ("estimates", "stderr", "models", "advice", "personalising") and isinstance(value, dict):
            yield from (f"{key}.{inner}" for inner in value)


def heading(command):
    return f"JSON of {' '.join(command.split()[: 2 if command.startswith('study') else 1])}:"


def test_the_names_and_flags_are_as_listed():
    of_commands = tuple(heading(call) for calls in CALLS.values() for call in calls)
    assert_as_listed([*python_lines(), *flag_lines()], [line for line in LISTED if not line.startswith(of_commands)])


@pytest.mark.parametrize("commands", CALLS.values(), ids=CALLS)
def test_the_json_keys_are_as_listed(commands, cmlapp, tmp_path):
    (tmp_path / "tiny.toml").write_text((MARKETS / "tiny.toml").read_text())
    (tmp_path / "grid.toml").write_text('markets = ["tiny.toml"]\nagents = ["greedy"]')
    (tmp_path / "mine.py").write_text("def train(task, seed, steps): return 'greedy'")
    lines = [f"{heading(each)} {key}" for each in commands for key in keys(cmlapp(*each.split(), "--json").json)]
    assert_as_listed(lines, [line for line in LISTED if line.startswith(tuple(map(heading, commands)))])


def test_only_new_keywords_keep_an_old_signature():
    assert still_holds("f(a, b=1)", "f(a, b=1, *, c=2)") and still_holds("f(*, b=1)", "f(*, a=0, b=1)")
    assert not any(still_holds("f(a, b=1)", new) for new in ("f(a)", "f(a, c=0, b=1)", "f(a, b=2)", "f(a, b=1, *, c)"))


def test_the_stub_that_type_checkers_read_has_every_name_of_the_package():
    exec((ROOT / "cmlapp_gym" / "__init__.pyi").read_text(), stub := {})
    assert stub["__all__"] == cmlapp_gym.__all__
    assert all(stub[name] is getattr(cmlapp_gym, name) for name in cmlapp_gym.__all__)
