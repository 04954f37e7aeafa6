"""What is still to be had as the log ends."""

import numpy as np

from cmlapp_gym.errors import listing
from cmlapp_gym.kernels.arrays import Flags, Floats
from cmlapp_gym.market.remarks import Remark
from cmlapp_shop.catalogues.price_list import PriceList
from cmlapp_shop.logs.log import Log
from cmlapp_shop.logs.times import DAY

_LONG_GONE = 0.2  # of the log's visits
_MISSED = 30  # showings that its earlier rate would have brought since
_SURELY_GONE = 90 * DAY


def final_stock(log: Log, names: list[str], prices: PriceList | None, units: Floats) -> tuple[Floats, list[Remark]]:
    """In sales, each of which takes its product's usual ``units``; 0 for what is off sale."""
    stock, remarks = np.pad(_logged_stock(log), (0, len(names) - len(log.names)), constant_values=np.inf), []
    on_sale = np.full(len(names), np.nan)
    if prices and prices.stock is not None:
        listed = prices.by_name(prices.stock, names)
        stock, on_sale = listed, np.where(listed < np.inf, listed > 0, np.nan)
    if prices and prices.on_sale is not None:
        on_sale = np.fmin(on_sale, prices.by_name(prices.on_sale, names))
    if prices is None or prices.stock is None:
        stock[np.isin(names, log.sold_out) & (on_sale != 1) & (not log.world.any())] = 0
    if (off := (on_sale == 0) | (stock == 0)).any():
        remarks.append(f"Not on sale or sold out, and so left out of the advice: {listing(names, off)}.")
    gone, when = _withdrawn(log)
    if (gone := np.pad(gone, (0, len(names) - len(gone))) & ~off & (on_sale != 1)).any():
        off |= gone
        remarks.append(
            f"Not shown {when}, so taken as withdrawn and left out of the advice: {listing(names, gone)}. "
            "A catalogue with a status or a stock can say that it is on sale."
        )
    if (units[stock < np.inf] != 1).any():
        remarks.append("The stock is counted in sales, each of a product's mean quantity.")
    return np.where(off, 0, np.floor(stock / units + 1e-9)), list(map(Remark, remarks))


def _logged_stock(log: Log) -> Floats:
    """With one world, what its last rows leave. With several, the most that each product was shown with."""
    if log.stock is None:
        return np.full(len(log.names), np.inf)
    stock = np.zeros(len(log.names))
    if log.world.any():
        np.maximum.at(stock, log.product, log.stock)
    else:
        units = 1 if log.quantity is None else np.fmax(log.quantity, 1)
        stock[log.product] = np.maximum(log.stock - log.sold * units, 0)
    return stock


def _withdrawn(log: Log) -> tuple[Flags, str]:
    """The products that vanished long before the end, while most others went on being shown; and since when."""
    visits, count = len(log.weight), len(log.names)
    if log.world.any() or not log.is_in_order:
        return np.zeros(count, bool), ""
    last = np.zeros(count, np.int64)
    last[log.product] = np.arange(visits).repeat(log.sizes)
    since = visits - 1 - last
    absent = since >= _LONG_GONE * visits
    vanished = absent & (since * np.bincount(log.product) / (last + 1) >= _MISSED)
    # Where many vanish, a ranking has settled, or the long tail is seldom shown.
    gone = vanished & (absent.mean() < 0.5)
    if log.time is None:
        return gone, f"in the last {since[gone].min(initial=visits):,} visits"
    seconds = np.nanmax(log.time) - log.time[last]
    gone |= vanished & (seconds >= _SURELY_GONE)
    return gone, f"in the last {np.nanmin(seconds[gone], initial=np.inf) / DAY:,.0f} days"
