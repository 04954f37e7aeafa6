"""Run cells on a Dask cluster. Its scheduler moves the cells of a lost worker to another."""

import uuid
from collections.abc import Generator, Sequence

from cmlapp_agents.installation import require_extra
from cmlapp_experiments.sweeps.jobs import Cell, Outcome, failure, run_cell
from cmlapp_gym import InputError


def run_on_cluster(cells: Sequence[Cell], scheduler: str) -> Generator[tuple[Cell, Outcome]]:
    """Yield each cell as it finishes."""
    require_extra("cluster", "Sweeps on a scheduler", "distributed")
    from distributed import Client, as_completed

    try:
        client = Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
    with client:
        run = uuid.uuid4().hex
        futures = {client.submit(run_cell, cell, key=f"cell-{cell.key}-{run}"): cell for cell in cells}
        for future in as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # such as a cell that kills each worker that tries it
                outcome = failure(error)
            yield futures.pop(future), outcome
            future.release()
