"""A text log format as data, and the one reader of all such formats."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass

from soh_gateway.sources.formats.entries import Entries, Skipped, marked_id
from soh_gateway.sources.formats.fields import MIDNIGHT, Wrap, hex_id

JITTER_S = 5.0  # loggers interleave their buses with small backward steps
LONGEST_FRAME_LINE = 1_000  # no pattern sees a longer line, which bounds the time that any can take


def pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE | re.ASCII)


@dataclass(frozen=True)
class LogFormat:
    """One of `layouts` matches a line with a classic data frame.

    A layout has the groups time, id and data, and may have bus, length and extended (not empty for a 29-bit
    identifier). Without `length`, all of the data counts. `other` matches the lines that rightly have no such frame
    and are a sign of this format; `comment` those that any file might have. `header` gives the format of what
    follows one of the `other` lines.
    """

    name: str
    layouts: tuple[re.Pattern[str], ...]
    other: re.Pattern[str]
    _: KW_ONLY
    comment: re.Pattern[str] | None = None
    header: Callable[["LogFormat", str], "LogFormat"] | None = None
    read_time: Callable[[str], float] = float
    read_id: Callable[[str], int] = hex_id
    read_data: Callable[[str], bytes] = bytes.fromhex
    padded: bool = False  # there may be more data than `length` says
    even_bytes: bool = True  # every byte has as many digits, so one that is cut short shows
    tick_s: float = 1.0
    wrap: Wrap | None = None
    deltas: bool = False  # a stamp counts from the line before, also in the time group of `other`
    start_s: float = 0.0  # when the log began, by its header
    start_is_final: bool = False

    def entries(self, lines: Iterable[str], skipped: Skipped) -> Entries:
        """The frames in the lines of a log."""
        form, clock = self, _Clock(self)
        for number, text in enumerate(lines, 1):
            text = text.lstrip("\ufeff\0")  # joined files and power cuts leave these before a line
            try:
                if len(text) > LONGEST_FRAME_LINE:
                    raise ValueError(number)
                for layout in form.layouts:
                    if line := layout.match(text):
                        cells = line.groupdict()
                        time_s = clock.read(form, cells["time"])
                        can_id = marked_id(form.read_id(cells["id"]), cells.get("extended"))
                        yield number, cells.get("bus") or "", time_s, can_id, form._payload(line, cells)
                        break
                else:
                    if line := form.other.match(text):
                        if form.deltas:
                            clock.read(form, line.groupdict().get("time"))
                        before, form = form, form.header(form, text) if form.header else form
                        clock = clock if form is before else _Clock(form)
                    elif text.strip() and not (form.comment and form.comment.match(text)):
                        raise ValueError(number)
            except ValueError:
                skipped.add(number)

    def _payload(self, line: re.Match[str], cells: dict[str, str]) -> bytes:
        data = self.read_data(cells["data"])
        length = min(int(cells["length"], 16), 8) if "length" in cells else len(data)
        if length > 8 or len(data) < length or (len(data) > length and not self.padded):
            raise ValueError(data)
        if not line.string.endswith("\n"):  # the file ends here, perhaps within the frame
            has_every_byte = "length" in cells or length == 8
            is_last_whole = self.even_bytes or line.end("data") < len(line.string)
            if not (has_every_byte and (is_last_whole or (self.padded and cells["data"][-2:].isalnum()))):
                raise ValueError(data)
        return data[:length]


class _Clock:
    """Turns a log's stamps into seconds that go on rising."""

    def __init__(self, form: LogFormat) -> None:
        self._last_s = form.start_s % MIDNIGHT.period_s if form.wrap == MIDNIGHT and form.start_s else math.nan
        self._origin_s = form.start_s - (0 if math.isnan(self._last_s) else self._last_s)

    def read(self, form: LogFormat, stamp: str | None) -> float:
        if stamp is None:
            return math.nan
        time_s = form.read_time(stamp) * form.tick_s
        if form.deltas:
            self._origin_s += time_s
            return self._origin_s
        if wrap := form.wrap:
            if 0 <= time_s < self._last_s < wrap.period_s and time_s + wrap.period_s - self._last_s < wrap.gap_s:
                self._origin_s += wrap.period_s
            elif 0 <= self._last_s < time_s < wrap.period_s and time_s - self._last_s > wrap.period_s - JITTER_S:
                self._origin_s -= wrap.period_s  # a late frame from before the wrap
            self._last_s = time_s
        return self._origin_s + time_s
