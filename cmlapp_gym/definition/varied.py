"""A market with other values for some fields, as a segment or a draw has them."""

from typing import Any


class Varied:
    """Values for products may be (N,), or (B, N) with a row for each state. An outside weight may then be (B, 1)."""

    def __init__(self, market: Any, **values: Any) -> None:
        vars(self).update(values, _market=market)

    def __getattr__(self, field: str) -> Any:
        return getattr(self._market, field)
