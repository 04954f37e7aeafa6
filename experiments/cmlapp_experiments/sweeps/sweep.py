"""Run what a folder does not hold yet, saving each job at once."""

import math
from collections import defaultdict
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from cmlapp_agents.evaluation.method import is_solved_exactly
from cmlapp_agents.evaluation.reference import Reference
from cmlapp_experiments.report.writing import reserve
from cmlapp_experiments.sweeps.cluster import run_on_cluster
from cmlapp_experiments.sweeps.jobs import REFERENCE, REFERENCE_TO_SCORE, Job, Outcome, run_here
from cmlapp_experiments.sweeps.local import run_locally
from cmlapp_experiments.sweeps.plan import Entry
from cmlapp_gym import InputError, checks
from cmlapp_gym.runtime.progress import progress_bar
from cmlapp_gym.storage.paths import read_json, require_writable, write_bytes, write_json
from cmlapp_gym.storage.results import locked

FORMAT = 1
JOBS, AGENTS = "cells", "agents"  # stored results call a job a cell


class Swept(NamedTuple):
    rows: list[dict[str, Any]]  # the tidy table, in the order of the plan
    ran: int
    reused: int
    failed: int
    outdated: int  # saved jobs that the plan no longer asks for; they stay on disk
    versions: dict[str, str]  # behind the results, which several may have computed
    warnings: list[str]  # from scoring what a user's function returned, each once
    reused_runs: int  # of a user's function


def run_sweep(
    entries: Sequence[Entry],
    folder: Path,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
    overwrite: bool = False,
    resume: bool = True,
) -> Swept:
    if workers is not None:
        checks.whole("workers", workers, 1, 1024)
    # A sweep's own table and report are made again from its jobs, so replacing them loses nothing.
    reserve(folder, overwrite or (folder / JOBS).is_dir())
    require_writable([folder / JOBS / "probe"], overwrite=True)
    with locked(folder / JOBS):
        jobs = {job.key: job for entry in entries for job in (entry.reference, entry.job)}
        saved = saved_jobs(folder)
        results = {key: read_job(path) for key, path in saved.items() if key in jobs and resume}
        missing = [job for key, job in jobs.items() if key not in results or _is_stale(job, results[key])]
        outcomes = _outcomes(missing, workers, scheduler, progress)
        with closing(outcomes), progress_bar("jobs", len(missing), progress and bool(missing)) as advance:
            for job, outcome in outcomes:
                results[job.key] = outcome.result
                if "error" not in outcome.result:
                    save_job(folder, job, outcome)
                advance(1)

    failed = sum("error" in result for result in results.values())
    rows = [_row(entry, results[entry.job.key], results[entry.reference.key]) for entry in entries]
    return Swept(
        rows=rows,
        ran=len(missing) - failed,
        reused=len(jobs) - len(missing),
        failed=failed,
        outdated=len(saved.keys() - jobs.keys()),
        versions=_versions([results[key] for key in jobs if "error" not in results[key]]),
        warnings=list(dict.fromkeys(str(text) for key in jobs for text in results[key].get("warnings", ()))),
        reused_runs=sum(bool(jobs[key].player.function) for key in jobs.keys() - {job.key for job in missing}),
    )


def saved_jobs(folder: Path) -> dict[str, Path]:
    return {path.stem: path for path in (folder / JOBS).glob("*.json")}


def _outcomes(
    jobs: Sequence[Job], workers: int | None, scheduler: str | None, progress: bool
) -> Generator[tuple[Job, Outcome]]:
    yield from ((job, run_here(job, progress)) for job in jobs if job.needs_no_worker)
    if rest := [job for job in jobs if not job.needs_no_worker]:
        yield from run_on_cluster(rest, scheduler) if scheduler else run_locally(rest, workers)


def _is_stale(job: Job, result: Mapping[str, Any]) -> bool:
    """A run of code that has changed; or a reference that stood in for the optimum, on a day when memory was short."""
    if job.player.function and "used" in result:
        return not job.player.function.is_what_ran(result["used"])
    is_a_reference = job.player.name in (REFERENCE, REFERENCE_TO_SCORE)
    return is_a_reference and result["method"] != "optimum" and is_solved_exactly(job.market)


def _versions(results: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    found: dict[str, set[str]] = defaultdict(set)
    for result in results:
        used = result.get("versions")
        for name, version in (used if isinstance(used, dict) else {"cmlapp-gym": "unknown"}).items():
            found[name].add(str(version))
    return {name: " and ".join(sorted(seen)) for name, seen in found.items()}


def read_job(path: Path) -> dict[str, Any]:
    try:
        result = read_json(path, FORMAT)
        if [type(result.get(key)) for key in ("value", "stderr", "method")] != [float, float, str]:
            raise InputError(f"{path} is damaged: it needs a value, a stderr and a method")
        match result:
            case {"used": {"function": str(), "modules": dict(), "files": dict()}}:
                pass
            case {"used": _}:
                raise InputError(f"{path} is damaged: it does not tell what its run used")
    except InputError as error:
        raise InputError(f"{error} (Deleting it runs that job again.)") from None
    return result


def save_job(folder: Path, job: Job, outcome: Outcome) -> None:
    for name, content in outcome.files.items():
        write_bytes(folder / AGENTS / job.key / name, content)
    write_json(folder / JOBS / f"{job.key}.json", {"format": FORMAT, **outcome.result})


def _as_cell(setting: Any) -> Any:
    """JSON has no inf."""
    return setting if isinstance(setting, int | float) and math.isfinite(setting) else str(setting)


def _row(entry: Entry, result: Mapping[str, Any], reference: Mapping[str, Any]) -> dict[str, Any]:
    error = result.get("error") or reference.get("error")
    return {
        "market": entry.market,
        **{key: _as_cell(value) for key, value in entry.settings.items()},
        "agent": entry.agent,
        "seed": entry.job.seed,
        **{key: result.get(key) for key in ("value", "stderr", "method")},
        "share": None if error else Reference(reference["method"], reference["value"]).share(result["value"]),
        "share_of": reference.get("method"),
        "reference": reference.get("value"),
        "cell": entry.job.key,
        "error": error,
    }
