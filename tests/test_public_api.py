"""Programs written against a release must keep working, so lines of public_api.txt are never removed."""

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
from public_names import MODULES, call_of, is_method, members, signature

# Each list has every call of its commands, since only all of those together give all their keys.
QUICK_COMMANDS = [
    "tasks",
    "score CMLAPP-React-v0",
    "dp tiny.toml",
    "bound tiny.toml",
    "evaluate tiny.toml",
    "diagnose tiny.toml",
    "train tiny.toml --out ppo --steps 1",
]
SLOW_COMMANDS = [
    "solve tiny.toml --agent planner",
    "solve scarce",
    "solve unknown-quality --agent learner",
    "compare unknown-quality --horizon 3 --episodes 4",
    "benchmark mine:train --tasks CMLAPP-React-v0 --seeds 2 --workers 1",
    "compare tiny.toml --customers cascade",
    "compare tiny.toml",
    "simulate tiny.toml --agent random --episodes 50 --out log.csv",
    "fit log.csv --out fitted.toml",
    "solve fitted.toml",
    "solve audiences --pin p0=1",
    "compare audiences --horizon 2 --pin p0=1",
    "simulate audiences --agent random --episodes 20 --out segments.csv",
    "fit segments.csv --segment segment --pin p0=1 --out segments.toml",
    "study paper --quick --out paper",
    "study greedy-gap --quick --out gap",
    "study musiclab --quick --out musiclab",
    "sweep grid.toml --workers 1",
]
LISTED = (ROOT / "tests" / "public_api.txt").read_text().splitlines()


def describe(name, thing):
    yield name + call_of(thing)
    for member, value in members(thing):
        yield f"{name}.{member}{signature(value) if is_method(value) else ''}"


def python_lines():
    for module in MODULES:
        for name in module.__all__:
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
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


def assert_as_listed(lines, listed):
    assert not (new := [line for line in lines if line not in listed]), "add these lines:\n" + "\n".join(new)
    assert not [old for old in listed if not any(still_holds(old, line) for line in lines)]


def test_the_names_and_flags_are_as_listed():
    of_commands = tuple(map(heading, QUICK_COMMANDS + SLOW_COMMANDS))
    assert_as_listed([*python_lines(), *flag_lines()], [line for line in LISTED if not line.startswith(of_commands)])


@pytest.mark.parametrize("commands", [QUICK_COMMANDS, SLOW_COMMANDS], ids=["quick", "slow"])
@pytest.mark.quick_cases("quick")
def test_the_json_keys_are_as_listed(commands, cmlapp, tmp_path):
    (tmp_path / "tiny.toml").write_text((MARKETS / "tiny.toml").read_text())
    (tmp_path / "grid.toml").write_text('markets = ["tiny.toml"]\nagents = ["greedy"]')
    (tmp_path / "mine.py").write_text("def train(task, seed, steps): return 'greedy'")
    lines = [f"{heading(each)} {key}" for each in commands for key in keys(cmlapp(*each.split(), "--json").json)]
    assert_as_listed(lines, [line for line in LISTED if line.startswith(tuple(map(heading, commands)))])


def still_holds(old, line):
    """Whether the line is the old one, with at most some more keywords that have defaults."""
    (name, _, before), (same, _, now) = old.partition("("), line.partition("(")
    if name != same:
        return False
    before, now = (text.removesuffix(")").split(", ") for text in (before, now))
    keywords = now[now.index("*") :] if "*" in now else []
    added = {part for part in keywords if part not in before and ("=" in part or part == "*")}
    return [part for part in now if part not in added] == before


def test_only_new_keywords_keep_an_old_signature():
    assert still_holds("f(a, b=1)", "f(a, b=1, *, c=2)") and still_holds("f(*, b=1)", "f(*, a=0, b=1)")
    assert not any(still_holds("f(a, b=1)", new) for new in ("f(a)", "f(a, c=0, b=1)", "f(a, b=2)", "f(a, b=1, *, c)"))


def test_the_stub_that_type_checkers_read_has_every_name_of_the_package():
    exec((ROOT / "cmlapp_gym" / "__init__.pyi").read_text(), stub := {})
    assert stub["__all__"] == cmlapp_gym.__all__
    assert all(stub[name] is getattr(cmlapp_gym, name) for name in cmlapp_gym.__all__)
