"""Turns the dates of one column into Unix seconds, with what its other rows and the settings tell."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta, tzinfo

import numpy as np

from soh_gateway.api.samples import Floats, fill_forward
from soh_gateway.api.times import DAY_S
from soh_gateway.sources.tables.dates import ORDERS, Day, days_since_1970, meanings, split
from soh_gateway.sources.tables.grid import Dated
from soh_gateway.sources.tables.hours import Hours, hours_of
from soh_gateway.sources.tables.iso import iso_micros
from soh_gateway.sources.tables.numbers import CellError, is_missing
from soh_gateway.sources.tables.settings import TableSettings, fixed_zone
from soh_gateway.sources.tables.spans import Spans

EXAMPLE = "2025-03-01T14:30:00Z"
_QUARTER_S = 900  # clocks change on a quarter of an hour
_LAST_S = 7_258_118_400  # the year 2200


class Calendar:
    """`hint` is what the header has in brackets, like "UTC+8" or "dd/mm/yyyy". `scan` gives all the column's cells."""

    def __init__(self, settings: TableSettings, hint: str, scan: Callable[[], Iterable[str]]) -> None:
        self._settings, self._scan = settings, scan
        self._zone = settings.timezone or fixed_zone(hint)
        letters = "".join(re.findall(r"([ymd])\1+", hint.lower())[:3])
        self._order = settings.date_order or (letters if letters in ORDERS else None)
        self._year, self._month = settings.year, 0
        self._has_swappable, self._has_text = False, False
        self._twice_s, self._second_time = -math.inf, False  # in the hour that a clock shows twice
        self._last_s, self._newest_first = -math.inf, False

    def read(self, cells: Sequence[str]) -> Floats:
        """NaN where a cell is empty. Raises CellError."""
        hours = hours_of(cells) if isinstance(cells, Spans) else None
        if iso := iso_micros(hours.cells if hours else cells):
            micros, has_zone = iso
            if hours:
                within = hours.minutes * 60_000_000 + hours.ticks * 1_000_000 // hours.per_second
                micros = within + hours.spread(micros - within[hours.rows])
            time_s = in_range(micros / 1e6, cells)
            return time_s if has_zone else self.from_local(time_s)
        shown_s, offset_s = self._by_hours(hours) if hours else self._each(enumerate(cells))
        is_local = np.isnan(offset_s)
        local_s = self.from_local(np.where(is_local, in_range(shown_s, cells), np.nan))
        return np.where(is_local, local_s, shown_s - offset_s)

    def _each(self, cells: Iterable[tuple[int, str]]) -> tuple[Floats, Floats]:
        shown_s, offset_s = np.array([self._one(row, cell) for row, cell in cells]).reshape(-1, 2).T
        return shown_s, offset_s

    def _by_hours(self, hours: Hours) -> tuple[Floats, Floats]:
        """The sums are those of `_one`, in its order, so that they round alike."""
        first_s, offset_s = self._each(zip(hours.rows.tolist(), hours.cells, strict=True))
        within_s = 60 * hours.minutes[hours.rows] + hours.ticks[hours.rows] / hours.per_second
        day_s, hour_s = np.divmod(np.round(first_s - within_s), DAY_S)
        seconds = hours.spread(hour_s) + 60 * hours.minutes + hours.ticks / hours.per_second
        return hours.spread(day_s * DAY_S) + seconds, hours.spread(offset_s)

    def _one(self, row: int, cell: str) -> tuple[float, float]:
        """The time as shown, and its offset from UTC if it has one."""
        if is_missing(cell):
            return math.nan, math.nan
        spelling = split(cell)
        if not spelling or not (days := meanings(spelling.day)):
            raise CellError(row, f"{cell[:40]!r} is not an ISO 8601 time, nor a known date. Write it like {EXAMPLE}")
        if spelling.zone_name and not spelling.zone and not self._zone:
            fix = self._settings.fix("--timezone", "write the offset, like +08:00")
            raise CellError(row, f"{cell!r} is in {spelling.zone_name.upper()}, which names no single zone. {fix}")
        needs_order = len(days) < len(ORDERS) or len(set(days.values())) > 1
        self._has_text |= needs_order
        self._has_swappable |= isinstance(cell, Dated) and days["ymd"].month != days["ymd"].day <= 12
        if self._has_text and self._has_swappable:
            raise CellError(
                row,
                "is a date in some rows and text in others, so the spreadsheet may have swapped day and month "
                "where it could. Give the file that it was made from",
            )
        if needs_order:
            self._order = self._order or self._find_order(row, cell)
        if (day := days.get(self._order or ORDERS[0])) is None:
            raise CellError(row, f"{cell!r} is no date in the order {self._order}. Write all dates in one order")
        offset = spelling.zone.utcoffset(None) if spelling.zone else None
        return self.midnight_s(
            row, cell, day
        ) + spelling.seconds, math.nan if offset is None else offset.total_seconds()

    def midnight_s(self, row: int, cell: str, day: Day) -> float:
        """A date without a year is in that of the row before, or across New Year from it."""
        if day.year is None:
            if self._year is None:
                fix = self._settings.fix("the first row's year with --year", "write the dates in full")
                raise CellError(row, f"{cell!r} has a month and a day, but no year. {fix}")
            step = day.month - (self._month or day.month)
            self._year, self._month = self._year + (step <= -6) - (step == 11), day.month
        if (days := days_since_1970(day.year or self._year or 0, day.month, day.day)) is None:
            raise CellError(row, f"{cell!r} is no day of the year {self._year}. Check --year")
        return days * DAY_S

    def _find_order(self, row: int, cell: str) -> str:
        """The only order that fits all dates. With points between the numbers, the day is first if it can be."""
        orders = list(ORDERS)
        seen: list[dict[str, Day]] = []
        for spelling in filter(None, map(split, self._scan())):
            days = meanings(spelling.day)
            if (not seen or days != seen[-1]) and (fitting := [order for order in orders if order in days]):
                orders = fitting
                seen = [*(other for other in seen if other != days), days][-1000:]
                if len(orders) == 1:
                    break
        if "dmy" in orders and re.match(r"\s*\d+\. ?\d+\.", cell):
            return "dmy"
        if all(len({days[order] for order in orders}) == 1 for days in seen):
            return orders[0]
        fix = self._settings.fix(" or ".join(f"--date-order {order}" for order in orders), f"write it like {EXAMPLE}")
        raise CellError(row, f"{cell!r} is ambiguous: no row shows which number is the day and which the month. {fix}")

    def from_local(self, shown_s: Floats) -> Floats:
        """Times as a clock in the table's zone showed them. A step against their order splits the hour shown twice."""
        if self._zone is None:
            return shown_s
        quarters, which = np.unique(np.nan_to_num(shown_s) // _QUARTER_S, return_inverse=True)
        first, second = (np.array([_offset_s(self._zone, q, fold) for q in quarters])[which] for fold in (0, 1))
        before_s = fill_forward(np.r_[self._last_s, shown_s])
        self._last_s = before_s[-1]
        for row in np.flatnonzero(first > second):
            step_s = shown_s[row] - self._twice_s
            if abs(step_s) >= DAY_S:
                self._second_time = self._newest_first = bool(before_s[row] > shown_s[row])
            elif (step_s if self._newest_first else -step_s) > _QUARTER_S:
                self._second_time = not self._newest_first
            self._twice_s = shown_s[row]
            first[row] = second[row] if self._second_time else first[row]
        utc_s: Floats = shown_s - first
        return utc_s


def _offset_s(zone: tzinfo, quarter: float, fold: int) -> float:
    moment = datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=quarter * _QUARTER_S)
    return (moment.replace(fold=fold).utcoffset() or timedelta()).total_seconds()


def in_range(time_s: Floats, cells: Sequence[str]) -> Floats:
    """The times, unless one lies outside 1970 to 2200."""
    if len(wrong := np.flatnonzero((time_s < 0) | (time_s >= _LAST_S))):
        raise CellError(int(wrong[0]), f"{cells[wrong[0]][:40]!r} is not between the years 1970 and 2200. Correct it")
    return time_s
