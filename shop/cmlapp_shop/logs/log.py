"""A log as the fit takes it: visits in their order, each with its rows and at most one pick."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmlapp_gym.errors import InputError, TooLargeError, brief
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints
from cmlapp_gym.tables.table import Codes, Column
from cmlapp_shop.logs.rows import ATTRIBUTE, UNUSED, LogOptions, Rows
from cmlapp_shop.logs.schemas import LOG
from cmlapp_shop.logs.shaped import Fault
from cmlapp_shop.logs.tidying import tidy

_LONE = 1.02  # rows for each visit


class Log(NamedTuple):
    label: str
    names: Sequence[str]
    starts: Ints  # (visits + 1,) each visit's first row
    weight: Floats  # (visits,) how many it stands for
    world: Codes  # (rows,) like all arrays that follow
    product: Codes
    position: Ints  # on the screen, from 1
    chosen: Flags
    sold: Flags
    downloads: Ints  # as shown
    profit: Floats | None = None  # of one unit; NaN where blank
    quantity: Floats | None = None
    stock: Floats | None = None  # left when it was shown
    segment: Codes | None = None  # of its visit
    effects: Floats | None = None  # (rows, attributes) as the fit takes them: see ``fitting/attributes.py``
    attributes: Mapping[str, Floats] = {}  # by header, as they were read
    segments: Sequence[str] = ()
    time: Floats | None = None  # (visits,) in seconds, if it has real dates
    sold_out: Sequence[str] = ()  # the products that are not to be had as it ends
    visits: float = 0.0  # in the file, before any with several picks became several
    has_positions: bool = True
    has_sales: bool = False  # whether it tells sales from picks
    counted: bool = False  # whether the downloads are running totals of ours
    timed: bool = False  # whether the order is that of a column
    is_in_order: bool = True  # whether the order can be taken for that of time
    out_of_order: bool = False  # whether those totals follow an order that numbered visits contradict
    notes: Sequence[str] = ()  # what was assumed, merged or dropped
    faults: Sequence[Fault] = ()
    unused: Sequence[Column] = ()  # with a code for each row

    @property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @property
    def row_weight(self) -> Floats:
        return self.weight.repeat(self.sizes)

    @property
    def picked(self) -> Flags:
        """For each visit."""
        return np.logical_or.reduceat(self.chosen, self.starts[:-1])

    @property
    def is_of_impressions(self) -> bool:
        """Whether it has the rows of several slots, but not which were shown together."""
        return len(self.product) < _LONE * len(self.weight) and bool(self.position.min() < self.position.max())

    @property
    def appeal_index(self) -> Codes:
        """For each row. Each segment has an appeal for every product."""
        return self.product if self.segment is None else self.segment * np.int32(len(self.names)) + self.product

    def visits_of(self, segment: int) -> Flags:
        return np.ones(len(self.weight), bool) if self.segment is None else self.segment[self.starts[:-1]] == segment

    def by_segment(self) -> list["Log"]:
        """Each one's visits, as a log without segments."""
        parts = (self.among(self.visits_of(index)) for index in range(len(self.segments)))
        return [part._replace(segment=None, segments=()) for part in parts] or [self]

    def among(self, visits: Flags) -> "Log":
        rows = visits.repeat(self.sizes)
        kept = {field: values[rows] for field in _BY_ROW if (values := getattr(self, field)) is not None}
        starts = np.append(0, self.sizes[visits].cumsum())
        return self._replace(starts=starts, weight=self.weight[visits], unused=(), attributes={}, time=None, **kept)


_BY_ROW = Log._fields[Log._fields.index("world") : Log._fields.index("effects") + 1]


def read_log(source: Any, options: LogOptions) -> Log:
    tidy(rows := Rows(source, options))
    has_sales, counted, timed = "converted" in rows, "downloads" not in rows, "time" in rows or "date" in rows
    worlds = np.unique(rows["world"], return_inverse=True)[1] if "world" in rows else np.zeros(len(rows))
    rows["world"] = worlds.astype(np.int32)
    rows["sold"], rows["weight"] = rows.columns.get("converted", rows["chosen"]), _as_counts(rows)
    disorder = None if timed else _why_not_in_order(rows)
    if counted and disorder:
        rows.notes.append(f"{disorder} have no order without a time, so they cannot show influence")
        rows["downloads"] = np.zeros(len(rows), np.int64)
    elif counted:
        rows["downloads"] = running_totals(rows["world"], rows["product"], rows["sold"] * rows["weight"])
    firsts = _starts(rows)[:-1]
    segments = _settle_segments(rows, options.segment) if options.segment is not None else []
    out_of_order = counted and not timed and _out_of_order(rows.visit_ids, rows["id"][firsts], rows["world"][firsts])
    visits = float(rows["weight"][firsts].sum())
    _one_visit_for_each_pick(rows)

    shown, starts = np.bincount(rows["product"], minlength=len(rows.names)) > 0, _starts(rows)
    return Log(
        label=rows.label,
        names=[name for name, kept in zip(rows.names, shown, strict=True) if kept],
        starts=starts,
        weight=rows["weight"][starts[:-1]],
        product=(shown.cumsum() - 1).astype(np.int32)[rows["product"]],
        position=rows["position"] if "position" in rows else np.ones(len(rows), np.int64),
        downloads=rows["downloads"].astype(np.int64),
        **{
            field: rows.columns.get(field)
            for field in ("world", "chosen", "sold", "profit", "quantity", "stock", "segment")
        },  # type: ignore[arg-type]
        segments=segments,
        visits=visits,
        has_positions="position" in rows,
        has_sales=has_sales,
        counted=counted,
        timed=timed,
        is_in_order=not disorder,
        out_of_order=out_of_order,
        notes=[f"{rows.label}: {note}" for note in rows.notes],
        faults=rows.faults,
        attributes={key.removeprefix(ATTRIBUTE): rows[key] for key in rows.columns if key.startswith(ATTRIBUTE)},
        time=_dates(rows, starts[:-1]),
        sold_out=rows.sold_out,
        unused=[Column(header, distinct, rows[UNUSED + header]) for header, distinct in rows.unused.items()],
    )


