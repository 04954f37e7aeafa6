"""Logs to time the fit on."""

from pathlib import Path

import numpy as np
import polars as pl
from pandas import DataFrame


def priced_log(products: int, visits: int, shown: int, seed: int = 0) -> DataFrame:
    """Without positions, which a plain conditional logit lacks."""
    rng = np.random.default_rng([products, seed])
    product = rng.random((visits, products)).argsort()[:, :shown]
    price = (rng.uniform(2, 6, products)[product] * rng.uniform(0.7, 1.2, product.shape)).round(2)
    badge = (rng.random(product.shape) < 0.2).astype(int)
    utility = rng.normal(1.5 - np.log(shown), 0.5, products)[product] - 0.4 * price + 0.5 * badge
    pick = (np.column_stack([utility, np.zeros(visits)]) + rng.gumbel(size=(visits, shown + 1))).argmax(axis=1)
    chosen = (pick[:, None] == np.arange(shown)).astype(int)
    columns = {"product": product, "chosen": chosen, "price": price, "badge": badge}
    return DataFrame({"visit": np.arange(visits).repeat(shown), **{key: at.ravel() for key, at in columns.items()}})


def write_events(path: Path, count: int) -> None:
    """As a tracker would: ten of 500 products in each query, three queries in a session, and a time of its own."""
    rng, queries = np.random.default_rng(0), int(count / 10.6) + 1
    product = (rng.integers(500, size=(queries, 1)) + rng.integers(1, 50, (queries, 10)).cumsum(axis=1)) % 500
    utility = np.random.default_rng(1).normal(-1.3, 0.7, 500)[product] - 0.7 * np.log(np.arange(1, 11))
    pick = (np.column_stack([utility, np.zeros(queries)]) + rng.gumbel(size=(queries, 11))).argmax(axis=1)
    clicked = np.flatnonzero(pick < 10)
    bought = clicked[rng.random(len(clicked)) < 0.2]

    def events(name: str, query: np.ndarray, slot: np.ndarray, delay: int) -> pl.DataFrame:
        when = (1_741_594_620_000 + 3000 * query + delay + 7 * slot).astype("datetime64[ms]")
        columns = {"event": name, "query_id": query, "session_id": query // 3, "timestamp": when}
        return pl.DataFrame({**columns, "item_id": product[query, slot], "position": slot + 1})

    parts = [
        events("impression", *np.divmod(np.arange(10 * queries), 10), 0),
        events("click", clicked, pick[clicked], 5100),
        events("purchase", bought, pick[bought], 60_200),
    ]
    log = pl.concat(parts).sort("timestamp").head(count)
    log = log.with_columns(
        pl.format("q{}", "query_id").alias("query_id"), pl.format("sku{}", "item_id").alias("item_id")
    )
    (log.write_csv if path.suffix == ".csv" else log.write_ndjson)(path)
