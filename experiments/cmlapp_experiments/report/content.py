"""What a report says, apart from how it is drawn or written."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cmlapp_gym import Market

Records = Sequence[Mapping[str, Any]]


class TextTable(NamedTuple):
    """Cells as text. The first ``labels`` columns name the row, and the rest are figures."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


class Chart(NamedTuple):
    name: str  # of its files
    title: str
    draw: Callable[[Any], None]  # onto matplotlib axes
    height: float = 3.2  # inches


class Section(NamedTuple):
    title: str
    text: str
    table: TextTable | None = None
    charts: Sequence[Chart] = ()
    points: Sequence[str] = ()
    notes: Sequence[str] = ()  # under the table


@dataclass(frozen=True)
class Report:
    title: str
    finding: str
    sections: Sequence[Section]
    data: Mapping[str, Any]  # goes into results.json; its "rows" also into results.csv
    more_tables: Mapping[str, Records] = field(default_factory=dict)  # further CSV files, by name
    markets: Mapping[str, Market] = field(default_factory=dict)  # market files, by file name
    tone: str = ""  # a verdict, which colours the finding
