"""From rows as they come to one row for each product on offer in a visit. Each step notes what it did."""

import numpy as np

from cmlapp_gym.kernels.arrays import Flags, Ints, first_with_key
from cmlapp_gym.tables.cells import is_total
from cmlapp_gym.tables.headers import key_of
from cmlapp_gym.tables.times import direction
from cmlapp_shop.logs import tracking
from cmlapp_shop.logs.joining import combined, display_starts
from cmlapp_shop.logs.rows import UNUSED, Rows, visit_keys

_SAMPLE = 200_000  # rows
_MANY, _FEW = 0.2, 0.02  # of the rows
_SEVERAL = 2.5  # displays under one visit's id. Two may be one that was logged again with its click
_NOTHING = {
    *("none", "nothing", "nochoice", "nopick", "noclick", "nopurchase", "nobuy", "nosale", "noneofthese"),
    *("outside", "outsideoption", "outsidegood", "optout"),
}


def tidy(rows: Rows) -> None:
    """Afterwards ``visit`` numbers the visits in their order, and the rows are sorted by it."""
    if "impressions" in rows:
        _from_totals(rows)
    tracking.refuse_codes(rows)
    _fill_blanks(rows)
    _tell_restarted_ids_apart(rows)
    tracking.join_clicks(rows)
    _drop_what_was_not_on_offer(rows)
    _count_positions_from_one(rows)
    rows["id"], rows["visit"] = rows["visit"], first_with_key(visit_keys(rows))
    tracking.set_aside_unshown_products(rows)
    _split_displays(rows)
    _merge_repeats(rows)
    tracking.set_aside_bots(rows)
    tracking.set_aside_unshown_positions(rows)
    _sort(rows)


def _from_totals(rows: Rows) -> None:
    """Three weighted visits of one row each: the sales, the other picks, and the rest."""
    total = np.array([is_total(name) for name in rows.names] + [True])[rows["product"]]
    unplaced = np.isnan(rows["position"]) if "position" in rows and not np.isnan(rows["position"]).all() else False
    counted = ~(total | unplaced)
    shown, picks = np.nan_to_num(rows["impressions"]) * counted, np.nan_to_num(rows["chosen"]) * counted
    sales = np.nan_to_num(rows["converted"]) * counted if "converted" in rows else picks
    rows.note(np.sum(~counted), "rows of totals with no product or no position are dropped")
    rows.refuse("chosen", picks > shown, "is more than the impressions")
    rows.refuse("converted" if "converted" in rows else "chosen", sales > picks, "is more than the picks")
    count = len(rows)
    rows.notes.append("these are totals, which cannot show influence")
    rows.take(np.arange(count).repeat(3))
    rows["weight"] = np.column_stack([sales, picks - sales, shown - picks]).ravel()
    rows["visit"] = np.arange(3 * count)
    rows["chosen"], rows.visit_ids = np.tile([1.0, 1, 0], count), [""] * (3 * count)
    if "converted" in rows:
        rows["converted"] = np.tile([1.0, 0, 0], count)
    if "quantity" in rows:
        rows["quantity"] = rows["quantity"] / np.maximum(sales, 1).repeat(3)
    rows["downloads"] = np.zeros(3 * count)
    if rows["weight"].any():
        rows.take(rows["weight"] > 0)


def _fill_blanks(rows: Rows) -> None:
    rows.note(np.isnan(rows["chosen"]).sum(), "a blank is taken as not chosen")
    rows.note((rows["chosen"] > 1).sum(), "several clicks on one row count as one pick")
    rows["chosen"] = rows["chosen"] > 0
    if "converted" in rows:
        rows.note((rows["chosen"] & np.isnan(rows["converted"])).sum(), "a pick with a blank is taken as not converted")
        unpicked = (rows["converted"] > 0) & ~rows["chosen"]
        rows.note(unpicked.sum(), "sales of a product that was not picked are not counted")
        sales, advice = np.sum(rows["converted"] > 0), "So conversions may be too low. Log a sale in its pick's row."
        rows.doubt_losses("purchases", unpicked.sum(), sales, "have no pick, and are not counted", advice)
        rows["converted"] = (rows["converted"] > 0) & rows["chosen"]
    blank = rows["visit"] < 0
    if blank.mean() > 0.4 and not blank[0]:  # as in a sheet where only a visit's first row has its id
        rows.note(blank.sum(), "a blank visit is taken as the one above")
        rows["visit"] = rows["visit"][_last_known(blank)]
    rows.drop_incomplete(rows["visit"] < 0, "rows with no visit")


