"""Run what a folder does not hold yet, saving each cell at once."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from cmlapp_experiments.comparison.reference import Reference
from cmlapp_experiments.report.writing import reserve
from cmlapp_experiments.sweeps.cluster import run_on_cluster
from cmlapp_experiments.sweeps.jobs import Cell, Outcome
from cmlapp_experiments.sweeps.local import run_locally
from cmlapp_experiments.sweeps.plan import Entry
from cmlapp_gym import InputError
from cmlapp_gym.files.paths import atomic, read_json, require_writable, write_json
from cmlapp_gym.runtime.progress import progress_bar

FORMAT = 1
CELLS, AGENTS = "cells", "agents"


class Swept(NamedTuple):
    rows: list[dict[str, Any]]  # the tidy table, in the order of the plan
    ran: int
    reused: int
    failed: int
    outdated: int  # saved cells that the plan no longer asks for; they stay on disk


def run_sweep(
    entries: Sequence[Entry], folder: Path, workers: int | None, scheduler: str | None, progress: bool
) -> Swept:
    # A sweep's own table and report are made again from its cells, so replacing them loses nothing.
    reserve(folder, overwrite=(folder / CELLS).is_dir())
    require_writable([folder / CELLS / "probe"], overwrite=True)
    cells = {cell.key: cell for entry in entries for cell in (entry.reference, entry.cell)}
    saved = {path.stem: path for path in (folder / CELLS).glob("*.json")}
    results = {key: _read_cell(path) for key, path in saved.items() if key in cells}
    missing = [cell for key, cell in cells.items() if key not in results]

    if missing:
        outcomes = run_on_cluster(missing, scheduler) if scheduler else run_locally(missing, workers)
        with closing(outcomes), progress_bar("cells", len(missing), progress) as advance:
            for cell, outcome in outcomes:
                results[cell.key] = outcome.result
                if "error" not in outcome.result:
                    _save_cell(folder, cell, outcome)
                advance(1)
    failed = sum("error" in result for result in results.values())
    rows = [_row(entry, results[entry.cell.key], results[entry.reference.key]) for entry in entries]
    return Swept(rows, len(missing) - failed, len(cells) - len(missing), failed, len(saved.keys() - cells.keys()))


def _read_cell(path: Path) -> dict[str, Any]:
    try:
        result = read_json(path, FORMAT)
        if [type(result.get(key)) for key in ("value", "stderr", "method")] != [float, float, str]:
            raise InputError(f"{path} is damaged: it needs a value, a stderr and a method")
    except InputError as error:
        raise InputError(f"{error} (Deleting it runs that cell again.)") from None
    return result


def _save_cell(folder: Path, cell: Cell, outcome: Outcome) -> None:
    for name, content in outcome.files.items():
        with atomic(folder / AGENTS / cell.key / name) as draft:
            draft.write_bytes(content)
    write_json(folder / CELLS / f"{cell.key}.json", {"format": FORMAT, **outcome.result})


def _row(entry: Entry, result: Mapping[str, Any], reference: Mapping[str, Any]) -> dict[str, Any]:
    error = result.get("error") or reference.get("error")
    return {
        "market": entry.market,
        **{key: value if isinstance(value, str | int | float) else str(value) for key, value in entry.settings.items()},
        "agent": entry.agent,
        "seed": entry.cell.seed,
        **{key: result.get(key) for key in ("value", "stderr", "method")},
        "share": None if error else Reference(reference["method"], reference["value"]).share(result["value"]),
        "share_of": reference.get("method"),
        "reference": reference.get("value"),
        "cell": entry.cell.key,
        "error": error,
    }
