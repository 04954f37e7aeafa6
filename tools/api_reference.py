"""Write docs/api.md from the docstrings."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from public_names import MODULES, call_of, is_method, members, own_bases, signature

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
# What a page of the manual describes, and this one need not repeat.
ELSEWHERE = {"Market": "See [the model](model.md#fields).", "MarketEnv": "See [the environment](environment.md)."}
OPENING = (
    "Look up any public function or class here; `help(cmlapp_gym.solve_dp)` says the same. "
    "`make docs` writes this page from the docstrings."
)


def page() -> str:
    parts = ["# API reference", OPENING]
    for module in map(import_module, MODULES):
        parts.append(f"## {module.__name__}")
        for name in module.__all__:
            parts += _entry(name, getattr(module, name))
    parts += ["## cmlapp_gym.jax", "`make(market, **forms)` needs an extra, and has [a page of its own](jax.md)."]
    return "\n\n".join(filter(None, parts)) + "\n"


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### {name}"
    if call := call_of(thing):
        yield textwrap.fill(name + call, 110, initial_indent=" " * 4, subsequent_indent=" " * 8)
    text = _markdown(thing)
    yield f"{text.splitlines()[0]}\n{ELSEWHERE[name]}" if name in ELSEWHERE else text
    notes = {
        key + (signature(value) if is_method(value) else ""): _note(thing, key, value) for key, value in members(thing)
    }
    if rest := [f"`{member}`" for member, note in notes.items() if not note]:
        yield textwrap.fill(f"Members: {', '.join(rest)}{', and:' if any(notes.values()) else '.'}", 120)
    points = (f"- `{member}`: {note}" for member, note in notes.items() if note)
    yield "\n".join(textwrap.fill(point, 120, subsequent_indent="  ") for point in points)


def _note(kind: type, name: str, member: Any) -> str:
    """A method's docstring, or the comment above or beside a field."""
    if is_method(member) or isinstance(member, property | cached_property):
        return " ".join(_markdown(member).split())
    source = "".join(map(inspect.getsource, own_bases(kind)))
    found = re.search(rf"(?m)^    # (.+)\n    {name}:|^    {name}: .+  # (.+)", source)
    return found[1] or found[2] if found else ""


def _markdown(thing: Any) -> str:
    """A docstring, with its arguments as a list."""
    opening, _, arguments = inspect.cleandoc(thing.__doc__ or "").replace("``", "`").partition("Args:\n")
    points = re.sub(r"(?m)^ {4}(\w+):", r"- `\1`:", arguments).replace(" " * 8, "  ")
    return (opening + points).strip()


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