def _tell_restarted_ids_apart(rows: Rows) -> None:
    """Visits may be numbered anew for each respondent. Then products repeat in a visit, and some column ends that."""
    if not rows.unused or "" in rows.visit_ids[:1]:
        return
    some = np.flatnonzero(rows["visit"] <= np.quantile(rows["visit"], min(1, _SAMPLE / len(rows))))
    visit, product, chosen = visit_keys(rows)[some], rows["product"][some] + 1, rows["chosen"][some]
    first = first_with_key(combined(visit, product))
    if np.mean(first != np.arange(len(some))) < _MANY or np.array_equal(chosen, chosen[first]):  # as in a doubled file
        return
    for header in rows.unused:
        group = np.unique(combined(visit, rows[UNUSED + header][some]), return_inverse=True)[1]
        sizes, picks = np.bincount(group), np.bincount(group, chosen)
        are_displays = (
            sizes.mean() >= 2 and len(sizes) >= _SEVERAL * len(np.unique(visit)) and np.mean(picks == sizes) < _FEW
        )
        if are_displays and len(np.unique(combined(group, product))) > (1 - _FEW) * len(some):
            own = np.unique(first_with_key(combined(rows["visit"], rows[UNUSED + header])), return_inverse=True)[1]
            rows["visit"], rows.visit_ids = own, [""] * (own.max() + 1)
            rows.notes.append(
                f"the visits' ids start again for each value of column {header!r}, which tells them apart"
            )
            return


def _drop_what_was_not_on_offer(rows: Rows) -> None:
    nothing = np.array([key_of(name) in _NOTHING for name in rows.names] + [False])
    if "profit" in rows:
        nothing[rows["product"][rows["profit"] > 0]] = False
    rows.drop(nothing[rows["product"]], "rows that stand for picking nothing")
    _note_what_ends_sold_out(rows)
    if "available" in rows:
        rows.note((~rows["available"] & rows["chosen"]).sum(), "a picked product counts as available")
        rows.drop(~rows["available"] & ~rows["chosen"], "rows that were not available")
    if "stock" in rows:
        rows.drop(rows["stock"] == 0, "rows that were sold out")
    if "weight" in rows:
        rows.drop(rows["weight"] == 0, "rows of weight 0")
    for field in ("position", "downloads"):
        if field in rows and np.isnan(rows[field]).all():
            del rows.columns[field]
    for field in filter(rows.__contains__, ("product", "position", "downloads")):
        blank = ~(rows[field] >= 0)
        if (blank & rows["chosen"]).any():  # without its pick, the visit would pass for one with none
            keys = visit_keys(rows)
            blank |= np.isin(keys, keys[blank & rows["chosen"]])
        rows.drop_incomplete(blank, f"rows with no {field}, and visits whose pick is among them,")


def _note_what_ends_sold_out(rows: Rows) -> None:
    """Those rows are about to be dropped, and the ones before them would pass for the last."""
    if "stock" not in rows and "available" not in rows:
        return
    gone = (rows.columns.get("stock", 1) == 0) | ~(rows.columns.get("available", True) | rows["chosen"])
    order = _time_order(rows, np.arange(len(rows)))
    product, gone = rows["product"][order], gone[order]
    ends_gone = np.zeros(len(rows.names) + 1, bool)
    ends_gone[product] = gone
    # Where what is on offer changes with each visit, as in a survey, the last one says nothing.
    by_product = np.argsort(product, kind="stable")
    changes = np.count_nonzero(np.diff(gone[by_product]) & (np.diff(product[by_product]) == 0))
    if changes <= 0.25 * gone.sum() + 1:
        rows.sold_out = [name for name, out in zip(rows.names, ends_gone, strict=False) if out]


def _count_positions_from_one(rows: Rows) -> None:
    if "position" not in rows:
        rows.notes.append("there are no positions, so all slots are taken as equally visible")
        return
    rows["position"] = rows["position"].astype(np.int64)
    if rows["position"].min() == 0:
        rows.notes.append("positions count from 0, and are moved to count from 1")
        rows["position"] += 1


