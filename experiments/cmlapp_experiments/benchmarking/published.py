"""The share of each seed of each baseline, as shipped. `tools/publish_runs.py` measures them."""

from pathlib import Path
from typing import NamedTuple

from cmlapp_gym.storage.paths import read_json

FORMAT = 1
FILE = Path(__file__).with_name("published.json")


class Runs(NamedTuple):
    """Of one training function."""

    title: str
    shares: dict[str, list[float]]  # by task, of each seed
    steps: int | None  # None if they were only handed to us
    seeds: list[int]
    settings: str
    versions: dict[str, str]
    keeps_the_protocol: bool = True


def published() -> dict[str, Runs]:
    return {name: Runs(**runs) for name, runs in read_json(FILE, FORMAT)["agents"].items()}
