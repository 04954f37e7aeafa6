"""Match a table's headers to our field names."""

import difflib
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from cmlapp_gym import checks
from cmlapp_gym.errors import InputError, InputWarning, brief
from cmlapp_gym.tables.cells import CURRENCY_CODES, as_text

_CURRENCY_CODE = re.compile(rf"[\s_(\[]+(?:{CURRENCY_CODES})[)\]]?$", re.IGNORECASE)
_REMARK = re.compile(r"(?<=\w)\s*[(\[（][^()\[\]（）]*[)\]）]$")
Packer = Callable[[list[Any]], list[Any]]


class Schema(NamedTuple):
    """What one kind of table holds."""

    kind: str
    fields: tuple[str, ...]
    required: tuple[tuple[str, ...], ...]  # one of each group
    synonyms: Mapping[str, str]  # used only where no header has the field's own name
    ambiguous: Mapping[str, str]  # headers that we refuse to interpret, and why
    most_rows: int
    # Files had such columns before we read them, so one that we cannot use is left out with a warning.
    tolerated: tuple[str, ...] = ()
    # Other people's headers for a field, in order of trial. One is taken only if it has no rival.
    guesses: tuple[tuple[str, Sequence[str]], ...] = ()
    exclusive: tuple[tuple[str, ...], ...] = ()  # the required groups of which only one may be there
    most_unused: int = 0  # other columns to keep, in case they matter
    watched: str = "^$"  # a pattern for more of them, however many there are
    hints: Mapping[str, str] = {}  # by field, a pattern for the headers that must not be ignored in silence
    readable: Mapping[str, Callable[[Sequence[Any]], bool]] = {}  # by field: whether a column could be offered as it
    with_namesakes: tuple[str, ...] = ()  # fields that may lie in several nested columns of one name
    packers: Mapping[str, Packer] = {}  # by field: the same cells in less memory
    streamed: bool = False  # whether programs write it row by row, so that a short last row was cut off
    other_shapes: tuple[tuple[tuple[str, ...], "Schema"], ...] = ()  # each for when these fields have no column


class MissingColumnsError(InputError):
    """A reader that knows the shapes of such tables may have more to say."""


def key_of(header: Any) -> str:
    """A header without its case, spacing, punctuation or currency."""
    text = _CURRENCY_CODE.sub("", unicodedata.normalize("NFKC", as_text(header)))
    return "".join(filter(str.isalnum, text.casefold()))


def keys_of(header: Any) -> set[str]:
    """A nested field also goes by its last name; and an item's ``id`` by `item id`. A remark in brackets may go."""
    *outer, last = as_text(header).split(".")
    if not (outer and last.removeprefix("$").isidentifier()):  # trackers mark their own fields with a $
        return {key_of(header), key_of(_REMARK.sub("", as_text(header)))}
    if last not in ("id", "name"):
        return {key_of(header), key_of(last)} - {""}
    return {key_of(header), f"item{last}"} if re.search("item|product", outer[-1]) else {key_of(header)}


def usual_keys(schema: Schema, field: str) -> set[str]:
    names = [field, *(header for header, meant in schema.synonyms.items() if meant == field)]
    return set(map(key_of, chain(names, *(usual for meant, usual in schema.guesses if meant == field))))


def headers_left(headers: Sequence[str]) -> str:
    named = ", ".join(map(brief, [header for header in headers if header][:30]))
    return named and f"The other columns are {named}."


def choice_of_columns(place: str, field: str, headers: Sequence[str]) -> str:
    rivals = " and ".join(map(brief, headers))
    return f"{place}: columns {rivals} could each be the {field}. Choose with --column {field}=HEADER."