def _split_displays(rows: Rows) -> None:
    """Where a visit has two products in one position, it saw several displays, as a session does."""
    if "position" not in rows:
        return
    order, repeats = _repeats(rows["visit"], rows["position"])
    clashes = repeats & (np.diff(rows["product"][order], prepend=-1) != 0)
    if (~repeats).sum() * _SEVERAL <= len(rows) and (repeats & (np.diff(rows["chosen"][order], prepend=False))).any():
        clashes = repeats  # one display, shown to many who pick differently
    if clashes.any():
        several = np.isin(rows["visit"], rows["visit"][order[clashes]])
        rank = np.empty(len(rows), np.int64)
        rank[order] = np.arange(len(rows)) - _last_known(repeats)
        # Pages follow each other in the file, unless its rows are sorted by position: then only their ranks tell.
        order = np.lexsort(
            (*(np.nan_to_num(rows[field]) for field in ("time", "date") if field in rows), rows["visit"])
        )
        visit, position, page = rows["visit"][order], rows["position"][order], np.empty(len(rows), np.int64)
        starts = display_starts(visit, position).cumsum()
        page[order] = starts - starts[_last_known(np.diff(visit, prepend=-1) == 0)]
        restarts = (np.diff(position) < 0) & (np.diff(visit) == 0)
        display = np.where(np.isin(rows["visit"], visit[1:][restarts]), page, rank)
        rows.note(
            len(np.unique(rows["visit"][several])),
            "visits that fill a position twice are split into a visit for each display",
        )
        rows["visit"] = first_with_key(rows["visit"] * (display.max() + 1) + display * several)


def _merge_repeats(rows: Rows) -> None:
    """Of a product's rows in one visit, keep the one that sold; or else was picked; or else stood first."""
    if not _repeats(rows["visit"], rows["product"])[1].any():
        return
    position, chosen = rows.columns.get("position", 0 * rows["visit"]), rows["chosen"]
    outcome = chosen.astype(np.int64) + rows.columns.get("converted", 0)
    order = np.lexsort((position, -outcome, rows["product"], rows["visit"]))
    same = [np.diff(key[order], prepend=-1) == 0 for key in (rows["visit"], rows["product"], position, outcome)]
    repeat, exact = np.empty((2, len(rows)), bool)
    repeat[order], exact[order] = same[0] & same[1], np.logical_and.reduce(same)
    rows.note(
        (repeat & ~exact).sum(), "further rows of one product in one visit are merged into its picked or first one"
    )
    rows.drop(exact, "exact repeats of a row")
    rows.take(~repeat[~exact])


def _time_order(rows: Rows, visit: Ints) -> Ints:
    """By time if there is any, with each row at that of its ``visit``, which is a row. Otherwise as in the file."""
    clocks = [rows[field][_last_known(np.isnan(rows[field]))][visit] for field in ("time", "date") if field in rows]
    clocks = [np.nan_to_num(clock, nan=-np.inf) for clock in clocks]
    newest_first = bool(clocks) and direction(clocks[-1][np.sort(visit)]) < 0
    return np.lexsort((-visit if newest_first else visit, *clocks))


def _sort(rows: Rows) -> None:
    visit = first_with_key(rows["visit"])
    order = _time_order(rows, visit)
    moved = np.count_nonzero(np.diff(visit[order]) < 0)
    rows.note(moved and len(np.unique(visit)), "the visits are put in order of time")
    rows["visit"] = visit
    if (np.diff(order) < 0).any():
        rows.take(order)
    rows["visit"] = np.cumsum(np.diff(rows["visit"], prepend=rows["visit"][0]) != 0)


def _repeats(visit: Ints, values: Ints) -> tuple[Ints, Flags]:
    """An order that brings equal pairs together; and in it, whether each row repeats the last."""
    keys = visit * (int(values.max()) + 1) + values
    order = np.argsort(keys, kind="stable")
    return order, np.diff(keys[order], prepend=-1) == 0


def _last_known(blank: Flags) -> Ints:
    return np.maximum.accumulate(np.arange(len(blank)) * ~blank)
