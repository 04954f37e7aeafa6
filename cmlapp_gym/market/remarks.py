"""What a fit has to say of a market. A market's ``warnings`` hold these in words."""

from enum import Enum
from typing import NamedTuple

from cmlapp_gym.errors import brief


class Kind(Enum):
    """Each with its wording. Stored files hold only the words, so their openings may not change."""

    READING = "In reading {}."
    THIN = "These rest on little evidence: {}."
    NEVER_PICKED = "Never picked: {}. The log says little of the appeal of each."
    NEVER_SOLD = "Picked but never sold: {}. Conversion is at its limit of 0."
    NEVER_MOVED = (
        "Never moved from one position: {}. The log can hardly tell the appeal of each from that position's visibility."
    )
    GENERAL = "{}"


class Remark(NamedTuple):
    subject: str  # for most kinds, a listing of products
    kind: Kind = Kind.GENERAL

    def __str__(self) -> str:
        return self.kind.value.format(self.subject)

    @classmethod
    def from_words(cls, words: str) -> "Remark":
        kind = next(kind for kind in Kind if words.startswith(kind.value.partition("{}")[0]))
        opening, _, ending = kind.value.partition("{}")
        return cls(words.removeprefix(opening).removesuffix(ending), kind)

    def bears_on(self, names: list[str]) -> bool:
        """Whether advice to show these products should repeat it. What is thin is worked out anew for those."""
        if self.kind in (Kind.READING, Kind.THIN):
            return False
        return self.kind is Kind.GENERAL or any(brief(name) in self.subject for name in names)