def _starts(rows: Rows) -> Ints:
    return np.flatnonzero(np.diff(rows["visit"], prepend=-1, append=-1))


def _settle_segments(rows: Rows, header: str) -> list[str]:
    """Give all rows of a visit its segment, and return those that have visits."""
    starts, named = _starts(rows), rows["segment"]
    of_visit = np.maximum.reduceat(named, starts[:-1])
    if (mixed := (named >= 0) & (named != of_visit.repeat(np.diff(starts)))).any():
        one, other = (brief(rows.segments[code]) for code in (named[mixed][0], of_visit[rows["visit"][mixed][0]]))
        raise InputError(
            f"{rows.label}: column {brief(header)} has both {one} and {other} in one visit. A visit has one segment."
        )
    blank = next(name for name in (f"{'(' * n}blank{')' * n}" for n in count(1)) if name not in rows.segments)
    rows.note(np.sum(of_visit < 0), f"visits with no segment are taken as one more, {blank}")
    used, of_visit = np.unique(of_visit % (len(rows.segments) + 1), return_inverse=True)
    rows["segment"] = of_visit.astype(np.int32).repeat(np.diff(starts))
    return [[*rows.segments, blank][code] for code in used]


def _why_not_in_order(rows: Rows) -> str | None:
    if (rows["weight"] != 1).any():
        return "weighted visits"
    pick = np.maximum.reduceat((rows["product"] + 1) * rows["chosen"], _starts(rows)[:-1])
    shares, changes = np.bincount(pick) / len(pick), np.count_nonzero(np.diff(pick))
    by_chance = len(pick) * (1 - shares @ shares)
    grouped = changes <= 2 * np.count_nonzero(shares) and by_chance > 10 * (changes + 1)
    return "visits that are sorted by their pick" if grouped else None


def _dates(rows: Rows, firsts: Ints) -> Floats | None:
    clocks = (rows[field][firsts] for field in ("date", "time") if field in rows)
    return next((clock for clock in clocks if 1e8 < np.fmin.reduce(clock) < 1e10), None)


def _as_counts(rows: Rows) -> Floats:
    """Whole weights count like visits. Others say only how visits compare, and must not add evidence."""
    if "weight" not in rows:
        return np.broadcast_to(1.0, len(rows))
    weights = rows["weight"][_starts(rows)[:-1]]
    if (weights % 1).any():
        rows.note(
            weights.sum() ** 2 / (weights @ weights), "weights that are not whole are scaled to their effective visits"
        )
        return rows["weight"] * weights.sum() / (weights @ weights)
    rows.note("impressions" not in rows and weights.sum(), "a weight is taken as a number of like visits")
    return rows["weight"]


def _one_visit_for_each_pick(rows: Rows) -> None:
    picks = np.bincount(rows["visit"], rows["chosen"]).astype(np.int64)
    if picks.max() < 2:
        return
    rows.note(np.sum(picks > 1), "visits with several picks count as a visit for each pick, to the same display")
    starts, copies = _starts(rows), np.maximum(picks, 1)
    if copies @ np.diff(starts) > LOG.most_rows:
        raise TooLargeError(f"{rows.label} has so many picks in a visit that it makes over {LOG.most_rows:,} rows")
    rows["rank"] = rows["chosen"].cumsum() - np.append(0, picks.cumsum())[rows["visit"]] - 1  # among its visit's picks
    source = np.arange(len(picks)).repeat(copies)
    copy = np.arange(len(source)) - (copies.cumsum() - copies)[source]
    sizes = np.diff(starts)[source]
    rows.take(np.arange(sizes.sum()) + (starts[source] - (sizes.cumsum() - sizes)).repeat(sizes))
    rows["visit"] = np.arange(len(source)).repeat(sizes)
    rows["chosen"] = rows["chosen"] & (rows["rank"] == copy.repeat(sizes))
    rows["sold"] = rows["sold"] & rows["chosen"]


def running_totals(world: Codes, product: Codes, sold: NDArray[Any]) -> Ints:
    """For each row, its product's sales in the earlier rows of its world."""
    keys = world.astype(np.int64) * (int(product.max()) + 1) + product
    order = np.argsort(keys, kind="stable")
    before = np.cumsum(sold[order]) - sold[order]
    opens_group = np.diff(keys[order], prepend=-1) != 0
    totals = np.empty(len(keys), np.int64)
    totals[order] = before - np.maximum.accumulate(before * opens_group) + 0.5
    return totals


def _out_of_order(ids: Sequence[str], codes: Codes, world: Codes) -> bool:
    if not all(text.isdecimal() and len(text) < 19 for text in ids):
        return False
    order = np.argsort(world, kind="stable")
    numbers = np.fromiter(map(int, ids), np.int64)[codes[order]]
    return bool(((np.diff(numbers) < 0) & (np.diff(world[order]) == 0)).any())
