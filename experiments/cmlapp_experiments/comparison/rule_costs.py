"""What a shop's rules cost: all together, and each by itself with the others kept."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from cmlapp_experiments.report.content import TextTable

EACH_BY_ITSELF = (
    "Each is what lifting it would add while the others stay, so they need not sum to the whole. "
    "A percentage is of the profit without that rule."
)
Cost = TypeVar("Cost")


def cost_table(costs: Mapping[str, Cost], as_text: Callable[[Cost], str]) -> TextTable | None:
    rows = [(rule[0].upper() + rule[1:], as_text(cost)) for rule, cost in costs.items()]
    return TextTable(("Rule", "Costs"), rows) if rows else None


def cost_data(costs: Mapping[str, Any]) -> dict[str, Any]:
    """Each cost is a record."""
    return {"rule_costs": [{"rule": rule, **cost._asdict()} for rule, cost in costs.items()]} if costs else {}
