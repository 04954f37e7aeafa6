"""What is public, for the API reference and for the test that holds us to it."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from cmlapp_gym.market.problem import USUAL_FORMS

MODULES = ("cmlapp_gym", "cmlapp_gym.customers", "cmlapp_agents", "cmlapp_agents.sb3", "cmlapp_experiments")
# Users build these. The other classes are only handed to them.
CONSTRUCTED = ("Market", "Influence", "MarketEnv", "MarketVecEnv", "ScoreCallback")
# What the packages share, and users may not rely on.
SHARED = {
    "Market": (
        *("model", "allowed", "attraction", "plain_fields", "among", "reordered", "counts_matter", "influenced"),
        *("has_stock", "can_run_out", "stock_left", "spreads", "audience", "is_plain", "identity_fields"),
        *("segment_markets", "is_drawn", "shows_draw", "hides_draw", "customers_table", "as_json_texts"),
        *("has_other_customers", "customer_functions", "customers_text"),
    ),
    "Solution": ("table", "space", "answers", "values", "values_of", "best_rankings"),
    "ApproximateSolution": ("values", "values_of", "best_rankings", "rankings"),
    "Agent": (
        *("needs", "rankings", "random_display", "actions_in", "for_episodes", "believed_market", "mark_stateful"),
        "is_a_users_class",
    ),
    "MarketEnv": ("simulator", "interface", "observation_space"),  # the last is Gymnasium's to describe
    "Fit": ("evidence", "remarks"),
    "Comparison": ("agents", "personalising", "rule_costs"),
}


# An environment's forms default to None, which stands for the task's, or else for these.
_MEANT_BY_NONE = {f"{key}=None": f"{key}={form!r}" for key, form in USUAL_FORMS.items()}


def signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([own.replace(annotation=own.empty) for own in parameters if own.name != "self"]))


def call_of(thing: Any) -> str:
    """The signature, if users call it."""
    return signature(thing) if inspect.isroutine(thing) or thing.__name__ in CONSTRUCTED else ""


def members(kind: Any) -> Iterator[tuple[str, Any]]:
    """A class's public attributes, each with its method or property if it is one."""
    if not inspect.isclass(kind) or kind.__name__ == "MarketVecEnv":  # whose members are SB3's interface
        return
    for name in dict.fromkeys(
        name for base in own_bases(kind) for name in (*inspect.get_annotations(base), *vars(base))
    ):
        if not name.startswith("_") and name not in SHARED.get(kind.__name__, ()):
            yield name, getattr(kind, name, None)


def is_method(member: Any) -> bool:
    return inspect.isroutine(member) and callable(member)


def lines_of(module: ModuleType) -> Iterator[str]:
    """As tests/public_api.txt lists them."""
    for name in module.__all__:
        thing, name = getattr(module, name), f"{module.__name__}.{name}"
        yield name + call_of(thing)
        for member, value in members(thing):
            yield f"{name}.{member}{signature(value) if is_method(value) else ''}"


def listed() -> list[str]:
    return (Path(__file__).parents[1] / "tests" / "public_api.txt").read_text().splitlines()


def assert_as_listed(lines: list[str], listed: list[str]) -> None:
    assert not (new := [line for line in lines if line not in listed]), "add these lines:\n" + "\n".join(new)
    assert not (gone := [old for old in listed if not any(still_holds(old, line) for line in lines)]), gone


def still_holds(old: str, line: str) -> bool:
    """Whether the line is the old one, with at most some more keywords that have defaults."""
    (name, _, before), (same, _, now) = old.partition("("), line.partition("(")
    if name != same:
        return False
    earlier, present = (text.removesuffix(")").split(", ") for text in (before, now))
    present = [usual if (usual := _MEANT_BY_NONE.get(part)) in earlier else part for part in present]
    keywords = present[present.index("*") :] if "*" in present else []
    added = {part for part in keywords if part not in earlier and ("=" in part or part == "*")}
    return [part for part in present if part not in added] == earlier


def own_bases(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if base.__module__.startswith("cmlapp")]
