"""How loggers spell times, ids and data. Each reader raises ValueError for a damaged field."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

from soh_gateway.api.times import DAY_S, parse_time


@dataclass(frozen=True)
class Wrap:
    """A clock that starts again after `period_s`. A step back is a wrap if it makes a silence under `gap_s`."""

    period_s: float
    gap_s: float


MIDNIGHT = Wrap(DAY_S, DAY_S / 2)


def decimal_comma(text: str) -> float:
    return float(text.replace(",", "."))


def hex_count(text: str) -> float:
    return int(text, 16)


def seconds_or_date(text: str) -> float:
    return parse_time(text) if ":" in text else float(text)


def time_of_day(text: str, *, ticks_hz: int) -> float:
    """Seconds of h:m:s:ticks, whose parts need no leading zeros."""
    hours, minutes, seconds, ticks = map(int, text.replace(".", ":").split(":"))
    if minutes > 59 or seconds > 60 or ticks >= ticks_hz:
        raise ValueError(text)
    return hours * 3600 + minutes * 60 + seconds + ticks / ticks_hz


def utc(year: int, month: int, day: int, hour: int, minute: int, second: int, millisecond: int) -> float:
    """Unix seconds; 0 for an impossible date, so that its log has none."""
    try:
        return datetime(year, month, day, hour, minute, second, 1000 * millisecond, UTC).timestamp()
    except ValueError:
        return 0.0


def hex_id(text: str) -> int:
    return int(text, 16)


def decimal_id(text: str) -> int:
    return int(text, 16 if text[:2].lower() == "0x" else 10)


def spreadsheet_id(text: str) -> int:
    """A hex id, or what a spreadsheet made of one that looked like a number: 2E6 becomes 2.00E+06."""
    return int(f"{text[0]}E{text[-1]}" if "+" in text else text, 16)


def prefixed_bytes(text: str) -> bytes:
    """Hex bytes that may have 0x before them, and semicolons between them."""
    return bytes.fromhex(text.replace("0x", "").replace(";", " "))


def decimal_bytes(text: str) -> bytes:
    return bytes(map(int, text.split()))


def cell_bytes(text: str) -> bytes:
    """Hex bytes, each after a separator. A spreadsheet drops their leading zeros."""
    try:
        return bytes.fromhex(text.replace(",", " "))
    except ValueError:
        return bytes(int(cell, 16) for cell in re.split("[,;\t]", text)[1:])
