"""A market as a file remembers it. A function of customers cannot be stored, so it is known by its name and answers."""

from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.market.fields.customers import described
from cmlapp_gym.market.market import Market


class Remembered(NamedTuple):
    believed: Market
    customers: dict[str, Any] | None
    answers: list[float] | None

    @classmethod
    def of(cls, market: Market) -> "Remembered":
        each = [alone.customers.answers(alone.believed) for alone in market.segment_markets if alone.customers]
        of_functions = [answers for answers in each if answers]
        return cls(
            market.believed, market.customers_table, np.mean(of_functions, axis=0).tolist() if of_functions else None
        )

    def differences(self, market: Market) -> dict[str, str]:
        """Of the market and of the customers, each as it follows "was trained" or "was fitted"."""
        found = {} if self.believed == market.believed else {"market": "on another market"}
        if self.customers != market.customers_table:
            ours, theirs = described(self.customers), described(market.customers_table)
            found["customers"] = f"with the customers {ours}, and meets {theirs} here"
        elif self.answers and not found and not np.allclose(self.answers, self.of(market).answers or 0, 1e-5, 0):
            found["customers"] = f"with other customers of the same name, {market.customers_text}"
        return found
