"""Each run of a user's function gets a new process, so that nothing passes from one run to the next.

It is a plain subprocess, since a Dask worker is a daemon, which ``multiprocessing`` allows no children.
"""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cmlapp_agents.agent_folder import RECORD
from cmlapp_agents.installation import versions
from cmlapp_agents.policies.torch_settings import seeded
from cmlapp_experiments.sweeps.jobs import AGENT_FILES, Job, Outcome, as_result, failure, text_of
from cmlapp_experiments.tasks.scoring import measure_for_a_score, score
from cmlapp_experiments.users_code.receiving import Received
from cmlapp_gym import InputError, InputWarning, Market

_JOB, _OUTCOME = "job.pickle", "outcome.pickle"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")  # read on import
_SECONDS_BETWEEN_LOOKS = 0.02
_is_a_run = False  # this process


def run_apart(jobs: Sequence[Job], at_once: int, threads: int) -> Generator[tuple[Job, Outcome]]:
    """Yield each job as it finishes. ``threads`` are for our own kernels."""
    if jobs and _is_a_run:
        raise InputError(
            'a run imported a module that starts the benchmark. Put that call under `if __name__ == "__main__":`.'
        )
    waiting, running = deque(jobs), dict[subprocess.Popen[bytes], tuple[Job, Path]]()
    with ExitStack() as stack:
        scratch = stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True))
        stack.callback(lambda: list(map(_end, running)))
        while waiting or running:
            while waiting and len(running) < at_once:
                job, folder = waiting.popleft(), Path(scratch, str(len(waiting)))
                running[_start(job, folder, threads)] = job, folder
            time.sleep(_SECONDS_BETWEEN_LOOKS)
            for process in [each for each in running if each.poll() is not None]:
                _end(process)
                job, folder = running.pop(process)
                if (folder / _OUTCOME).exists():
                    yield job, pickle.loads((folder / _OUTCOME).read_bytes())
                else:
                    yield job, failure(f"its process died with exit code {process.returncode}")
                shutil.rmtree(folder, ignore_errors=True)


def _start(job: Job, folder: Path, threads: int) -> subprocess.Popen[bytes]:
    folder.mkdir()
    (folder / _JOB).write_bytes(pickle.dumps(job))
    path = [str(Path(each).absolute()) for each in sys.path]
    program = f"import sys; sys.path[:] = {path!r}; from {__name__} import main; main(sys.argv[1])"
    environment = os.environ | _ONE_THREAD | {"CMLAPP_THREADS": str(threads)}
    return subprocess.Popen([sys.executable, "-c", program, folder], stdin=subprocess.PIPE, env=environment)


def _end(process: subprocess.Popen[bytes]) -> None:
    with process:
        process.kill()


def main(name: str) -> None:
    global _is_a_run
    _is_a_run, folder = True, Path(name)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and ends us
    threading.Thread(target=_end_with_parent, args=(os.dup(0), folder), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    try:
        outcome = _run(pickle.loads((folder / _JOB).read_bytes()), folder / "modules")
    except (Exception, SystemExit) as error:
        outcome = failure(error)
    (folder / _JOB).write_bytes(pickle.dumps(outcome))
    (folder / _JOB).replace(folder / _OUTCOME)


def _end_with_parent(pipe: int, folder: Path) -> None:
    """The parent writes nothing, so the read returns only when it is gone."""
    os.read(pipe, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def _run(job: Job, scratch: Path) -> Outcome:
    assert job.player.function
    received = Received(job.player.function, scratch, job.seed)
    task: Any = job.player.task or received.along()[job.player.own_market].market
    policy = _trained(received, task, job.seed, job.player.training["steps"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        found = score(policy, task) if job.player.task else measure_for_a_score(policy, task).evaluation
    result = as_result(found.value, found.stderr, found.method) | {"versions": versions(True), "used": received.used()}
    if cautions := sorted({str(each.message) for each in caught if each.category is InputWarning}):
        result["warnings"] = cautions
    is_our_trainers = isinstance(policy, str | PathLike) and Path(policy, RECORD).exists()
    return Outcome(result, {file: Path(policy, file).read_bytes() for file in AGENT_FILES if is_our_trainers})


def _trained(received: Received, task: Market | str, seed: int, steps: int) -> Any:
    try:
        train = received.function()
        with seeded(seed):
            policy = train(task, seed, steps)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__, limit=2)[-1]  # in the function that we called
        raise InputError(f"{text_of(error)} (in {place.name}, at line {place.lineno})") from None
    if policy is None:
        raise InputError("the training function returned None, and must return its policy")
    return policy
