"""Finds the sheet, the separator and the line that hold a table's header."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from soh_gateway.api.errors import InputError
from soh_gateway.sources.tables.grid import MOST_COLUMNS, Grid, text_grids
from soh_gateway.sources.tables.names import TIMES, UNKNOWN_UNIT, match
from soh_gateway.sources.tables.settings import TableSettings
from soh_gateway.sources.tables.units import plain, squash
from soh_gateway.sources.tables.workbook import FULL_SHEET_ROWS, is_workbook, sheet_grids

_VALUE = re.compile(r"\s*[-+]?\d[\d\s.,:/TZ+-]*")
_SUMMARY = re.compile(r"statis|(?:step|cycle)$", re.IGNORECASE)  # cyclers' sheets with a row for each step or cycle


class NoTableError(InputError):
    """Nothing in the file looks like the table that is wanted."""


@dataclass(frozen=True)
class Header:
    """The line of a grid that comes nearest to a header. `at` is its index in the grid's head."""

    grid: Grid
    at: int
    missing: Sequence[str]

    @property
    def titles(self) -> list[str]:
        """The text of its cells."""
        return [" ".join(title.split()) for title in self.grid.head[self.at][1]]

    @property
    def place(self) -> str:
        """The beginning of a message about it."""
        return f"{self.grid.place}: line {self.grid.head[self.at][0]}"


def chosen_places(titles: Sequence[str], chosen: str) -> list[list[int]]:
    """Where the title stands that the user gave; or both, if it is like "Date+Time"."""

    def places(wanted: str) -> list[int]:
        exact = [place for place, title in enumerate(titles) if plain(title) == plain(wanted)]
        return exact or [place for place, title in enumerate(titles) if squash(title) == squash(wanted) != ""]

    return [places(part) for part in ([chosen] if places(chosen) else chosen.split("+", 1))]


def find_headers(path: Path, required: Sequence[str], optional: Sequence[str], settings: TableSettings) -> list[Header]:
    """The table's header, and those of the sheets in which it goes on."""
    tried: list[Header] = []
    if is_workbook(path):
        sheets = []
        for name, height, grid in sheet_grids(path, settings.sheet):
            if header := _best_line(grid, required, optional, settings):
                tried.append(header)
                sheets += [] if header.missing else [(name, height, header)]
        if sheets:
            return _one_table(path, sheets, required, settings)
    else:
        for grids in text_grids(path):
            tried += (headers := [h for grid in grids if (h := _best_line(grid, required, optional, settings))])
            if complete := [header for header in headers if not header.missing]:  # the right encoding names the most
                return [max(complete, key=lambda header: _named(header.titles, [*required, *optional], settings))]
    if not tried:
        raise InputError(f"{path}: the file is empty. Record or export it again")
    nearest = min(tried, key=lambda header: (len(header.missing), header.grid.separator == " ", -len(header.titles)))
    name, titles = nearest.missing[0], ", ".join(repr(title[:40]) for title in nearest.titles[:40] if title)
    fix = settings.fix(f"--column {name}=TITLE", f"name a column {name}")
    if chosen := settings.columns.get(name):
        raise InputError(f"{nearest.place}: no column {chosen!r}, which is given for {name}. It has: {titles}")
    if len(nearest.missing) == len(required):
        raise NoTableError(f"{path}: no line names the columns {', '.join(required)}. {fix}")
    raise InputError(f"{nearest.place}: no column {name!r} among {titles}. {fix}")


def _one_table(
    path: Path, sheets: Sequence[tuple[str, int, Header]], required: Sequence[str], settings: TableSettings
) -> list[Header]:
    sheets = [sheet for sheet in sheets if not _SUMMARY.match(sheet[0])] or sheets
    headers = [header for _, _, header in sheets]
    if all(height >= FULL_SHEET_ROWS for _, height, _ in sheets[:-1]) and len({tuple(h.titles) for h in headers}) == 1:
        return headers
    fix = "Save the right one as a file of its own"
    if settings.adjustable and "current_a" in required:
        fix = "Choose one with --sheet"
    raise InputError(f"{path}: the sheets {', '.join(repr(name) for name, _, _ in sheets)} each hold a table. {fix}")


def _has(titles: Sequence[str], name: str, settings: TableSettings) -> bool:
    if name in settings.columns:
        return all(chosen_places(titles, settings.columns[name]))
    return any(match(name, title) for title in titles)


def _named(titles: Sequence[str], names: Sequence[str], settings: TableSettings) -> int:
    return sum(
        _has(titles, name, settings)
        if name in settings.columns
        else any(found.rank < UNKNOWN_UNIT for title in titles if (found := match(name, title)))
        for name in names
    )


def _best_line(grid: Grid, required: Sequence[str], optional: Sequence[str], settings: TableSettings) -> Header | None:
    best = None
    for at, (number, cells) in enumerate(grid.head):
        if len(cells) > MOST_COLUMNS and grid.separator != " ":
            raise InputError(f"{grid.place}: line {number} has over {MOST_COLUMNS} columns. Export fewer")
        # A name with a value beside it is a detail of the export, like "Capacity, 100".
        titles = [
            " ".join(cell.split())
            for cell, beside in zip(cells, [*cells[1:], ""], strict=True)
            if cell and not _VALUE.fullmatch(cell) and not (len(cells) < 9 and _VALUE.fullmatch(beside))
        ]
        missing = [name for name in required if not _has(titles, name, settings)]
        if "time_s" in optional and _has(titles, "time_s", settings):
            missing = [name for name in missing if name not in TIMES or name in settings.columns]
        if best is None or len(missing) < len(best.missing):
            best = Header(grid, at, missing)
        if not missing:
            break
    return best
