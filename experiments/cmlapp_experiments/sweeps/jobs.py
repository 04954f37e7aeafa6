"""One job of a sweep. It carries all that it needs and returns all that it makes, so no disk is shared."""

import hashlib
import json
import shutil
import threading
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from cmlapp_agents import Evaluation, evaluate, train
from cmlapp_agents.agent_folder import BEST, LATEST, MARKET, RECORD
from cmlapp_agents.evaluation.on_tasks import baselines
from cmlapp_agents.evaluation.reference import as_played, reference_for, required_reference
from cmlapp_agents.installation import versions
from cmlapp_experiments.tasks.plain_training import train_plainly
from cmlapp_experiments.tasks.scoring import Score, score
from cmlapp_gym import InputError, Market

REFERENCE = "reference"  # the job that finds a market's optimum or bound
AGENT_FILES = (MARKET, BEST, RECORD)

# Training seeds global generators, so a worker with several threads must still run one job at a time.
_one_at_a_time = threading.Lock()


@dataclass(frozen=True, eq=False)
class Player:
    """A built-in agent by name, the options to train one with, or the files of a trained one."""

    name: str | None = None
    training: dict[str, Any] = field(default_factory=dict)  # for ``train``, or else for ``train_plainly``
    files: dict[str, bytes] = field(default_factory=dict)
    task: str | None = None  # the benchmark's, if it is scored as there

    @property
    def trains_a_folder(self) -> bool:
        return "algo" in self.training

    @cached_property
    def digests(self) -> dict[str, str]:
        return {name: hashlib.sha256(content).hexdigest() for name, content in self.files.items()}


class Job(NamedTuple):
    key: str  # changes with everything that the result depends on, and with nothing else
    market: Market
    player: Player
    seed: int
    episodes: int | None


class Jobs:
    """Makes the jobs of one market, which is serialised once for all their keys. Stored sweeps rely on those."""

    def __init__(self, market: Market) -> None:
        self._market = market
        self._opening = hashlib.sha256(f"[{json.dumps(market.identity_fields(), sort_keys=True)}, ".encode())

    def new(self, player: Player, seed: int = 0, episodes: int | None = None) -> Job:
        digest = self._opening.copy()
        parts = [player.name, player.training, player.digests, seed, episodes, *filter(None, [player.task])]
        digest.update(json.dumps(parts, sort_keys=True)[1:].encode())
        return Job(digest.hexdigest()[:20], self._market, player, seed, episodes)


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
            files = {name: Path(folder, name).read_bytes() for name in AGENT_FILES if job.player.trains_a_folder}
    except Exception as error:  # the other jobs go on
        return failure(error)
    used = versions(trained=job.player.name is None)
    return Outcome({"value": value, "stderr": stderr, "method": method, "versions": used}, files)


def _measure(job: Job, folder: Path) -> tuple[float, float, str]:
    market, player = job.market, job.player
    if player.name == REFERENCE and player.task:
        return baselines()[player.task].reference, 0.0, baselines()[player.task].kind
    if player.name == REFERENCE:
        reference = (
            required_reference(market) if market.customers else reference_for(market, False, job.episodes, job.seed)
        )
        return reference.value, 0.0, reference.kind
    name, market = as_played(player.name, market)
    for file, content in player.files.items():
        (folder / file).write_bytes(content)
    if player.trains_a_folder:
        options = {key: value for key, value in player.training.items() if key not in ("final", "believed")}
        train(market.believed if "believed" in player.training else market, folder, seed=job.seed, **options)
        if "final" in player.training:  # in place of the best checkpoint
            shutil.copy(folder / LATEST, folder / BEST)
    elif player.training and player.task:
        name = train_plainly(player.task, job.seed, **player.training)
    result: Evaluation | Score
    if player.task:
        result = score(name or folder, player.task)
    elif name == "optimal" and not (market.shows_draw or market.customers):
        result = evaluate(name, market, exact=True)
    else:
        with warnings.catch_warnings():
            if "believed" in player.training:  # on purpose
                warnings.filterwarnings("ignore", ".* was trained with the customers")
            result = evaluate(name or folder, market, episodes=job.episodes, seed=job.seed)
    return result.value, result.stderr, result.method
