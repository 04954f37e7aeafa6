"""Run jobs on a Dask cluster. Its scheduler moves the jobs of a lost worker to another."""

import uuid
import warnings
from collections.abc import Generator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from queue import Empty, SimpleQueue
from typing import Any

from cmlapp_experiments.sweeps.jobs import Job, Outcome, failure, run_job
from cmlapp_experiments.sweeps.own_process import run_apart
from cmlapp_gym import InputError, InputWarning
from cmlapp_gym.runtime.extras import require_extra
from cmlapp_gym.runtime.threads import sharing_cores

_SECONDS_BETWEEN_LOOKS = 2.0


def run_on_cluster(jobs: Sequence[Job], scheduler: str) -> Generator[tuple[Job, Outcome]]:
    """Yield each job as it finishes."""
    require_extra("cluster", "Sweeps on a scheduler", "distributed")
    from distributed import Client

    try:
        client = Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
    with client:
        if not client.run_on_scheduler(lambda: find_spec("cmlapp_experiments") is not None):
            raise InputError(f"the Dask scheduler at {scheduler} needs cmlapp-gym installed, as its workers do")
        run = uuid.uuid4().hex
        futures = {client.submit(_run_on_worker, job, key=f"job-{job.key}-{run}"): job for job in jobs}
        finished: SimpleQueue[Any] = SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        while futures:
            future = _next_finished(finished, client, scheduler)
            try:
                outcome = future.result()
            except Exception as error:  # such as a job that kills each worker that tries it
                outcome = failure(error)
            yield futures.pop(future), outcome
            future.release()


def _run_on_worker(job: Job) -> Outcome:
    """With no more threads than the worker was given, nor than its share of its machine."""
    from distributed import get_client, get_worker
    from distributed.comm import get_address_host

    if job.player.function:  # each of the worker's threads may have one
        ((_, outcome),) = run_apart([job], at_once=1, threads=1)
        return outcome
    threads, address = get_client().nthreads(), get_worker().address
    hosts = list(map(get_address_host, {*threads, address}))
    with sharing_cores(hosts.count(get_address_host(address)), threads.get(address, 1)):
        return run_job(job)


def _next_finished(finished: SimpleQueue[Any], client: Any, scheduler: str) -> Any:
    """A cluster may start its workers on demand, so having none is no error. But the user should know."""
    told = False
    while True:
        with suppress(Empty):
            return finished.get(timeout=_SECONDS_BETWEEN_LOOKS)
        if not told and not client.nthreads():
            warnings.warn(f"the Dask scheduler at {scheduler} has no workers. Waiting for one.", InputWarning, 2)
            told = True
