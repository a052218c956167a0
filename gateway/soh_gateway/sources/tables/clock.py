"""A column of times: text, packed digits, Excel serials, Unix times or the time since a start."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import numpy as np

from soh_gateway.api.samples import Floats
from soh_gateway.api.times import DAY_S
from soh_gateway.sources.tables.calendar import EXAMPLE, Calendar, in_range
from soh_gateway.sources.tables.dates import EXCEL_DAYS, EXCEL_EPOCH_DAYS, MONTHS, meanings, split
from soh_gateway.sources.tables.numbers import CellError, Numbers, duration_s, is_missing, readings
from soh_gateway.sources.tables.settings import TableSettings
from soh_gateway.sources.tables.units import Scale, scale_of, squash

Shape = Literal["moment", "day", "time of day", "count", "empty"]

_UNIX_S = (946_684_800, 4_102_444_800)  # 2000 to 2100; a smaller number counts from somewhere else
_PACKED = {
    "YYYYMMDDhhmmss": r"((?:19|20)\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)\.?(\d{3})?",
    "YYYYMMDDhhmm": r"(20\d\d)(\d\d)(\d\d)(\d\d)(\d\d)()()",
    "YYMMDDhhmmss": r"(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)()",
    "YYYYMMDD": r"((?:19|20)\d\d)(\d\d)(\d\d)()()()()",
    "MMDDhhmmss": r"()(\d\d?)(\d\d)(\d\d)(\d\d)(\d\d)()",
}
_TIME_OF_DAY = re.compile(r"(?:[上下]午 ?)?\d\d?:\d\d?(?::\d\d?(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)? ?(?:z|utc|[+-][\d:]+)?")


def _value(cell: str) -> float | None:
    values, unit = readings(cell)
    return None if unit else next(iter(values.values()), None)


def _time_unit(unit: str) -> Scale | None:
    return scale_of("time_s", unit) if squash(unit) else None


def _unpack(form: str, cell: str) -> str | None:
    """The packed digits as a date in text."""
    if not (found := re.fullmatch(_PACKED[form], re.sub(r"[.,]0+$", "", cell.strip()))):
        return None
    year, month, day, *clock, part = (group or "" for group in found.groups())
    hours, minutes, seconds = (number or "00" for number in clock)
    date = f"{('20' + year)[-4:]}-{month}-{day}" if year else ""
    if not year and 1 <= int(month) <= 12:
        date = f"{day} {MONTHS[int(month) - 1][:3]}"
    is_valid = meanings(date) and hours < "24" and minutes < "60" and seconds < "60"
    return f"{date} {hours}:{minutes}:{seconds}.{part or 0}" if is_valid else None


def shape_of(sample: Sequence[str], unit: str) -> Shape:
    """What a column's first cells hold."""
    if not (cells := [cell.strip() for cell in sample if not is_missing(cell)]):
        return "empty"
    if (first := _value(cells[0])) is not None:
        if scale := _time_unit(unit):
            return "moment" if first * scale[0] >= _UNIX_S[0] else "count"
        if EXCEL_DAYS[0] <= first < EXCEL_DAYS[1] or _unpack("YYYYMMDD", cells[0]):
            return "day" if all(cell.isdecimal() for cell in cells) else "moment"
        return "moment" if first >= 1e8 else "count"
    if _TIME_OF_DAY.fullmatch(cells[0].lower()) or duration_s(cells[0]) is not None:
        return "time of day"
    return "moment" if any(spelling.seconds for spelling in filter(None, map(split, cells))) else "day"


