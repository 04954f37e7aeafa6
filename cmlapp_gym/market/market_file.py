"""Market files, in TOML."""

from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w

from cmlapp_gym.errors import InputError, TooLargeError, brief, unknown
from cmlapp_gym.market.fields.declared import FIELDS, PRODUCT_FIELDS, SETTINGS
from cmlapp_gym.storage.encoding import LARGEST_TOML, TableOptions, read_toml
from cmlapp_gym.storage.paths import require_format, write_text

FORMAT = max(field.format for field in FIELDS.values())


def read_fields(source: Any, options: TableOptions, segments: Any) -> dict[str, Any]:
    """The arguments of ``Market`` that a market file or a catalogue gives, with these ``segments`` if there are any."""
    if not (isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".toml"):
        return _read_catalogue(source, options, segments)
    path = Path(source)
    fields = read_toml(path)
    require_format(path, fields.pop("format", 1), FORMAT)
    fields["segments"] = fields.get("segments") if segments is None else segments
    products, reading = fields.pop("products", None), fields.pop("catalogue", {})
    try:
        require_keys("key", fields, (*SETTINGS, "products", "catalogue"))
        require_keys("[catalogue] key", reading, TableOptions._fields)
        if isinstance(products, dict):
            require_keys("[products] key", products, PRODUCT_FIELDS)
            return fields | products
        if not isinstance(products, str):
            raise InputError(f"products must be a [products] table or a catalogue's name, not {brief(products)}")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    given = {key: value for key, value in options._asdict().items() if value is not None}
    return fields | _read_catalogue(path.parent / products, TableOptions(**reading | given), fields["segments"])


def _read_catalogue(source: Any, options: TableOptions, segments: Any) -> dict[str, Any]:
    from cmlapp_gym.market.catalogue import read_catalogue  # with every reader of tables, which few markets need

    return read_catalogue(source, options, segments)


def write_fields(path: Path, fields: Mapping[str, Any], overwrite: bool) -> None:
    require_toml_name(path)
    settings = {key: fields[key] for key in SETTINGS if key in fields}
    products = {key: fields[key] for key in PRODUCT_FIELDS if key in fields}
    keys = {*fields, *(key for table in fields.get("segments", ()) for key in table if key in FIELDS)}
    version = max(FIELDS[key].format for key in keys)
    text = tomli_w.dumps({"format": version, **settings, "products": products})
    if len(text.encode()) > LARGEST_TOML:
        raise TooLargeError(f"{path} would pass the limit of {LARGEST_TOML / 1e6:.0f} MB for a market file")
    write_text(path, text, overwrite)


def require_toml_name(path: Path) -> None:
    if path.suffix.lower() != ".toml":
        raise InputError(f"{path}: the name of a market file must end in .toml")


def require_keys(what: str, table: Any, known: Collection[str]) -> None:
    if not isinstance(table, dict):
        raise InputError(f"expected a table with a {what} such as {next(iter(known))}, not {brief(table)}")
    for key in table:
        if key not in known:
            hint = " Settings go above the first [table]." if key in SETTINGS and what.startswith("[") else ""
            raise InputError(f"{unknown(what, key, known)}{hint}")
