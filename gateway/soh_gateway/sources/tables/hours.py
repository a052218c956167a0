"""A column of times as runs of cells that differ only in their minutes and seconds. One of each run tells the rest."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from soh_gateway.sources.logs.bytewise import WORD, Places, decimal, gather, last_bytes
from soh_gateway.sources.logs.textblocks import MARGIN
from soh_gateway.sources.tables.dates import split
from soh_gateway.sources.tables.spans import Spans

_CLOCK = re.compile(rb"(?<![\d:+-])\d\d?:(?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,](?P<part>\d{1,9}))?)?(?![\d:.,])")


@dataclass(frozen=True)
class Hours:
    """Runs begin in the `rows`, with the `cells`. Each row's seconds are `ticks` over `per_second`."""

    rows: Places
    cells: list[str]
    minutes: NDArray[np.int64]
    ticks: NDArray[np.int64]
    per_second: int

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """A value for each run, as one for each row."""
        return values.repeat(np.diff(self.rows, append=len(self.minutes)))


def hours_of(cells: Spans) -> Hours | None:
    """None unless minutes and seconds stand at the same distance from the end of all cells, and runs are long."""
    sizes = cells.stops - cells.starts
    width = int(sizes.max() + -sizes.max() % 8)
    if not 0 < width <= MARGIN or not (clock := _CLOCK.search(cells[0].encode().rjust(width)[-width:])):
        return None
    rows = gather(cells.text, cells.stops - width, width)
    is_new = np.zeros(len(rows), bool)
    is_new[0] = True
    fixed = np.full(width, 0xFF, np.uint8)
    for name in filter(clock.group, ("m", "s", "part")):
        start, stop = clock.span(name)
        fixed[start:stop] = 0
        for place in range(start, stop):
            if (rows[:, place] - ord("0")).max() > (5 if place == start and name != "part" else 9):
                return None
    for place, (words, mask) in enumerate(zip(rows.view(WORD).T, fixed.view(WORD), strict=True)):
        words = words & mask
        if sizes.min() < width - 8 * place:
            words &= last_bytes(sizes - (width - 8 * place - 8))
        is_new[1:] |= words[1:] != words[:-1]
    is_new[1:] |= sizes[1:] != sizes[:-1]
    if len(starts := is_new.nonzero()[0]) > len(rows) // 2:
        return None

    def pair(name: str) -> NDArray[np.int64]:
        place = clock.start(name)
        return np.array((rows[:, place] & 15) * 10 + (rows[:, place + 1] & 15), np.int64)

    per_second = 10 ** len(clock["part"] or "")
    ticks = pair("s") * per_second if clock["s"] else np.zeros(len(rows), np.int64)
    if clock["part"]:
        ticks += decimal(rows, *clock.span("part")).view(np.int64)
    hours = Hours(starts, [cells[row] for row in starts.tolist()], pair("m"), ticks, per_second)
    seconds = 60 * hours.minutes[starts] + ticks[starts] / per_second
    for cell, within_s in zip(hours.cells, seconds.tolist(), strict=True):
        own, spelling = _CLOCK.search(cell.encode().rjust(width)), split(cell)
        if not own or own.regs[1:] != clock.regs[1:] or not spelling or spelling.seconds >= 86_400:
            return None
        if abs(spelling.seconds % 3600 - within_s) > 1e-6:
            return None
    return hours
