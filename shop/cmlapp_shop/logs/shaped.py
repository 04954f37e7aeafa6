"""What is known of a log once its shape has been turned into a row for each product shown."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from numpy.typing import NDArray

MOST_LOST = {"clicks": 0.1, "purchases": 0.2}  # as shares. In any shop, some buy what they found in another way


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
        what = f"with no impression are left out, on {names}"
        self.note(unshown, f"clicks {what}")
        advice = "Log a product's impressions and clicks under one id, and in one query or session."
        self.doubt_losses("clicks", unshown, picks, what, advice)

    def doubt_losses(self, kind: str, lost: Any, total: Any, what: str, advice: str) -> None:
        """If they are a large share, the tracking check fails."""
        if lost > max(2, MOST_LOST[kind] * total):
            self.faults.append(Fault(f"{lost:,} of {total:,} {kind} {what}. {advice}", "partial"))
