"""From the estimates to a market, with its spreads and what had to be assumed."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cmlapp_gym.errors import InputError, brief, listing
from cmlapp_gym.kernels.arrays import Flags, Floats
from cmlapp_gym.market.estimated import Kind, Remark
from cmlapp_gym.market.fields.rule_values import BY_NAME
from cmlapp_gym.market.fields.segment_tables import mean_by_share
from cmlapp_gym.market.market import Market
from cmlapp_gym.market.pins_and_caps import warn_of_idle_caps
from cmlapp_gym.tables.cells import as_text
from cmlapp_gym.tables.headers import keys_of
from cmlapp_gym.tables.times import DAY
from cmlapp_shop.catalogues.price_list import PriceList
from cmlapp_shop.fitting.evidence import on_screen, shared_fields, slots_of
from cmlapp_shop.fitting.layout import Layout
from cmlapp_shop.fitting.likelihood import segment_shares, visits_behind
from cmlapp_shop.fitting.population import Population
from cmlapp_shop.fitting.posterior import Posterior
from cmlapp_shop.fitting.sales import Conversion, listed_profit, profit_of, starting_counts, units_of
from cmlapp_shop.fitting.segment_estimates import tables_of
from cmlapp_shop.logs.log import Log

_LONGEST_DEFAULT_HORIZON = 1000
_FEWEST_FOR_TRAITS = 12  # products
_WIDEST_SPREAD = 3.0  # past it, nearly all draws lie far under the mean
_LONG_GONE = 0.2  # of the log's visits
_MISSED = 30  # showings that its earlier rate would have brought since
_SURELY_GONE = 90 * DAY
_HEADERS = {"category", "itemcategory", "productcategory"}


class FitOptions(NamedTuple):
    """The arguments of ``fit_market`` that shape the market."""

    prices: PriceList | None = None
    horizon: int | None = None
    shrink: bool = True
    include_unseen: bool = False
    share_who_picked: float | None = None
    scrolling: bool = True
    attributes: Sequence[str] = ()
    rules: Mapping[str, Any] = {}


def names_of(log: Log, options: FitOptions) -> list[str]:
    """The market's products."""
    known, listed = set(log.names), options.prices if options.include_unseen else None
    priced = zip(listed.names, listed.profit, strict=True) if listed else ()
    return [*log.names, *(name for name, profit in priced if name not in known and not np.isnan(profit))]


def product_traits(log: Log, names: list[str], options: FitOptions) -> Floats:
    """What may foretell the appeals: shops show what sells, and dear things sell less."""
    shown = np.bincount(log.product, log.row_weight, len(names))
    profit = profit_of(log, names, options.prices, False).values if options.prices else listed_profit(log)
    traits = [np.ones(len(names))]
    if len(log.names) < _FEWEST_FOR_TRAITS:
        return np.column_stack(traits)
    for values in (shown, profit):
        if values is not None and (values > 0).any():
            logs = np.log(np.maximum(values, values[values > 0].min()))
            traits += [np.clip((logs - logs.mean()) / logs.std(), -4, 4)] if np.ptp(logs) > 0.5 else []
    return np.column_stack(traits)


def fitted_market(
    log: Log,
    parameters: Floats,
    posterior: Posterior,
    conversion: Conversion,
    reach: Floats | None,
    names: list[str],
    traits: Floats,
    population: Population | None,
    options: FitOptions,
) -> tuple[Market, dict[str, Any], list[Remark]]:
    """Also its standard errors, and the assumptions."""
    layout, reached = posterior.layout, 1.0 if reach is None else reach
    log_appeals, spreads = layout.appeals(parameters), layout.appeals(posterior.deviation)
    unseen = len(names) - layout.products
    if population:
        log_appeals = np.hstack([log_appeals, population.log_means(traits[:, layout.products :])])
        spreads = np.pad(spreads, ((0, 0), (0, unseen)), constant_values=np.sqrt(population.variance))
    appeals, shares = np.exp(log_appeals), segment_shares(log)
    appeal = mean_by_share(shares, appeals)
    spread = np.average(spreads, axis=0, weights=shares[:, None] * appeals) if log.segments else spreads[0]
    profit = profit_of(log, names, options.prices, options.shrink)
    stock, on_stock = final_stock(log, names, options.prices, units_of(log, len(names), options.shrink)[0])
    market = Market(
        name=names,
        appeal=appeal,
        appeal_spread=np.minimum(spread, _WIDEST_SPREAD),
        profit=profit.values,
        profit_spread=_spread(profit.values, profit.stderr),
        conversion=conversion.values,
        conversion_trials=conversion.trials,
        downloads=np.pad(starting_counts(log), (0, unseen)),
        stock=stock,
        capacity=slots_of(log, layout),
        horizon=options.horizon
        or int(np.clip(round(visits_behind(log) / (log.world.max() + 1)), 1, _LONGEST_DEFAULT_HORIZON)),
        **shared_fields(log, layout, parameters),
    )
    market = market.replace(visibility=market.visibility * reached)
    if log.segments:
        market = market.replace(segments=_segments(log, layout, parameters, appeals, spreads, conversion))
    if market.influenced:
        error = posterior.deviation_of_influence(_leader_halfway(market, log))
        market = market.replace(influence_spread=float(_spread(market.influence.strength, error)))
    assumptions = [*profit.remarks, *on_stock]
    if (unsold := (conversion.values == 0) & (np.bincount(log.product, log.chosen, len(names)) > 0)).any():
        assumptions.append(Remark(listing(names, unsold), Kind.NEVER_SOLD))
    if not layout.outside_weight:
        market, assumption = _of_buyers_only(market, log, reached, options.share_who_picked)
        assumptions.insert(0, Remark(assumption))
    if options.prices and (extra := len(options.prices.names) - layout.products):
        fate = "They rest on the prior alone." if unseen else "They are left out; --include-unseen adds them."
        assumptions.append(Remark(f"The log never shows {extra:,} of the catalogue's products. {fate}"))
    stderr: dict[str, Any] = {
        "appeal": market.appeal * spread,
        "visibility": reached * on_screen(log, layout, (np.exp(parameters) * posterior.deviation)[layout.visibility]),
        "strength": posterior.deviation_of_influence(1) if market.influenced else None,
        "exponent": float(posterior.deviation[layout.exponent]) if market.influenced else None,
        "conversion": conversion.stderr,
        "profit": profit.stderr,
    }
    if log.segments:
        of_conversions = conversion.by_segment.stderr(conversion.stderr) if conversion.by_segment else 0 * appeals
        by_segment = zip(log.segments, appeals * spreads, of_conversions, strict=True)
        stderr["segments"] = {name: {"appeal": one, "conversion": other} for name, one, other in by_segment}
    return market, stderr, assumptions


