"""The rows below a header, without those that are no data."""

import functools
import logging
import operator
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from soh_gateway.api.errors import InputError
from soh_gateway.sources.logs.textblocks import TextBlock
from soh_gateway.sources.tables.columns import Column, Layout
from soh_gateway.sources.tables.cursor import Line
from soh_gateway.sources.tables.grid import Dated, Grid
from soh_gateway.sources.tables.numbers import is_missing
from soh_gateway.sources.tables.spans import Spans, split
from soh_gateway.sources.tables.units import units_of

BLOCK_CELLS = 40_000
_TOTAL = re.compile(
    r"(?:grand |sub)?totals?|sum|summe|gesamt|average|avg|mean|mittelwert|min(?:imum)?|max(?:imum)?|count"
    r"|合计|总计|平均值?",
    re.IGNORECASE,
)
_MIDNIGHT = re.compile(r"[T ]0?0:00(?::00(?:\.0+)?)?$|(?<=^\d{8})\.0$| 12:00(?::00)? AM$")

log = logging.getLogger(__name__)


class Body:
    """One pass over a grid's rows."""

    def __init__(self, grid: Grid, layout: Layout, required: Sequence[str], *, quiet: bool) -> None:
        self._grid, self._layout, self._quiet = grid, layout, quiet
        columns = layout.columns
        self._required = [columns[name].place for name in required if name in columns]
        self._measured = {column.place for name, column in columns.items() if units_of(name)}
        self._needed = 1 + max(max(column.place, column.clock_place or 0) for column in columns.values())
        self._lengths = {len(layout.titles)}  # and the first row's, which may end in one more separator
        self._notes: list[int] = []
        self._has_rows = False

    def blocks(self, most_rows: int | None = None) -> Iterator[tuple[Sequence[int], dict[str, Sequence[str]]]]:
        """The line numbers, and the cells of each wanted column."""
        cursor = self._grid.after(self._layout.last_line, self._quiet)
        size, is_end = most_rows or BLOCK_CELLS // max(9, len(self._layout.titles)), False
        while not is_end:
            if not most_rows and (text := cursor.text()) and (spans := self._spans(text)):
                cursor.skip()
                self._has_rows = True
                numbers = range(text.first_number, text.first_number + len(text))
                yield numbers, self._wanted(spans.__getitem__)
                continue
            block, is_end = cursor.take(size)
            if block and not self._is_plain(block):
                last = block[-1][0] if is_end else None
                block = [line for line in block if self._is_data(*line, is_last=line[0] == last)]
            if block:
                self._has_rows = True
                at = functools.partial(_column, [cells for _, cells in block])
                yield [number for number, _ in block], self._wanted(at)
        if self._notes and not self._quiet:
            log.warning(
                "%s: skipped %d lines that are notes, totals or cut off; the first is line %d",
                self._grid.place, len(self._notes), self._notes[0],
            )  # fmt: skip

    def _wanted(self, at: Callable[[int], Sequence[str]]) -> dict[str, Sequence[str]]:
        labels = {name: at(place) for name, place in self._layout.labels.items()}
        return {name: _cells(at, column) for name, column in self._layout.columns.items()} | labels

    def _spans(self, text: TextBlock) -> list[Spans] | None:
        """The columns, if it takes no second look to see that all these lines are whole rows of data."""
        width, timed = len(self._layout.titles), self._required[0]
        if not (found := split(text, self._grid.separator)) or len(found[0]) not in self._lengths:
            return None
        starts, stops = found
        if (stops[width:] > starts[width:]).any():
            return None
        columns = [Spans(text, *ends) for ends in zip(starts, stops, strict=True)]
        headings = [row[timed] for row in (self._layout.titles, self._layout.unit_row) if timed < len(row)]
        if any(re.match(r"-?\d", heading) for heading in headings) or not _are_numeric(columns[timed]):
            return None
        if timed == 0 or _are_numeric(columns[0]):
            return columns
        has_notes = (columns[0].characters(0) == ord("#")).any()
        return columns if not has_notes and _are_numeric(columns[min(self._measured, default=0)], "") else None

    def _is_plain(self, block: Sequence[Line]) -> bool:
        """Whether all rows are whole, and begin with a digit where a total or a header would not."""
        rows = [cells for _, cells in block]
        if set(map(len, rows)) != {len(self._layout.titles)}:
            return False
        for place in {self._required[0], min(self._measured, default=self._required[0])}:
            cells = list(map(operator.itemgetter(place), rows))
            if min(cells) < "." or max(cells) >= ":":
                return False
        return True

    def _is_data(self, number: int, cells: list[str], *, is_last: bool) -> bool:
        filled = [place for place, cell in enumerate(cells) if cell.strip(" \t\0\x1a\xa0")]
        is_rule = not "".join(cells).strip(" -\u2013\u2014=")  # or a row of units that has none
        if not filled or is_rule or cells == self._layout.unit_row or self._is_header(cells):
            return False
        first = cells[filled[0]].strip()
        is_incomplete = any(place not in filled for place in self._required)
        is_total = _TOTAL.fullmatch(first.rstrip(":")) and (is_incomplete or filled[0] in self._measured)
        is_note = (len(filled) == 1 < len(self._required) and first[0] not in "+-0123456789") or (
            filled[0] == 0 and first.startswith("#") and not is_missing(first) and not first[1:].isdecimal()
        )
        is_cut = is_last and self._has_rows and len(cells) < self._needed
        if is_total or is_note or is_cut:
            self._notes.append(number)
            return False
        width = len(self._layout.titles)
        is_aligned = self._grid.separator != " "  # where spaces separate, a cell too few or too many shifts the rest
        if is_aligned and not self._has_rows and filled[-1] < width < len(cells):
            self._lengths.add(len(cells))
        self._has_rows = True
        is_short = len(cells) < (self._needed if is_aligned else width)
        if is_short or filled[-1] >= width or (len(cells) > width and len(cells) not in self._lengths):
            raise InputError(
                f"{self._grid.place}: line {number}: {len(cells)} cells, but the header has {width}. "
                "Complete or remove the row; a cell that holds the separator, like 12,5, needs quotation marks"
            )
        return True

    def _is_header(self, cells: Sequence[str]) -> bool:
        """Files that were joined repeat it."""
        titles = self._layout.titles
        return len(cells) >= self._needed and all(
            cells[column.place].strip("\ufeff ") == titles[column.place] for column in self._layout.columns.values()
        )


def _are_numeric(cells: Spans, sign: str = "-") -> bool:
    """Whether all begin with a digit, perhaps after the `sign`."""
    first = cells.characters(0)
    if sign and (is_signed := first == ord(sign)).any():
        first = np.where(is_signed, cells.characters(1), first)
    return bool(first.min() >= ord("0") and first.max() <= ord("9"))


def _column(rows: Sequence[Sequence[str]], place: int) -> list[str]:
    return [cells[place] if place < len(cells) else "" for cells in rows]


def _cells(at: Callable[[int], Sequence[str]], column: Column) -> Sequence[str]:
    if column.clock_place is None:
        return at(column.place)
    pairs = zip(at(column.place), at(column.clock_place), strict=True)
    return ["" if is_missing(day) or is_missing(clock) else _joined(day, clock) for day, clock in pairs]


def _joined(day: str, clock: str) -> str:
    text = f"{_MIDNIGHT.sub('', day.strip())} {clock.strip()}"
    return Dated(text) if isinstance(day, Dated) else text
