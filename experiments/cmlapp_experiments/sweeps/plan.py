"""A sweep file, and the jobs that it asks for."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from cmlapp_agents.agent_folder import ALGORITHMS, open_folder
from cmlapp_agents.built_in import AGENT_NAMES
from cmlapp_agents.evaluation.method import is_judged_by_draw
from cmlapp_agents.training.train import DEFAULT_STEPS, check_options, forms_of_the_protocol
from cmlapp_experiments.sweeps.jobs import AGENT_FILES, REFERENCE, Job, Jobs, Player
from cmlapp_gym import InputError, TooLargeError, checks
from cmlapp_gym.errors import brief, unknown
from cmlapp_gym.market.fields.declared import OVERRIDES
from cmlapp_gym.market.market import PRESETS
from cmlapp_gym.market.market_file import require_keys
from cmlapp_gym.market.problem import Problem, resolve
from cmlapp_gym.market.tasks import is_an_id
from cmlapp_gym.storage.encoding import read_toml
from cmlapp_gym.storage.paths import naming_failures, require_format

FORMAT = 2
MOST_JOBS = 100_000
_NAMES = (*AGENT_NAMES, "no-influence")

Item = TypeVar("Item")


class Entry(NamedTuple):
    """One row of the table to come."""

    market: str
    settings: Mapping[str, Any]  # the grid's values
    agent: str
    job: Job
    reference: Job


def read_plan(path: Path) -> list[Entry]:
    content = read_toml(path)
    require_format(path, content.pop("format", 1), FORMAT)
    try:
        return plan(content, path.parent)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def plan(content: Mapping[str, Any], folder: Path) -> list[Entry]:
    """File names are relative to ``folder``."""
    require_keys("key", content, ("markets", "agents", "seeds", "episodes", "steps", "grid"))
    grid = content.get("grid", {})
    require_keys("[grid] key", grid, OVERRIDES)
    lists = {
        "seeds": [0],
        **{key: content.get(key) for key in ("markets", "agents", "seeds") if key in content},
        **grid,
    }
    for key in ("markets", "agents", *lists):
        if not isinstance(lists.get(key), list) or not lists[key]:
            raise InputError(f"{key} must be a list that is not empty, but is {brief(lists.get(key, 'missing'))}")
    if (count := math.prod(map(len, lists.values()))) > MOST_JOBS:
        raise TooLargeError(f"the sweep has {count:,} jobs, and the limit is {MOST_JOBS:,}")

    episodes = checks.whole("episodes", content["episodes"], 2) if "episodes" in content else None
    steps = checks.whole("steps", content.get("steps", DEFAULT_STEPS), 1)
    seeds = _by_label("seeds", lists["seeds"], lambda seed: (str(seed), checks.whole("a seed", seed, 0)))
    markets = _by_label("markets", lists["markets"], lambda given: _market(given, folder))
    players = _by_label("agents", lists["agents"], lambda given: _player(given, folder, steps))

    for key, choices in grid.items():
        _by_label(f"the values of {key}", choices, lambda value: (str(value), value))

    entries = []
    for (label, (base, task, *_)), values in itertools.product(markets.items(), itertools.product(*grid.values())):
        settings = dict(zip(grid, values, strict=True))
        jobs, by_draw = Jobs(market := base.replace(**settings)), is_judged_by_draw(market)
        for (agent, player), seed in itertools.product(players.items(), seeds.values()):
            reference = jobs.new(Player(REFERENCE), *((seed, episodes) if by_draw else ()))  # on the same draws
            entries.append(Entry(label, settings, agent, jobs.new(_on(task, player), seed, episodes), reference))
    return entries


def _by_label(key: str, items: Iterable[Any], read: Callable[[Any], tuple[str, Item]]) -> dict[str, Item]:
    found: dict[str, Item] = {}
    for label, item in map(read, items):
        if not isinstance(label, str) or label in found:
            raise InputError(f"{key} need distinct names, and {brief(label)} is not one")
        found[label] = item
    return found


def _market(given: Any, folder: Path) -> tuple[str, Problem]:
    table = {"market": given} if isinstance(given, str) else given
    require_keys("key of a market", table, ("market", "label", *OVERRIDES))
    source = table.get("market")
    if not isinstance(source, str):
        raise InputError(f"a table in markets needs a preset or a file as its market, not {brief(source)}")
    overrides: dict[str, Any] = {key: table[key] for key in OVERRIDES if key in table}
    is_a_name = source in PRESETS or is_an_id(source)
    return table.get("label", source), resolve(source if is_a_name else folder / source, **overrides)


def _on(task: str | None, player: Player) -> Player:
    """On a task, training keeps the protocol."""
    if not (task and player.training):
        return player
    return Player(training=player.training | forms_of_the_protocol(task, player.training) | {"task": task})


def _player(given: Any, folder: Path, steps: int) -> tuple[str, Player]:
    if given in _NAMES:
        return given, Player(given)
    if isinstance(given, str) and given not in ALGORITHMS:
        with naming_failures(folder / given, "read"):
            if not (folder / given).is_dir():
                raise InputError(f"{unknown('agent', given, (*_NAMES, *ALGORITHMS))} Or give a trained agent's folder.")
            open_folder(folder / given)
            return given, Player(files={name: (folder / given / name).read_bytes() for name in AGENT_FILES})
    table = {"algo": given} if isinstance(given, str) else given
    require_keys("key of an agent", table, ("algo", "action", "observation", "steps", "label"))
    algo, action = check_options(table.get("algo"), table.get("action"))
    training = {"algo": algo, "action": action, "steps": checks.whole("steps", table.get("steps", steps), 1)}
    if "observation" in table:
        training["observation"] = checks.option(
            "observation to train on", table["observation"], ("features", "products")
        )
    return table.get("label", f"{algo}-{action}" if "action" in table else algo), Player(training=training)
