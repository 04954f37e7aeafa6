"""A catalogue: a table with a row for each product."""

from functools import partial
from typing import Any

from cmlapp_gym.errors import InputError
from cmlapp_gym.fields import checks
from cmlapp_gym.files.headers import Schema
from cmlapp_gym.files.table import Table, TableOptions

CATALOGUE = Schema(
    kind="catalogue",
    fields=("name", *checks.PRODUCT_FIELDS),
    required=(("appeal", "log_appeal"), ("profit",)),
    synonyms={"product": "name", "product name": "name", "conversion rate": "conversion"},
    ambiguous={
        word: f"fields use {word} both for the weight and for its logarithm. "
        f"Rename it, or say --column appeal={word} or --column log_appeal={word}."
        for word in ("utility", "quality")
    },
    most_rows=2_000_000,
)
# For its profits alone, as when fitting.
PRICE_LIST = CATALOGUE._replace(required=(("name",), ("profit",)), ambiguous={})


def read_catalogue(source: Any, options: TableOptions, schema: Schema = CATALOGUE) -> dict[str, Any]:
    """The product fields of a market."""
    table = Table(source, schema, options)
    fields: dict[str, Any] = {}
    if "name" in table:
        texts, codes = table.names("name")
        fields["name"] = checks.names([texts[code] for code in codes.tolist()], partial(table.where, "name"))
        if len(codes) > 1 and fields["name"][-1].casefold().rstrip(":") in ("total", "totals", "grand total", "sum"):
            raise InputError(
                f"{table.where('name', -1)} looks like a row of totals. Delete it, or move it up if it is a product."
            )
    return fields | table.numbers(checks.PRODUCT_FIELDS)
