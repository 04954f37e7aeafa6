"""One job of a sweep. It carries all that it needs and returns all that it makes, so no disk is shared."""

import hashlib
import json
import threading
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from cmlapp_agents import evaluate
from cmlapp_agents.agent_folder import BEST, MARKET, RECORD
from cmlapp_agents.evaluation.reference import as_played, reference_for, reference_to_score
from cmlapp_agents.installation import versions
from cmlapp_agents.training.train import train
from cmlapp_experiments.users_code.sending import SentFunction
from cmlapp_gym import InputError, Market
from cmlapp_gym.market.problem import Problem
from cmlapp_gym.market.remembered import Remembered

REFERENCE = "reference"  # the job that finds a market's optimum or bound
REFERENCE_TO_SCORE = "reference to score"  # of a user's market in the benchmark. It may need a fit
FITTED = "values.npz"  # which that job then keeps
AGENT_FILES = (MARKET, BEST, RECORD)

# Training seeds global generators, so a worker with several threads must still run one job at a time.
_one_at_a_time = threading.Lock()


@dataclass(frozen=True, eq=False)
class Player:
    """A built-in agent by name, the options or the function to train one with, or the files of a trained one."""

    name: str | None = None
    training: dict[str, Any] = field(default_factory=dict)  # for ``train``; or a function's fingerprint, and its steps
    files: dict[str, bytes] = field(default_factory=dict)
    task: str | None = None  # the benchmark's, for a function and its reference
    function: SentFunction | None = None
    own_market: str | None = None  # without a task: the label under which the market went along with the function

    @cached_property
    def digests(self) -> dict[str, str]:
        return {name: hashlib.sha256(content).hexdigest() for name, content in self.files.items()}


class Job(NamedTuple):
    key: str  # changes with everything that the result depends on, and with nothing else
    market: Market
    player: Player
    seed: int
    episodes: int | None

    @property
    def needs_no_worker(self) -> bool:
        """A task's reference ships with us. And only this process has a user's customers just as they are."""
        name = self.player.name
        return name == REFERENCE_TO_SCORE or (name == REFERENCE and self.player.task is not None)


class Jobs:
    """Makes the jobs of one market, which is serialised once for all their keys. Stored sweeps rely on those."""

    def __init__(self, market: Market) -> None:
        self._market = market
        self._opening = hashlib.sha256(f"[{json.dumps(market.identity_fields(), sort_keys=True)}, ".encode())
        if market.customer_functions:  # of which the fields have only the names
            self._opening.update(json.dumps(Remembered.of(market).answers).encode())

    def new(self, player: Player, seed: int = 0, episodes: int | None = None) -> Job:
        digest = self._opening.copy()
        parts = [player.name, player.training, player.digests, seed, episodes, *filter(None, [player.task])]
        digest.update(json.dumps(parts, sort_keys=True)[1:].encode())
        return Job(digest.hexdigest()[:20], self._market, player, seed, episodes)


class Outcome(NamedTuple):
    result: dict[str, Any]  # value, stderr, method, versions, any warnings, and what a function used; or error
    files: dict[str, bytes]  # of the agent that the job trained


def failure(error: BaseException | str) -> Outcome:
    return Outcome({"error": text_of(error)}, {})


def text_of(error: BaseException | str) -> str:
    return str(error) if isinstance(error, InputError | str) else f"{type(error).__name__}: {error}"


def run_here(job: Job, progress: bool) -> Outcome:
    """One that ``needs_no_worker``. No run is worth making without its reference, so this one's errors are raised."""
    reference = reference_to_score(Problem(job.market, job.player.task), progress)
    files = {}
    if reference.fitted:
        with TemporaryDirectory() as folder:
            reference.fitted.save(path := Path(folder, FITTED))
            files[FITTED] = path.read_bytes()
    return Outcome({**as_result(reference.value, 0.0, reference.kind), "versions": versions(bool(files))}, files)


def run_job(job: Job) -> Outcome:
    """In this process. A user's function runs in ``own_process.py``."""
    try:
        with _one_at_a_time, TemporaryDirectory() as name:
            folder = Path(name)
            result = as_result(*_measure(job, folder))
            files = {file: (folder / file).read_bytes() for file in AGENT_FILES if job.player.training}
    except Exception as error:  # the other jobs go on
        return failure(error)
    return Outcome({**result, "versions": versions(trained=job.player.name is None)}, files)


def as_result(value: float, stderr: float, method: str) -> dict[str, Any]:
    return {"value": value, "stderr": stderr, "method": method}


def _measure(job: Job, folder: Path) -> tuple[float, float, str]:
    market, player = job.market, job.player
    if player.name == REFERENCE:
        reference = reference_for(market, insist=True, episodes=job.episodes, seed=job.seed)
        return reference.value, 0.0, reference.kind
    name, market = as_played(player.name, market)
    for file, content in player.files.items():
        (folder / file).write_bytes(content)
    if player.training:
        options = dict(player.training)
        trained_in, task = market.believed if options.pop("believed", False) else market, options.pop("task", None)
        problem = Problem(trained_in, task, options.pop("action", None), options.pop("observation", None))
        train(problem, folder, seed=job.seed, **options)
    if name == "optimal" and not (market.shows_draw or market.has_other_customers):
        result = evaluate(name, market, exact=True)
    else:
        with warnings.catch_warnings():
            if "believed" in player.training:  # on purpose
                warnings.filterwarnings("ignore", ".* was trained with the customers")
            result = evaluate(name or folder, market, episodes=job.episodes, seed=job.seed)
    return result.value, result.stderr, result.method
