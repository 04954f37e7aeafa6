"""Find what a shop's tracking broke, and mend it or set it aside. Each step leaves a ``Fault``."""

import numpy as np

from cmlapp_gym.errors import InputError, listing
from cmlapp_gym.kernels.arrays import Flags, Floats, Ints, sums_by
from cmlapp_shop.logs.joining import combined, latest_before
from cmlapp_shop.logs.rows import Rows, visit_keys
from cmlapp_shop.logs.shaped import Fault

_CHANCE = 1e-3  # what is rarer than this in a sound log is taken for a fault
_FEWEST = 5  # picks
_NEARLY_ALL = 0.9


def refuse_codes(rows: Rows) -> None:
    """Surveys write 1 for chosen and 2 for not, which would pass for numbers of clicks."""
    chosen = rows["chosen"]
    if (chosen >= 1).all() and chosen.max() > 1:
        cause = "and no row has 0, so the column holds codes and not picks. Write 1 for a pick and 0 for none"
        rows.refuse("chosen", chosen > 1, f"is {chosen[chosen > 1][0]:g} {cause}")


def join_clicks(rows: Rows) -> None:
    """A click may have a row of its own, whose position is missing or counts from another number."""
    if "position" not in rows:
        return
    position = rows["position"]
    keys = combined(visit_keys(rows), rows["product"])
    twins = latest_before(keys, ~rows["chosen"] & ~np.isnan(position), rows["chosen"], or_next=True)
    clicks, twins = np.flatnonzero(rows["chosen"])[twins >= 0], twins[twins >= 0]
    offset = position[clicks] - position[twins]
    moves = np.isnan(offset)
    rows.note(moves.sum(), "clicks with no position take that of their product's impression")
    for step in (1, -1):
        if np.sum(offset == step) >= max(3, 0.7 * np.sum(~np.isnan(offset))):
            moves |= offset == step
            how = f"Each click's position is one {'more' if step > 0 else 'less'} than its impression's"
            rows.faults.append(
                Fault(f"{how}, so it is joined to its product's impression ({np.sum(offset == step):,}).", "mended")
            )
    position[clicks[moves]] = position[twins[moves]]
    if len(clicks) > max(2, 0.7 * rows["chosen"].sum()) and _are_further_rows(rows):  # they take their twins' places
        clicks, twins = (index[position[clicks] == position[twins]] for index in (clicks, twins))
        rows.note(len(clicks), "clicks in rows of their own are joined to their impressions")
        order = np.arange(len(rows))
        order[twins] = clicks
        rows.take(np.delete(order, clicks))


def _are_further_rows(rows: Rows) -> bool:
    """Whether the displays are more nearly whole without the picks. If not, a pick's twin is in another display."""
    placed = ~np.isnan(rows["position"])
    visit = np.unique(visit_keys(rows)[placed], return_inverse=True)[1]
    _, first, slot = np.unique(combined(visit, rows["position"][placed].astype(np.int64)), True, True)

    def gaps(counted: Flags) -> float:
        filled, most = np.bincount(slot, counted), np.zeros(visit.max() + 1)
        np.maximum.at(most, visit[first], filled)
        return float(np.sum(most[visit[first]] - filled))

    return gaps(~rows["chosen"][placed]) <= gaps(np.ones(len(slot), bool))


def set_aside_unshown_products(rows: Rows) -> None:
    """Those that are picked whenever they are logged, as when a click names a variant and the impression does not."""
    shown, picked = _counts(rows, rows["product"], len(rows.names))
    unshown = _always_picked(shown, picked, picked >= np.maximum(0.99 * shown, _FEWEST))
    if not unshown.any():
        return
    text = f"{listing(rows.names, unshown)} is picked but never shown, so its visits are set aside."
    if (unpicked := (picked == 0) & (shown >= _FEWEST * shown.sum() / picked.sum())).any():
        text += f" {listing(rows.names, unpicked)} is shown but never picked."
    text += " Log a product's impressions and clicks under one id, and not under a variant's."
    _set_aside(rows, unshown[rows["product"]])
    rows.faults.append(Fault(text, "grave" if unpicked.any() else "partial"))


def set_aside_unshown_positions(rows: Rows) -> None:
    """Where only clicks are logged. Among the other visits, choices are just as if those positions were empty."""
    if "position" not in rows:
        return
    shown, picked = _counts(rows, rows["position"], 0)
    unshown = _always_picked(shown, picked, (picked >= _NEARLY_ALL * shown) & (picked > 0) & (shown < shown.max() / 2))
    if unshown.any():
        lost = unshown[rows["position"]] & rows["chosen"]
        by_product = np.bincount(rows["product"][lost], _weights(rows)[lost], len(rows.names))
        text = (
            f"Position {listing(np.arange(len(shown)), unshown)} is always picked, or nearly, so its impressions were "
            f"lost. Its clicks and their visits are set aside ({picked[unshown].sum():,.0f}), and the advice leaves it "
            "empty. Log every product that is shown."
        )
        _set_aside(rows, lost)
        rows.take(~unshown[rows["position"]])
        rows.faults.append(Fault(text, "partial", dict(zip(rows.names, by_product, strict=True))))


def set_aside_bots(rows: Rows) -> None:
    """Visits that pick all that they are shown, if there are many more of them than chance would give."""
    from scipy.special import pdtrc  # slow to import

    sizes, picks = np.bincount(rows["visit"]), np.bincount(rows["visit"], rows["chosen"])
    pick_all = (sizes > 1) & (picks >= _NEARLY_ALL * sizes)
    if not pick_all.any() or pick_all[sizes > 0].all():
        return
    # Keen customers pick several things. Half as keen again as the average, they would pick all so often.
    keen = min(1.0, 1.5 * picks[~pick_all].sum() / sizes[~pick_all].sum())
    expected = np.sum(keen ** np.ceil(_NEARLY_ALL * sizes[sizes > 1]))
    if pdtrc(pick_all.sum() - 1, expected) < _CHANCE and pick_all.sum() >= _FEWEST:
        rows.take(~pick_all[rows["visit"]])
        rows.faults.append(
            Fault(f"Visits that pick everything, as bots do, are set aside ({pick_all.sum():,}).", "mended")
        )


def _weights(rows: Rows) -> Floats:
    return rows.columns.get("weight", np.broadcast_to(1.0, len(rows)))


def _counts(rows: Rows, keys: Ints, length: int) -> tuple[Floats, Floats]:
    """The rows and the picks of each key."""
    weights = _weights(rows)
    return sums_by(keys, weights, length), sums_by(keys, weights * rows["chosen"], length)


def _always_picked(shown: Floats, picked: Floats, suspects: Flags) -> Flags:
    """The suspects, unless the best of the others could have had such luck."""
    others = ~suspects & (shown > 0)
    if not (suspects.any() and picked[others].any()):
        return np.zeros_like(suspects)
    best = np.max((picked[others] + 1) / (shown[others] + 2))
    unlikely = picked[suspects].sum() * np.log(best) < np.log(_CHANCE / np.count_nonzero(shown))
    return suspects & bool(unlikely and picked[suspects].sum() >= _FEWEST)


def _set_aside(rows: Rows, which: Flags) -> None:
    """With their visits, which would otherwise pass for visits with no pick."""
    gone = np.isin(rows["visit"], rows["visit"][which])
    if gone.all():
        raise InputError(f"{rows.label}: every visit has a pick that was never logged as shown. Log all impressions.")
    rows.take(~gone)
