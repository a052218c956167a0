"""Tables as people save them, read in blocks, with errors that name the line."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NoReturn

import numpy as np

from soh_gateway.api.errors import InputError
from soh_gateway.api.samples import Floats
from soh_gateway.sources.tables.body import Body
from soh_gateway.sources.tables.clock import Clock
from soh_gateway.sources.tables.columns import SAMPLE_ROWS, Layout
from soh_gateway.sources.tables.header import find_headers
from soh_gateway.sources.tables.numbers import CellError, Cells, Numbers, Scan
from soh_gateway.sources.tables.settings import TableSettings
from soh_gateway.sources.tables.units import NATIVE, scale_of, units_of
from soh_gateway.sources.text import check_packing

NO_OPTIONS = TableSettings(adjustable=False)


class _Values:
    """Turns a table's cells into values. `sample` is its first rows; only a `series` may have times without dates."""

    def __init__(
        self,
        sample: Cells,
        scan: Scan,
        units: Mapping[str, str],
        settings: TableSettings = NO_OPTIONS,
        separator: str = "",
        *,
        series: bool = False,
    ) -> None:
        self._sample, self._scan, self._units, self._settings, self._series = sample, scan, units, settings, series
        self._numbers = Numbers(settings, sample, scan, point_is_usual=separator in ("", ","))
        self._clocks: dict[str, Clock] = {}

    def numbers(self, name: str, cells: Sequence[str]) -> Floats:
        scale = scale_of(name, self._units.get(name, "")) if units_of(name) else None
        return self._numbers.read(name, cells, scale or NATIVE)

    def clock(self, name: str) -> Clock:
        def cells() -> Iterator[str]:
            return (cell for block in self._scan() for cell in block[name])

        if name not in self._clocks:
            unit, sample = self._units.get(name, ""), self._sample.get(name, ())
            self._clocks[name] = Clock(name, unit, sample, cells, self._numbers, self._settings, series=self._series)
        return self._clocks[name]


@dataclass(frozen=True)
class Rows:
    """Some rows of a table: the text of each wanted column that it has, and each row's line number.

    `titles` are those columns' own. `labels` names the cells of other columns, which may tell batteries apart.
    """

    path: Path
    lines: Sequence[int]
    cells: Mapping[str, Sequence[str]]
    _place: str = field(default="", repr=False)
    _shared: _Values | None = field(default=None, repr=False, compare=False)
    titles: Mapping[str, str] = field(default_factory=dict, repr=False)
    labels: Sequence[str] = field(default=(), repr=False)

    @functools.cached_property
    def _values(self) -> _Values:
        return self._shared or _Values(self.cells, lambda: [self.cells], {})

    def fail(self, row: int, text: str) -> NoReturn:
        """Raises an InputError about one row."""
        raise InputError(f"{self._place or self.path}: line {self.lines[row]}: {text}")

    def numbers(self, column: str, *, required: bool = False) -> Floats:
        """A column in the unit of its name. An empty cell, or a column that is not there, is NaN unless `required`."""
        try:
            values = self._values.numbers(column, self.cells.get(column) or [""] * len(self.lines))
        except CellError as error:
            self.fail(error.row, f"{column} {error.text}")
        return self._complete(column, values) if required else values

    def times(self, column: str, *, required: bool = True) -> Floats:
        """A column of dates and times as Unix seconds. An empty cell is NaN unless `required`."""
        try:
            values = self._values.clock(column).read(self.cells[column])
        except CellError as error:
            self.fail(error.row, f"{column} {error.text}")
        return self._complete(column, values) if required else values

    def _complete(self, column: str, values: Floats) -> Floats:
        if not np.isfinite(values).all():
            self.fail(int(np.argmin(np.isfinite(values))), f"{column} has no value. Fill it in, or remove the row")
        return values


class OpenTable:
    """A file whose header is found, and whose columns are told apart."""

    def __init__(self, path: Path, required: Sequence[str], optional: Sequence[str], settings: TableSettings) -> None:
        self._path, self._required = path, required
        check_packing(path)
        headers = find_headers(path, required, optional, settings)
        self._parts = [(header.grid, Layout(header, required, optional, settings)) for header in headers]
        grid, self.layout = self._parts[0]
        _, sample = next(Body(grid, self.layout, required, quiet=True).blocks(SAMPLE_ROWS), ([], {}))
        units = {name: column.unit for name, column in self.layout.columns.items()}
        settings = replace(settings, timezone=settings.timezone or self.layout.zone())
        self._values = _Values(sample, self._scan, units, settings, grid.separator, series="time_s" in optional)

    def _scan(self) -> Iterator[Cells]:
        return (rows.cells for rows in self.rows(quiet=True))

    def clock(self, column: str) -> Clock:
        """What reads a column of times."""
        return self._values.clock(column)

    def rows(self, *, quiet: bool = False, most: int | None = None) -> Iterator[Rows]:
        """All rows, in blocks. Unless `quiet`, it warns of the lines that it skips."""
        for grid, layout in self._parts:
            titles = {name: layout.titles[place] for name, place in layout.places.items()}
            for lines, cells in Body(grid, layout, self._required, quiet=quiet).blocks(most):
                yield Rows(self._path, lines, cells, grid.place, self._values, titles, list(layout.labels))


def read_table(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), *, quiet: bool = False
) -> Iterator[Rows]:
    """The rows of a CSV file or a workbook, in the file's order. Unless `quiet`, it warns of what it ignores."""
    table = OpenTable(path, required, optional, NO_OPTIONS)
    if not quiet:
        table.layout.report()
    yield from table.rows(quiet=quiet)
