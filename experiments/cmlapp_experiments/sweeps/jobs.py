"""One job of a sweep. It carries all that it needs and returns all that it makes, so no disk is shared."""

import hashlib
import json
import threading
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from cmlapp_agents import evaluate, train
from cmlapp_agents.installation import versions
from cmlapp_agents.training.folder import BEST, MARKET, RECORD
from cmlapp_experiments.comparison.reference import reference_for, without_influence
from cmlapp_gym import InputError, Market

REFERENCE = "reference"  # the job that finds a market's optimum or bound
AGENT_FILES = (MARKET, BEST, RECORD)

# Training seeds global generators, so a worker with several threads must still run one job at a time.
_one_at_a_time = threading.Lock()


@dataclass(frozen=True, eq=False)
class Player:
    """A built-in agent by name, the options to train one with, or the files of a trained one."""

    name: str | None = None
    training: dict[str, Any] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Job:
    market: Market
    player: Player
    seed: int = 0
    episodes: int | None = None

    @cached_property
    def key(self) -> str:
        """Changes with everything that the result depends on, and with nothing else."""
        player = self.player
        files = {name: hashlib.sha256(content).hexdigest() for name, content in player.files.items()}
        content = [self.market.plain_fields(), player.name, player.training, files, self.seed, self.episodes]
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]


class Outcome(NamedTuple):
    result: dict[str, Any]  # value, stderr, method and versions; or error
    files: dict[str, bytes]  # of the agent that the job trained


def failure(error: BaseException | str) -> Outcome:
    plain = isinstance(error, InputError | str)
    return Outcome({"error": str(error) if plain else f"{type(error).__name__}: {error}"}, {})


def run_job(job: Job) -> Outcome:
    try:
        with _one_at_a_time, TemporaryDirectory() as folder:
            value, stderr, method = _measure(job, Path(folder))
            files = {name: Path(folder, name).read_bytes() for name in AGENT_FILES if job.player.training}
    except Exception as error:  # the other jobs go on
        return failure(error)
    return Outcome({"value": value, "stderr": stderr, "method": method, "versions": versions()}, files)


def _measure(job: Job, folder: Path) -> tuple[float, float, str]:
    market, player = job.market, job.player
    if player.name == REFERENCE:
        reference = reference_for(market)
        return reference.value, 0.0, reference.kind
    if player.name in ("optimal", "no-influence"):
        result = evaluate("optimal", market if player.name == "optimal" else without_influence(market), exact=True)
    else:
        for name, content in player.files.items():
            (folder / name).write_bytes(content)
        if player.training:
            train(market, folder, seed=job.seed, **player.training)
        result = evaluate(player.name or folder, market, episodes=job.episodes, seed=job.seed)
    return result.value, result.stderr, result.method
