"""The rows below a header, without those that are no data."""

import itertools
import logging
import operator
import re
from collections.abc import Iterator, Sequence

from soh_gateway.core.errors import InputError
from soh_gateway.sources.tabular.columns import Column, Layout
from soh_gateway.sources.tabular.grid import Dated, Grid, Line
from soh_gateway.sources.tabular.numbers import is_missing
from soh_gateway.sources.tabular.units import units_of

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

    def blocks(self, most_rows: int | None = None) -> Iterator[tuple[list[int], dict[str, list[str]]]]:
        """The line numbers, and the cells of each wanted column."""
        lines = self._grid.after(self._layout.last_line, self._quiet)
        size = most_rows or BLOCK_CELLS // max(9, len(self._layout.titles))
        block = list(itertools.islice(lines, size))
        while block:
            ahead = list(itertools.islice(lines, 1))
            if not self._is_plain(block):
                last = None if ahead else block[-1][0]
                block = [line for line in block if self._is_data(*line, is_last=line[0] == last)]
            if block:
                self._has_rows = True
                rows = [cells for _, cells in block]
                yield [number for number, _ in block], {n: _cells(rows, c) for n, c in self._layout.columns.items()}
            block = ahead + list(itertools.islice(lines, size - 1))
        if self._notes and not self._quiet:
            log.warning(
                "%s: skipped %d lines that are notes, totals or cut off; the first is line %d",
                self._grid.place, len(self._notes), self._notes[0],
            )  # fmt: skip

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


def _cells(rows: Sequence[Sequence[str]], column: Column) -> list[str]:
    cells = list(map(operator.itemgetter(column.place), rows))
    if column.clock_place is None:
        return cells
    pairs = zip(cells, map(operator.itemgetter(column.clock_place), rows), strict=True)
    return ["" if is_missing(day) or is_missing(clock) else _joined(day, clock) for day, clock in pairs]


def _joined(day: str, clock: str) -> str:
    text = f"{_MIDNIGHT.sub('', day.strip())} {clock.strip()}"
    return Dated(text) if isinstance(day, Dated) else text