class Headers:
    """Finds a schema's fields in a row of headers, with the user's mapping from fields to headers."""

    def __init__(self, schema: Schema, columns: Mapping[str, str] | None) -> None:
        self.schema = schema
        if not isinstance(columns, Mapping | None):
            raise InputError(f"columns must map field names to headers, not be {brief(columns)}")
        shapes = (schema, *(other for _, other in schema.other_shapes))
        fields = dict.fromkeys(field for shape in shapes for field in shape.fields)
        self._mapped = {checks.option("field", field, fields): to for field, to in (columns or {}).items()}
        known = (*schema.fields, *schema.synonyms, *schema.ambiguous, *self._mapped.values())
        self._known = set(map(key_of, known)) - {""}
        self._usual = {key_of(header) for shape in shapes for _, usual in shape.guesses for header in usual}
        self._doubled: set[str] = set()  # the keys of headers that stand twice
        self.guessed: dict[str, str] = {}  # by field, after ``locate``
        self.undecided: dict[str, str] = {}  # likewise, the warning where several columns could be it
        self.near_misses: list[tuple[str, int]] = []  # likewise: an absent field, and a column that may hold it

    def of_its_shape(self, row: Sequence[Any], first_cells: Sequence[Sequence[Any]]) -> "Headers":
        """Another shape is taken if the row lacks a field of the usual one, and has the first that the other needs."""

        def has(schema: Schema, field: str) -> bool:
            usual = {key_of(self._mapped[field])} if field in self._mapped else usual_keys(schema, field)
            fits, columns = schema.readable.get(field, lambda _: True), zip(row, first_cells, strict=True)
            return any(keys_of(header) & usual and fits(cells) for header, cells in columns)

        for lacked, other in self.schema.other_shapes:
            marker = other.required[0][0]
            asked = marker in self._mapped and marker not in self.schema.fields
            is_usual = any(field in self._mapped or has(self.schema, field) for field in lacked)
            if asked or (has(other, marker) and not is_usual):
                return Headers(other, self._mapped)
        return Headers(self.schema._replace(other_shapes=()), self._mapped)

    def tolerates(self, field: str) -> bool:
        """A column that the user names must be usable."""
        return field in self.schema.tolerated and field not in self._mapped

    def likeness(self, row: Sequence[Any]) -> tuple[int, bool]:
        """How much a row looks like the header."""
        keys = set(map(key_of, row))
        return len(self._known & keys) + len(self._usual & keys) // 2, sum(bool(as_text(cell)) for cell in row) > 1

    def locate(self, row: Sequence[Any], place: str) -> dict[str, int]:
        """The column of each field that is there. ``place`` names the row in messages."""
        found, keys = self.find(row, place), list(map(key_of, row))
        left = (at for at, key in enumerate(keys) if at not in found.values() and key not in self._doubled)
        unused = {keys[at]: as_text(row[at]) for at in left}
        self._require_fields(found, unused, place)
        self._find_near_misses(found, unused, keys, place)
        return found

    def find(self, row: Sequence[Any], place: str) -> dict[str, int]:
        """Likewise, even if some that are needed are missing."""
        keys = [key_of(cell) for cell in row]
        found: dict[str, int] = {}

        def claim(field: str, header: str) -> None:
            matches = [at for at, key in enumerate(keys) if key == key_of(header) and at not in found.values()]
            if field in self._mapped:
                matches = [at for at, cell in enumerate(row) if as_text(cell) == header] or matches
            if len(matches) > 1:
                twice = f"{place}: columns {matches[0] + 1} and {matches[1] + 1} are both {header!r}"
                if not self.tolerates(field):
                    raise InputError(twice)
                warnings.warn(f"{twice}, so neither is used", InputWarning, 2)
                self._doubled.add(key_of(header))
            elif matches:
                found[field] = matches[0]

        listing = f"The columns are {', '.join(brief(as_text(cell)) for cell in row[:30]) or 'missing'}."
        for field, header in self._mapped.items():
            claim(field, header)
            if field not in found:
                raise InputError(f"{place}: there is no column {brief(header)} to read {field} from. {listing}")
        for header, field in (*((field, field) for field in self.schema.fields), *self.schema.synonyms.items()):
            rivals = next((group for group in self.schema.exclusive if field in group), ())
            if field not in found and not self._mapped.keys() & set(rivals):
                claim(field, header)

        self._guess(row, keys, found, place)
        return found

    def namesakes(self, row: Sequence[Any], found: Mapping[str, int]) -> dict[str, list[int]]:
        nested = [set() if at in found.values() else keys_of(header) for at, header in enumerate(row)]
        return {
            field: [at for at, keys in enumerate(nested) if keys & keys_of(row[found[field]])]
            for field in self.schema.with_namesakes
            if field in found
        }

    def _guess(self, row: Sequence[Any], keys: list[str], found: dict[str, int], place: str) -> None:
        nested = list(map(keys_of, row))
        for field, usual in self.schema.guesses:
            group = next((group for group in self.schema.required if field in group), (field,))
            free, wanted = [at for at in range(len(row)) if at not in found.values()], set(map(key_of, usual))
            matches = [at for at in free if keys[at] in wanted] or [at for at in free if nested[at] & wanted]
            if not matches or found.keys() & set(group[: group.index(field) + 1]):
                continue
            if len(matches) == 1 or field in self.schema.with_namesakes:
                found[field], self.guessed[field] = matches[0], as_text(row[matches[0]])
                continue
            doubt = choice_of_columns(place, field, [as_text(row[at]) for at in matches])
            if any(field in group for group in self.schema.required):
                raise InputError(doubt)
            self.undecided[field] = doubt
            warnings.warn(doubt, InputWarning, 2)

    def _require_fields(self, found: Mapping[str, int], unused: Mapping[str, str], place: str) -> None:
        for group in self.schema.exclusive:
            if len(present := [field for field in group if field in found]) > 1:
                raise InputError(f"{place}: keep one of {' and '.join(present)}, or choose it with --column")
        if not (missing := [group for group in self.schema.required if not found.keys() & set(group)]):
            return
        for key in sorted(unused.keys() & self.schema.ambiguous.keys()):
            if missing[0] == self.schema.required[0]:
                raise InputError(f"{place}: column {unused[key]!r} is ambiguous: {self.schema.ambiguous[key]}")
        needs = ", and a column ".join(map(" or ".join, missing))
        flags = " ".join(f"--column {group[0]}=HEADER" for group in missing)
        offer = f" {others} Say: {flags}" if (others := headers_left(list(unused.values()))) else ""
        raise MissingColumnsError(f"{place}: a {self.schema.kind} needs a column {needs}.{offer}")

    def _find_near_misses(
        self, found: Mapping[str, int], unused: Mapping[str, str], keys: list[str], place: str
    ) -> None:
        """An optional column under a slightly wrong header would change results without a word."""
        required = {field for group in self.schema.required for field in group}
        absent = [field for field in self.schema.fields if field not in found and field not in required]
        for key, header in unused.items():
            if not key:
                continue
            close = difflib.get_close_matches(key[:100], absent, 1, 0.8) or [
                field for field in absent if re.search(self.schema.hints.get(field, field), key)
            ]
            if close:
                self.near_misses.append((close[0], keys.index(key)))
            elif key in self.schema.ambiguous:
                note = f"Its name is ambiguous: {self.schema.ambiguous[key]}"
                warnings.warn(f"{place}: column {header!r} was ignored. {note}", InputWarning, 2)
