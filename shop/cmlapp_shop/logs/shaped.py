"""What is known of a log once its shape has been turned into a row for each product shown."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from numpy.typing import NDArray


class Fault(NamedTuple):
    """Of the shop's tracking."""

    text: str
    harm: Literal["mended", "partial", "grave"]  # what the log lacks once it is set aside: nothing, a part, or trust
    picked: Mapping[str, float] = {}  # by product, the picks that were set aside with their visits


@dataclass
class Shaped:
    columns: dict[str, NDArray[Any]] = field(default_factory=dict)  # those that need no more reading, by field
    notes: list[str] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)

    def note(self, count: Any, what: str) -> None:
        if count:
            self.notes.append(f"{what} ({count:,.0f})")

    def note_unshown(self, unshown: int, picks: int, names: str) -> None:
        """Of picks whose product was not shown. A few are usual, as from a bookmark."""
        what = f"clicks with no impression are left out, on {names}"
        self.note(unshown, what)
        if unshown > 0.1 * picks and unshown > 2:
            advice = "Log a product's impressions and clicks under one id, and in one query or session."
            self.faults.append(Fault(f"{unshown:,} of {picks:,} {what}. {advice}", "partial"))
