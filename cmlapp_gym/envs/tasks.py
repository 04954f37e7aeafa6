"""The benchmark's tasks. Each is a registered id that needs no keywords, and tests one ability."""

from typing import NamedTuple

import gymnasium

_ENTRY_POINTS = {
    "entry_point": "cmlapp_gym.envs.single:MarketEnv",
    "vector_entry_point": "cmlapp_gym.envs.vector:MarketVectorEnv",
}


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
}


def register_environments() -> None:
    gymnasium.register("CMLAPP-v0", **_ENTRY_POINTS)  # type: ignore[arg-type]
    for name, task in TASKS.items():
        keywords = {key: value for key, value in task._asdict().items() if key != "ability"}
        gymnasium.register(name, kwargs=keywords, **_ENTRY_POINTS)  # type: ignore[arg-type]
