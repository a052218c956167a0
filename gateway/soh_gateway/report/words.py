"""Figures and codes as people read them. Times are UTC."""

import math
from collections.abc import Sequence

import htpy as h

from soh_gateway.core.times import DAY_S, iso
from soh_gateway.core.wording import format_amount

BASES = {  # a short name, and its tone
    "calibrated": ("rests on a capacity test", "good"),
    "reference_charge": ("rests on a full charge", "plain"),
    "estimated": ("estimated, no test", "warn"),
    "soc_only": ("from the BMS's SOC alone", "warn"),
    "none": ("no figure", "plain"),
}
REASONS = {
    "battery_changed": "the pack has been replaced",
    "estimators_disagree": "the SOC and the voltage tell of different capacities",
    "first_reference": "this pack has had no test yet",
    "interval_too_wide": "the interval has grown too wide",
    "due_time": "enough time has passed since the last one",
    "due_distance": "enough distance has been driven since the last one",
}
SOC_SCALES = {
    "true": "the BMS's internal SOC, which includes the reserves that a driver cannot use",
    "displayed": "the SOC that is displayed, which leaves out the reserves",
    "counted": "an SOC that the BMS counts against a fixed capacity, and that gives no estimate",
    "unknown": "an SOC of which it is not known whether it includes the reserves",
}


def day(time_s: float) -> str:
    """The date."""
    return iso(time_s)[:10]


def minute(time_s: float) -> str:
    """The date and the time of day."""
    return iso(time_s)[:16].replace("T", " ")


def whole(text: str) -> h.Element:
    """Text that is never broken across lines."""
    return h.span(".whole")[text]


def duration(seconds: float) -> str:
    """In the unit that suits it."""
    if seconds >= 2 * DAY_S:
        return f"{seconds / DAY_S:,.{int(seconds < 10 * DAY_S)}f}\xa0days"
    if seconds >= 5400:
        return f"{seconds / 3600:.1f}\xa0h"
    return f"{seconds / 60:.0f}\xa0min" if seconds >= 90 else f"{seconds:.0f}\xa0s"


def amount(value: float, unit: str) -> str:
    """To four digits, and never with an exponent."""
    return f"{format_amount(value)}\xa0{unit}"


def percent(value: float) -> str:
    """To a tenth."""
    return f"{value:.1f}\xa0%"


def widened(interval: Sequence[float], digits: int = 1) -> tuple[float, float]:
    """Rounded outwards: rounding never makes an interval claim more."""
    (low, high), scale = interval, 10**digits
    return math.floor(round(low * scale, 6)) / scale, math.ceil(round(high * scale, 6)) / scale


def span(interval: Sequence[float]) -> str:
    """An interval of SOH."""
    low, high = widened(interval)
    return f"{low:.1f} to {percent(high)}"


def counted(number: int, noun: str) -> str:
    """Like "1 charge" or "2 charges"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def sentence(text: str) -> str:
    """With a capital and a full stop. A first word that is a setting's name keeps its spelling."""
    first = text[:1] if "_" in text.partition(" ")[0] else text[:1].upper()
    return f"{first}{text[1:].rstrip('.')}."
