"""Run jobs in processes on this machine.

The standard pools give up on every job when one worker dies. Here it costs only the job that it held.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from types import ModuleType
from typing import Any

from cmlapp_experiments.sweeps.jobs import Job, Outcome, failure, run_job
from cmlapp_experiments.sweeps.own_process import run_apart
from cmlapp_gym.runtime.threads import spans, thread_count

_MOST_TO_WAIT_FOR = 60  # Windows refuses more than 63 handles at once


def run_locally(jobs: Sequence[Job], workers: int | None) -> Generator[tuple[Job, Outcome]]:
    """Yield each job as it finishes."""
    workers = min(workers or thread_count(), len(jobs))
    threads = max(1, thread_count() // workers)
    yield from _run_in_workers([job for job in jobs if not job.player.function], workers, threads)
    yield from run_apart([job for job in jobs if job.player.function], workers, threads)


def _run_in_workers(jobs: Sequence[Job], workers: int, threads: int) -> Generator[tuple[Job, Outcome]]:
    context = multiprocessing.get_context("spawn")
    waiting = deque(jobs)
    processes: dict[Any, Any] = {}
    held: dict[Any, Job] = {}

    def start() -> Connection:
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, threads))
        with _without_the_main_script():
            process.start()
        processes[ours] = process
        theirs.close()
        return ours

    def hand_out(pipe: Any) -> None:
        held[pipe] = waiting.popleft()
        with suppress(OSError):  # a dead worker shows when we read
            pipe.send(held[pipe])

    try:
        for pipe in [start() for _ in jobs[:workers]]:
            hand_out(pipe)
        while held:
            for ready in _answered(list(held)):
                job, alive = held.pop(ready), True
                try:
                    outcome = ready.recv()
                except (EOFError, OSError):
                    processes[ready].join()
                    outcome = failure(f"its worker died with exit code {processes[ready].exitcode}")
                    alive = False
                yield job, outcome
                if waiting:
                    hand_out(ready if alive else start())
    finally:
        for pipe, process in processes.items():
            process.kill()
            process.join()
            pipe.close()


@contextmanager
def _without_the_main_script() -> Iterator[None]:
    """A spawned process runs that script again, and with it a user's unguarded call to us. No job needs it."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _answered(pipes: list[Any]) -> list[Any]:
    """Those of the pipes that have something to read, once any has."""
    groups = [pipes[span.start : span.stop] for span in spans(len(pipes), _MOST_TO_WAIT_FOR)]
    while not (ready := [pipe for group in groups for pipe in wait(group, 0.02 if len(groups) > 1 else None)]):
        pass
    return ready


def _serve(pipe: Connection, threads: int) -> None:
    os.environ["CMLAPP_THREADS"] = str(threads)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and ends us
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(run_job(pipe.recv()))


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
