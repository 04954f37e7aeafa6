"""The benchmark's tasks. Each is a registered id that needs no keywords, and tests one ability."""

import re
from typing import Any, NamedTuple

from cmlapp_gym import checks


class Task(NamedTuple):
    ability: str
    market: str
    observation: str = "features"
    reward: str = "expected"  # which would give a hidden market away
    action: str = "scores"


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
}


def task_id(given: object) -> str:
    return checks.option("task", given.removeprefix("cmlapp_gym:") if isinstance(given, str) else given, TASKS)


def keywords_of(market: Any) -> dict[str, Any]:
    """An environment's arguments, from a market or an id of ours."""
    name = market.removeprefix("cmlapp_gym:") if isinstance(market, str) else ""
    if not re.fullmatch(r"CMLAPP-(\w+-)?v\d+", name):
        return {"market": market}
    task = {} if name == "CMLAPP-v0" else TASKS[task_id(name)]._asdict()
    return {key: value for key, value in task.items() if key != "ability"}
