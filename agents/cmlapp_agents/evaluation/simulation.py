"""Write an agent's episodes as a log."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cmlapp_agents.episodes.batch import Run
from cmlapp_agents.episodes.rollouts import recorded_runs
from cmlapp_agents.evaluation.method import checked_episodes
from cmlapp_agents.evaluation.rehearsal import check_for_memory
from cmlapp_agents.factory import make_agent
from cmlapp_gym import Market, TooLargeError
from cmlapp_gym.errors import InputError
from cmlapp_gym.market.problem import resolve
from cmlapp_gym.storage.paths import atomic, require_writable
from cmlapp_gym.storage.safe_text import as_cell

MOST_ROWS = 10**9
_WRITTEN: tuple[str, ...] = ("visit", "product", "position", "chosen", "world", "downloads", "converted", "profit")


def simulate(
    agent: Any,
    market: Any,
    out: str | PathLike[str],
    *,
    customers: Any = None,
    action: str | None = None,
    observation: str | None = None,
    episodes: int = 1,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = False,
) -> int:
    """Stream a log to a CSV or Parquet file, with a world for each episode; return the number of visits.

    They are the episodes that ``evaluate`` plays under the same seed.
    """
    problem = resolve(market, customers=customers, action=action, observation=observation)
    market = problem.market
    episodes = checked_episodes(market, episodes)
    if (rows := episodes * market.horizon * market.capacity) > MOST_ROWS:
        raise TooLargeError(
            f"this log could have {rows:,} rows, and the limit is {MOST_ROWS:,}. Ask for fewer episodes."
        )
    visits = 0
    with log_writer(Path(out), market.name, market.audience.names, market.has_stock, overwrite) as append:
        player = make_agent(agent, problem, progress=progress)
        check_for_memory(player, episodes)
        for run in recorded_runs(player, episodes, seed, progress):
            append(_rows(market, run))
            visits += int((run.visits.ranking < market.n_products).any(axis=2).sum())
    return visits


def _rows(market: Market, run: Run) -> dict[str, Any]:
    """World by world, visit by visit, and down the screen."""
    down_the_screen = np.argsort(market.positions)
    world, step, place = np.nonzero(run.visits.ranking.swapaxes(0, 1)[:, :, down_the_screen] < market.n_products)
    slot = down_the_screen[place]
    product = run.visits.ranking[step, world, slot]
    chosen = product == run.visits.picked[step, world]
    converted = chosen & run.visits.sold[step, world]
    counts = run.visits.counts[step, world, slot]
    return {
        "visit": (run.episodes.start + world) * market.horizon + run.steps.start + step + 1,
        "product": product,
        "position": market.positions[slot],
        "chosen": chosen.astype(np.int64),
        "world": run.episodes.start + world + 1,
        "downloads": counts,
        "converted": converted.astype(np.int64),
        "profit": np.where(converted, run.profit[world, product], 0.0),
        "stock": market.stock[product] - (counts - market.downloads[product]),
        "segment": run.visits.segment[step, world],
    }


@contextmanager
def log_writer(
    path: Path, names: Sequence[str], segments: Sequence[str], with_stock: bool, overwrite: bool
) -> Iterator[Callable[[Mapping[str, Any]], None]]:
    """Yield a function that appends rows, given every field's column, with products and segments by index."""
    import pyarrow as pa
    from pyarrow import csv, parquet

    kind = path.suffix.lower()
    if kind not in (".csv", ".parquet"):
        raise InputError(f"{path}: the name of a log must end in .csv or .parquet")
    words = {"product": names, "segment": segments} if segments else {"product": names}
    labels = {field: pa.array([*map(as_cell, texts)] if kind == ".csv" else [*texts]) for field, texts in words.items()}
    types = {"product": pa.string(), "segment": pa.string(), "profit": pa.float64()}
    fields, version = _WRITTEN, "1"
    if with_stock:
        fields, version = (*fields, "stock"), "2"
    if segments:
        fields, version = (*fields, "segment"), "3"
    schema = pa.schema([(field, types.get(field, pa.int64())) for field in fields], {"cmlapp_log_format": version})

    def append(columns: Mapping[str, Any]) -> None:
        named = {**columns, **{field: texts.take(columns[field]) for field, texts in labels.items()}}
        if with_stock:  # blank where it is unlimited
            named["stock"] = pa.array(columns["stock"], mask=np.isinf(columns["stock"]))
        writer.write_table(pa.table(named, schema))

    require_writable([path], overwrite)
    with atomic(path, overwrite) as draft, draft.open("wb") as file:
        if kind == ".csv":
            file.write(",".join(fields).encode() + b"\n")
            writer = csv.CSVWriter(file, schema, write_options=csv.WriteOptions(include_header=False))
        else:
            writer = parquet.ParquetWriter(file, schema)
        with writer:
            yield append
