"""CSV tables, read in blocks, with errors that name the line."""

import csv
import itertools
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np

from soh_gateway.core.errors import InputError, suggest
from soh_gateway.core.samples import Floats
from soh_gateway.core.times import parse_time
from soh_gateway.sources.text import read_lines

BLOCK_ROWS = 20_000
_MISSING = frozenset(("", "nan", "na", "n/a", "#n/a", "null", "none"))

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Rows:
    """Some rows of a table: the text of each wanted column that it has, and each row's line number."""

    path: Path
    lines: Sequence[int]
    cells: Mapping[str, Sequence[str]]

    def fail(self, row: int, text: str) -> NoReturn:
        """Raises an InputError about one row."""
        raise InputError(f"{self.path}: line {self.lines[row]}: {text}")

    def numbers(self, column: str, *, required: bool = False) -> Floats:
        """A column as numbers. An empty cell, or a column that is not there, is NaN unless `required`."""
        cells = self.cells.get(column, [""] * len(self.lines))
        try:
            values = np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            values = np.array([self._number(row, column, cell) for row, cell in enumerate(cells)])
        if required and not np.isfinite(values).all():
            self.fail(int(np.argmin(np.isfinite(values))), f"{column} has no value. Fill it in, or remove the row")
        return values

    def _number(self, row: int, column: str, cell: str) -> float:
        try:
            return math.nan if cell.strip().lower() in _MISSING else float(cell)
        except ValueError:
            self.fail(row, f"{column} is {cell[:40]!r}, not a number. Write it like 1234.5, without a unit")

    def times(self, column: str) -> Floats:
        """A column of ISO 8601 times as Unix seconds."""
        values = np.empty(len(self.lines))
        for row, cell in enumerate(self.cells[column]):
            try:
                values[row] = parse_time(cell)
            except ValueError as error:
                self.fail(row, f"{column} {error}")
        return values


def read_table(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), *, quiet: bool = False
) -> Iterator[Rows]:
    """The rows of a table whose first line names its columns. Unless `quiet`, it warns of what it ignores."""
    lines = read_lines(path, quiet=quiet)
    blank, header = next(((n, line) for n, line in enumerate(lines) if line.strip(",;\t \n")), (0, ""))
    delimiter = max(",;\t", key=header.count)
    reader = csv.reader(itertools.chain([header], lines), delimiter=delimiter, skipinitialspace=True)
    try:
        names = [name.strip().lower() for name in next(reader, [])]
        places = _places(f"{path}: line {blank + 1}", names, required, optional, quiet)
        width = max(places.values()) + 1
        rows = ((blank + reader.line_num, row) for row in reader if any(row) and "".join(row).strip())
        while block := list(itertools.islice(rows, BLOCK_ROWS)):
            for line, row in block:
                if len(row) < width or any(row[len(names) :]):
                    raise InputError(
                        f"{path}: line {line}: {len(row)} cells, but the header has {len(names)}. "
                        "Complete or remove the row; decimals need a point, not a comma"
                    )
            cells = {name: [row[place] for _, row in block] for name, place in places.items()}
            yield Rows(path, [line for line, _ in block], cells)
    except csv.Error as error:
        raise InputError(f"{path}: line {blank + reader.line_num}: {error}. Check the quotation marks") from None


def _places(
    place: str, names: Sequence[str], required: Sequence[str], optional: Sequence[str], quiet: bool
) -> dict[str, int]:
    wanted = [*required, *optional]
    if missing := [name for name in required if name not in names]:
        raise InputError(f"{place}: no column {missing[0]!r}. The first line must name {', '.join(required)}")
    for name in names:
        if name in wanted and names.count(name) > 1:
            raise InputError(f"{place}: the column {name!r} is there twice. Remove or rename one")
        if name and name not in wanted and not quiet:
            log.warning("%s: the column %r is ignored. %s", place, name, suggest(name, wanted))
    return {name: names.index(name) for name in wanted if name in names}
