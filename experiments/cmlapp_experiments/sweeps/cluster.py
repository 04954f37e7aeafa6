"""Run jobs on a Dask cluster. Its scheduler moves the jobs of a lost worker to another."""

import uuid
from collections.abc import Generator, Sequence

from cmlapp_agents.installation import require_extra
from cmlapp_experiments.sweeps.jobs import Job, Outcome, failure, run_job
from cmlapp_gym import InputError


def run_on_cluster(jobs: Sequence[Job], scheduler: str) -> Generator[tuple[Job, Outcome]]:
    """Yield each job as it finishes."""
    require_extra("cluster", "Sweeps on a scheduler", "distributed")
    from distributed import Client, as_completed

    try:
        client = Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
    with client:
        run = uuid.uuid4().hex
        futures = {client.submit(run_job, job, key=f"job-{job.key}-{run}"): job for job in jobs}
        for future in as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # such as a job that kills each worker that tries it
                outcome = failure(error)
            yield futures.pop(future), outcome
            future.release()
