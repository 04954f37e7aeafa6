"""The benchmark's tasks. Each is a registered id that needs no keywords, and tests one ability."""

import re
from typing import Any, NamedTuple

import gymnasium

from cmlapp_gym import checks


class Task(NamedTuple):
    ability: str
    market: str
    observation: str = "features"
    reward: str = "expected"  # which would give a hidden market away
    action: str = "scores"
    customers: dict[str, Any] | None = None  # the true ones, if they are not the logit's


_SEASONS = [20, 101, 36, 89, 34, 65, 9, 79, 109, 83, 105, 93, 68, 111, 57, 17, 66, 75, 21, 17]
TASKS = {
    "CMLAPP-LookAhead-v0": Task("looking ahead", "small"),
    "CMLAPP-React-v0": Task("reacting", "race"),
    "CMLAPP-Size-v0": Task("size", "retail"),
    "CMLAPP-Scarcity-v0": Task("scarcity", "scarce"),
    "CMLAPP-Catalogues-v0": Task("a new catalogue every episode", "catalogues", "products"),
    "CMLAPP-Explore-v0": Task("exploring, with an exact answer", "unknown-quality", "products", "sampled"),
    "CMLAPP-Launch-v0": Task("exploring at size", "launch", "products", "sampled"),
    "CMLAPP-Breakout-v0": Task("reacting at size", "breakout"),
    "CMLAPP-Clearance-v0": Task("stock at size", "clearance"),
    "CMLAPP-Audiences-v0": Task("personalising", "audiences"),
    "CMLAPP-Memory-v0": Task("remembering", "unknown-quality", "last-visit", "sampled"),
    "CMLAPP-Season-v0": Task(
        "seasons that the model lacks", "season", customers={"kind": "season", "peaks": [2, 5, 14, 17], "width": 5}
    ),
    "CMLAPP-Fad-v0": Task("a fad that the model lacks", "fad", customers={"kind": "fad", "peak": 1.5}),
    "CMLAPP-Trends-v0": Task("fads at size", "trends", customers={"kind": "fad", "peak": 3}),
    "CMLAPP-Calendar-v0": Task(
        "seasons and stock at size", "calendar", customers={"kind": "season", "peaks": _SEASONS, "width": 15}
    ),
}
# A mean over any of these three sets is a result of the protocol.
THIRTEEN = tuple(TASKS)[:13]  # the default
FIRST_ELEVEN = THIRTEEN[:11]  # those with logit customers
LARGE = tuple(f"CMLAPP-{name}-v0" for name in ("Size", "Breakout", "Clearance", "Launch", "Trends", "Calendar"))
STEPS, SEEDS = 200_000, 5  # the protocol's


def task_id(given: object) -> str:
    return checks.option("task", given.removeprefix("cmlapp_gym:") if isinstance(given, str) else given, TASKS)


def is_an_id(source: object) -> bool:
    return isinstance(source, str) and bool(re.fullmatch(r"(cmlapp_gym:)?CMLAPP-(\w+-)?v\d+", source))


def id_of(source: object) -> str | None:
    """The task's, if that is what users give as a market."""
    return task_id(source) if is_an_id(source) and not str(source).endswith("CMLAPP-v0") else None


def keywords_of(name: str) -> dict[str, Any]:
    """Those that an id is registered with."""
    fields = TASKS[name]._asdict() if name in TASKS else {}
    if fields.get("customers"):  # only the id brings them back after `customers=None`
        fields["market"] = name
    return {key: value for key, value in fields.items() if key != "ability" and value is not None}


def register_environments() -> None:
    for name in ("CMLAPP-v0", *TASKS):
        gymnasium.register(
            name,
            entry_point="cmlapp_gym.envs.single:MarketEnv",
            vector_entry_point="cmlapp_gym.envs.vector:MarketVectorEnv",
            kwargs=keywords_of(name),
        )
