"""A market together with its true customers.

A ``Market`` is what the seller believes. Whatever takes ``customers=`` calls ``true_market`` once, and from then on
passes only the market along. Code that must know how customers choose asks ``market.customers``.
"""

import json
from typing import Any

import numpy as np

from cmlapp_gym.errors import InputError
from cmlapp_gym.market.customers import Customers, parse_customers
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.tasks import task_of


class TrueMarket(Market):
    customers: Customers
    counts_matter = True  # as far as we can tell

    def __init__(self, believed: Market, customers: Customers) -> None:
        if believed.segments:
            raise InputError("customers= cannot go with segments, which say in their own way how customers choose")
        if believed.is_drawn:
            raise InputError(
                "customers= cannot go with draws, since what a seller learns from a visit assumes the logit rule. "
                'Give draw="none", or one draw from market.sample.'
            )
        vars(self).update(vars(believed), is_plain=False, customers=customers, _believed=believed)

    @property
    def believed(self) -> Market:
        return vars(self)["_believed"]

    def replace(self, **fields: Any) -> Market:
        return true_market(self.believed.replace(**fields), self.customers) if fields else self

    def identity_fields(self) -> dict[str, Any]:
        return super().identity_fields() | {"customers": self.customers.description}

    def __repr__(self) -> str:
        return f"{self.believed!r}".replace(">", f", with the customers {self.customers}>")

    def __reduce__(self) -> tuple[Any, ...]:
        return TrueMarket, (self.believed, self.customers)


def true_market(source: Any, customers: Any = None, **overrides: Any) -> Market:
    """As ``Market.load``, with these customers. If none are given, a task's id brings its own."""
    market = Market.load(source, **overrides)
    if customers is None and (task := task_of(source)):
        customers = task.customers
    if customers is None:
        return market
    parsed = parse_customers(customers, market)
    return TrueMarket(market.believed, parsed) if parsed else market.believed


def description_of(market: Market) -> dict[str, Any] | None:
    """Of its customers, as JSON can hold it. None for the logit's."""
    return market.customers.description if market.customers else None


def answers_of(market: Market) -> list[float] | None:
    """Of its customers, if they are a user's function."""
    return market.customers.answers(market.believed) if market.customers and not market.customers.is_built_in else None


def answers_as(market: Market, recorded: list[float]) -> bool:
    answers = answers_of(market) or []
    return len(answers) == len(recorded) and bool(np.allclose(answers, recorded, rtol=1e-5, atol=0))


def as_json_texts(market: Market) -> dict[str, str]:
    """For a file of results."""
    customers = description_of(market) or {"kind": "logit"}
    return {"market": json.dumps(market.plain_fields()), "customers": json.dumps(customers)}
