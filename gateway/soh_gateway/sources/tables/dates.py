"""Dates and times of day written as text."""

import functools
import re
from datetime import date, datetime, tzinfo
from typing import NamedTuple

from soh_gateway.sources.tables.settings import fixed_zone
from soh_gateway.sources.tables.units import plain

ORDERS = ("dmy", "mdy", "ymd")
EXCEL_EPOCH_DAYS = 25_569  # the serial number of 1970-01-01
EXCEL_DAYS = (36_526, 73_051)  # 2000 to 2100
_EPOCH = date(1970, 1, 1).toordinal()
MONTHS = (
    "january januar janvier", "february februar février", "march märz mrz mars", "april avril", "may mai",
    "june juni juin", "july juli juillet", "august août", "september septembre", "october oktober octobre",
    "november novembre", "december dezember décembre",
)  # fmt: skip
_FILLER = re.compile(r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|st|nd|rd|th|t|at|of|[年月日]")
_TIME = re.compile(
    r"(?<![\d:])(?P<half>[上下]午 ?)?(?P<h>\d{1,2}):(?P<m>[0-5]?\d)(?::(?P<s>[0-5]?\d)(?:[.,](?P<part>\d+))?)?"
    r"(?![\d:.]) ?(?:(?P<noon>[ap])\.?m\b\.?)? ?(?P<zone>(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?|[a-z]{1,4}\b)?"
)
_DASHED = re.compile(r"(\d{4}-\d\d-\d\d)[ _t](\d\d)[-.](\d\d)[-.](\d\d)")


class Spelling(NamedTuple):
    """A cell taken apart. `zone_name` is there even if `zone` is not known from it."""

    day: str
    seconds: float
    zone: tzinfo | None = None
    zone_name: str = ""


def split(cell: str) -> Spelling | None:
    """None if the time of day is impossible."""
    if len(cell) > 80:
        return None
    if re.match(r"\d{8}T\d{4}", cell):
        try:
            cell = datetime.fromisoformat(cell.strip()).isoformat()
        except ValueError:
            return None
    text = _DASHED.sub(r"\1 \2:\3:\4", " ".join(plain(cell).split()))
    if not (found := _TIME.search(text)):
        return Spelling(text, 0)
    hours = int(found["h"])
    if found["noon"] or found["half"]:
        if hours > 12:
            return None
        hours = hours % 12 + 12 * (found["noon"] == "p" or "下" in (found["half"] or ""))
    seconds = 3600 * hours + 60 * int(found["m"]) + float(f"{found['s'] or 0}.{found['part'] or 0}")
    day, name = f"{text[: found.start()]} {text[found.end() :]}".strip(), found["zone"] or ""
    return Spelling(day, seconds, fixed_zone(name) if name else None, name) if seconds <= 86_400 else None


def days_since_1970(year: int, month: int, day: int) -> int | None:
    """None if there is no such day."""
    try:
        return date(year, month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


class Day(NamedTuple):
    """`year` is None if the date does not say it."""

    year: int | None
    month: int
    day: int


@functools.lru_cache(maxsize=4096)
def meanings(text: str) -> dict[str, Day]:
    """What a date means in each order of day, month and year that it fits. Most spellings mean the same in all."""
    if ":" in text:
        return {}
    words = [word for word in re.findall(r"[^\W\d_]+", text) if not _FILLER.fullmatch(word)]
    numbers = re.findall(r"\d+", text)
    if words:
        months = [n for n, names in enumerate(MONTHS, 1) if any(name.startswith(words[0]) for name in names.split())]
        if len(words) > 1 or len(words[0]) < 3 or len(months) != 1 or len(numbers) not in (1, 2):
            return {}
        day, *year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _in_all_orders(_day(year[0] if year else None, str(months[0]), day))
    if len(numbers) == 1 and len(text) == 8 and text.isdecimal():
        return _in_all_orders(_day(text[:4], text[4:6], text[6:]))
    if len(text) == 5 and text.isdecimal() and EXCEL_DAYS[0] <= int(text) < EXCEL_DAYS[1]:
        return _in_all_orders(Day(*date.fromordinal(int(text) - EXCEL_EPOCH_DAYS + _EPOCH).timetuple()[:3]))
    if len(numbers) not in (2, 3):
        return {}
    first, second, third = [*numbers, None][:3]
    assert first and second
    if third and (len(first) == 4 or "年" in text):
        return _in_all_orders(_day(first, second, third))
    found = {
        "dmy": _day(third, second, first),
        "mdy": _day(third, first, second),
        "ymd": _day(first, second, third) if third else _day(None, first, second),
    }
    return {order: day for order, day in found.items() if day}


def _in_all_orders(day: Day | None) -> dict[str, Day]:
    return dict.fromkeys(ORDERS, day) if day else {}


def _day(year: str | None, month: str, day: str) -> Day | None:
    if (year and len(year) not in (2, 4)) or len(month) > 2 or len(day) > 2:
        return None
    full = None if not year else int(year) if len(year) == 4 else 1970 + (int(year) - 70) % 100
    exists = days_since_1970(2000 if full is None else full, int(month), int(day)) is not None
    return Day(full, int(month), int(day)) if exists else None