class Clock:
    """Reads one column. It is `dated` unless it counts from some start, which only a `series` of samples may."""

    def __init__(
        self,
        name: str,
        unit: str,
        sample: Sequence[str],
        scan: Callable[[], Iterable[str]],
        numbers: Numbers,
        settings: TableSettings,
        *,
        series: bool,
    ) -> None:
        self._name, self._scan, self._numbers, self._settings = name, scan, numbers, settings
        self._sample = [cell for cell in sample if not is_missing(cell)]
        self._scale, self._series = _time_unit(unit), series
        self._calendar = Calendar(settings, unit, scan)
        shape = shape_of(sample, unit)
        self.dated = not series or shape not in ("count", "time of day")
        self.has_unit = bool(self._scale) or shape != "count"
        self._first = _value(self._sample[0]) if self._sample else None
        self._forms: list[str] | None = None

    def read(self, cells: Sequence[str]) -> Floats:
        """Seconds; NaN where a cell is empty. Raises CellError."""
        if self._first is None:
            return self._calendar.read(cells) if self.dated else self._durations(cells)
        if not self._scale and (form := self._packing(cells)):
            return self._calendar.read([self._unpacked(form, row, cell) for row, cell in enumerate(cells)])
        values = self._numbers.read(self._name, cells, self._scale or (1, 0))
        if not self.dated and self._scale:
            return in_range(np.abs(values), cells) * np.sign(values)
        if not self._scale and self._is_serial(self._first):
            days = np.clip(values, 0, 1e6) - EXCEL_EPOCH_DAYS
            return self._calendar.from_local(in_range(np.round(days * DAY_S, 3), cells))
        for per_second in (1,) if self._scale else (1, 1e3, 1e6, 1e9):
            if _UNIX_S[0] <= self._first * (self._scale or (1, 0))[0] / per_second < _UNIX_S[1]:
                return self._unix(values / per_second, cells)
        fix = f"write it like {EXAMPLE}"
        if self._series:
            fix = self._settings.fix(f"the unit of a time since the start, like --unit {self._name}=s", fix)
        raise CellError(0, f"{self._sample[0]!r} is no date, and has no unit. {fix[0].upper()}{fix[1:]}")

    def _durations(self, cells: Sequence[str]) -> Floats:
        values = [math.nan if is_missing(cell) else duration_s(cell) for cell in cells]
        if None in values:
            row = values.index(None)
            raise CellError(row, f"{cells[row][:40]!r} has no date, and is no h:mm:ss. Write it like {EXAMPLE}")
        return np.array(values, dtype=float)

    def _is_serial(self, first: float) -> bool:
        """Samples lie minutes apart at most, so larger steps are no days but a count in some other unit."""
        steps = np.abs(np.diff([value for cell in self._sample if (value := _value(cell)) is not None]))
        is_dense = not self._series or not steps.any() or steps[steps > 0].min() < 0.05
        return EXCEL_DAYS[0] <= first < EXCEL_DAYS[1] and bool(is_dense)

    def _unix(self, time_s: Floats, cells: Sequence[str]) -> Floats:
        if all(re.fullmatch(r"\d[.,]\d{0,7}e\+?\d+", cell.strip().lower()) for cell in self._sample):
            raise CellError(0, f"{self._sample[0]!r} has lost its last digits. Export it again, with all of them")
        if len(wrong := np.flatnonzero((time_s < _UNIX_S[0]) | (time_s >= _UNIX_S[1]))):
            row = int(wrong[0])
            raise CellError(row, f"{cells[row][:40]!r} is no Unix time like the first row's. Correct or remove the row")
        return time_s

    def _packing(self, cells: Sequence[str]) -> str | None:
        """The form that all cells fit. A Unix time of 2001 to 2009 may fit one by chance, but not a run of them."""
        if self._forms is None:
            self._forms = [form for form in _PACKED if _unpack(form, self._sample[0])]
            may_be_unix = _UNIX_S[0] <= (self._first or 0) < _UNIX_S[1] and not self._settings.year
            if self._forms and (may_be_unix or len(self._forms) > 1):
                for cell in (cell for cell in self._scan() if not is_missing(cell)):
                    self._forms = [form for form in self._forms if _unpack(form, cell)]
                    if len(self._forms) + may_be_unix < 2:
                        break
                else:
                    other = "a Unix time" if may_be_unix else self._forms[1]
                    fix = f"write it like {EXAMPLE}"
                    if may_be_unix:
                        fix = self._settings.fix(f"--year for the one, --unit {self._name}=s for the other", fix)
                    raise CellError(0, f"{cells[0]!r} may be {self._forms[0]} or {other}. {fix[0].upper()}{fix[1:]}")
        return self._forms[0] if self._forms else None

    def _unpacked(self, form: str, row: int, cell: str) -> str:
        if (text := "" if is_missing(cell) else _unpack(form, cell)) is None:
            raise CellError(row, f"{cell[:40]!r} is no time in the form {form}, as the first row's is. Correct it")
        if text and form.startswith("MM") and not self._settings.year:
            fix = self._settings.fix("the first row's year with --year", "write the dates in full")
            raise CellError(row, f"{cell!r} reads as {form}, which has no year. {fix}")
        return text