def _segments(
    log: Log, layout: Layout, parameters: Floats, appeals: Floats, spreads: Floats, conversion: Conversion
) -> list[dict[str, Any]]:
    values = {"appeal": appeals, "appeal_spread": np.minimum(spreads, _WIDEST_SPREAD)}
    if by_segment := conversion.by_segment:
        variance, rate = by_segment.stderr(conversion.stderr) ** 2, by_segment.values
        trials = np.clip(rate * (1 - rate) / np.maximum(variance, 1e-300), 1, 1e15)
        values |= {"conversion": rate, "conversion_trials": np.where(variance > 0, trials, np.inf)}
    if layout.outside_weight and parameters[layout.keenness].any():
        values["outside_weight"] = np.exp(-parameters[layout.keenness])
    return tables_of(log, segment_shares(log), **values)


def _spread(mean: Any, stderr: Any) -> Floats:
    """Of the log-normal distribution with this mean and deviation."""
    return np.minimum(np.sqrt(np.log1p((stderr / np.where(mean, mean, np.inf)) ** 2)), _WIDEST_SPREAD)


def _leader_halfway(market: Market, log: Log) -> float:
    """Roughly the highest count in the middle of the horizon, which is where the influence matters."""
    sales = market.horizon * float(log.row_weight @ log.sold) / visits_behind(log)
    return max(1.0, market.downloads.max() + sales / 2)


def _of_buyers_only(market: Market, log: Log, reach: Any, share: float | None) -> tuple[Market, str]:
    if share is None or share == 1:
        return market.replace(outside_weight=0, display="exactly"), (
            "Every visit has a pick, so the log has buyers only, and cannot tell who would leave if a product were "
            "dropped. The market is forced-choice, profits are for each buyer, and the display stays full. "
            "To weigh smaller displays, give --share-who-picked."
        )
    # A buyer at a display of weight W stands for 1 + w₀/W visitors.
    appeals = np.array([alone.appeal[: len(log.names)] for alone in market.segment_markets])
    attraction = appeals.ravel()[log.appeal_index] + market.influence(log.downloads)
    weights = np.add.reduceat((market.visibility / reach)[log.position - 1] * attraction, log.starts[:-1])
    outside_weight = (1 / share - 1) / np.average(1 / weights, weights=log.weight)
    said = f"The log has buyers only, who are taken to be {100 * share:.3g}% of the visitors."
    return market.replace(outside_weight=outside_weight), said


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


def rules_of(log: Log, names: list[str], prices: PriceList | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """The market's fields, from what is ``given``, or else the catalogue, or for categories the log.

    They are tried on a stand-in, so that rules that cannot hold are refused before the fit.
    """
    fields: dict[str, Any] = {"category_cap": given.get("category_cap")}
    known = set(names)
    for field in BY_NAME:
        if not isinstance(changes := given.get(field) or {}, Mapping):
            raise InputError(f"{field} must be a dict by the products' names, not {brief(changes)}")
        listed = prices.rules.get(field, {}) if prices else {}
        if field == "category":
            listed = {name: cell for name, cell in (listed or _categories(log)).items() if name in known}
        fields[field] = {**listed, **changes} or None
    if any(value is not None for value in fields.values()):
        screen = np.arange(1, 1 + (log.position.max() if log.has_positions else log.sizes.max()))
        pinned_first = 1 + np.isin(screen, [*(fields["pin"] or {}).values()])
        warn_of_idle_caps(Market(name=names, appeal=np.ones(len(names)), profit=1, visibility=pinned_first, **fields))
    return fields


def _categories(log: Log) -> dict[str, str]:
    """From a column in which each product has one."""
    for column in log.unused:
        if keys_of(column.header) & _HEADERS:
            last = np.zeros(len(log.names), np.int64)
            last[log.product] = column.codes
            if (last[log.product] == column.codes).all():
                return dict(zip(log.names, (as_text(column.distinct[code]) for code in last), strict=True))
    return {}
