"""Numbers as text, to the digits that are known."""

import math
from collections.abc import Mapping


def amount(value: float, sign: str = "") -> str:
    """Five significant digits, without an exponent at everyday sizes."""
    if value == 0 or not 1e-4 <= abs(value) < 1e12:
        return f"{value + 0.0:{sign if value else ''}.5g}"
    return f"{value:{sign},.{max(0, 4 - math.floor(math.log10(abs(value))))}f}"


def interval(value: float, half_width: float, sign: str = "") -> str:
    """A value to the digits that its uncertainty supports."""
    if half_width <= 1e-9 * abs(value):
        return amount(value, sign)
    if not 1e-6 < half_width < 1e10:
        return f"{value:{sign}.4g} ± {half_width:.2g}"
    digits = max(0, 1 - math.floor(math.log10(half_width)))
    return f"{value:{sign},.{digits}f} ± {half_width:,.{digits}f}"


def as_known(value: float, low: float, high: float) -> str:
    """To the digits that this range supports."""
    return interval(value, (high - low) / 2).partition(" ± ")[0]


def span(low: float, high: float) -> str:
    return f"{as_known(low, low, high)} to {as_known(high, low, high)}"


def ranged(value: float, low: float, high: float) -> str:
    return f"{as_known(value, low, high)} ({span(low, high)})" if high > low else amount(value)


def percent(share: float | None) -> str:
    if share is None:
        return "–"
    return f"{share:.1%}" if abs(share) < 1000 else f"{100 * share:.2g}%"


def gap_text(closed: float | None) -> str:
    """Far under `fixed`, a share of a small gap says nothing more."""
    return "< -100%" if closed is not None and closed < -1 else percent(closed)


def half_width(stderr: float, samples: int) -> float:
    """Of the 95% interval for a mean, by Student's t."""
    from scipy.special import stdtrit

    return float(stderr * stdtrit(samples - 1, 0.975)) if stderr else 0.0


def versions_text(versions: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {version}" for name, version in versions.items())
