"""Cycling records: one battery's tables of time, voltage and current, put in order."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from soh_gateway.api.errors import InputError
from soh_gateway.api.samples import Samples, join
from soh_gateway.sources.tables.settings import TableSettings
from soh_gateway.sources.tables.telemetry import REQUIRED, TelemetryTable

_CLOCKS = ("timestamp", "time_s")
_SIGNALS = ("line", *REQUIRED[1:], "temp_max_c", "temp_min_c", "soc_pct", "cell_max_v", "cell_min_v")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Record:
    """Rows on one clock. Their columns `table` (an index into `paths`) and `line` say where each stood."""

    samples: Samples
    paths: Sequence[Path]

    def place(self, time_s: float) -> str:
        """The line and the file of the row at a time."""
        row = np.searchsorted(self.samples.time_s, time_s)
        return f"line {self.samples['line'][row]:.0f} of {self.paths[int(self.samples['table'][row])].name}"


def read_records(files: Sequence[Path], settings: TableSettings, *, flip_current: bool) -> list[Record]:
    """One record if the tables share a clock. If each starts its `time_s` anew, one each, in order of name."""
    paths = sorted(files, key=_natural)
    clocks, tables = zip(
        *(
            _read(TelemetryTable(path, settings, flip_current=flip_current), number)
            for number, path in enumerate(paths)
        ),
        strict=True,
    )
    if len(set(clocks)) > 1:
        dated, undated = (paths[clocks.index(clock)] for clock in _CLOCKS)
        raise InputError(f"{dated} has a timestamp and {undated} has time_s. Give a battery's tables the same clock")
    whole, *later = sorted(tables, key=lambda table: table.time_s[0])
    for table in later:
        if _repeats(table, whole):
            whole = join([whole, table.take(table.time_s > whole.time_s[-1])])
        elif clocks[0] == "timestamp":
            raise InputError(
                f"{paths[int(table['table'][0])]}: its times overlap another table's, with other values. "
                "If they are of different batteries, name each as a record of its own"
            )
        else:
            return [Record(table, paths) for table in _without_copies(tables, paths)]
    return [Record(whole, paths)]


def _natural(path: Path) -> list[str]:
    """Puts part2 before part10."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name.lower())]


def _repeats(table: Samples, earlier: Samples) -> bool:
    """Whether the rows of `table` up to the end of `earlier`, if there are any, are in it too."""
    shared = table.take(table.time_s < earlier.time_s[-1])
    start = int(np.searchsorted(earlier.time_s, table.time_s[0]))
    same = earlier.take(slice(start, start + len(shared)))
    return np.array_equal(shared.time_s, same.time_s) and all(
        np.array_equal(shared[name], same[name], equal_nan=True) for name in REQUIRED[1:]
    )


def _without_copies(tables: Sequence[Samples], paths: Sequence[Path]) -> list[Samples]:
    kept: dict[bytes, Samples] = {}
    for path, table in zip(paths, tables, strict=True):
        if kept.setdefault(table["voltage_v"].tobytes(), table) is not table:
            log.warning("%s is a copy of another table, and is left out", path)
    return list(kept.values())


def _read(file: TelemetryTable, number: int) -> tuple[str, Samples]:
    """The name of the table's clock, and its rows that have a current."""
    rows = join(file.samples(with_lines=True))
    columns = {name: values for name, values in rows.columns.items() if name in _SIGNALS}
    table = Samples(rows.time_s, columns | {"table": np.full(len(rows), float(number))})
    if not len(table := table.take(np.isfinite(table["current_a"]))):
        raise InputError(f"{file.path}: no row has both a time and a current. Export it again")
    if not len(table.known("voltage_v")):
        raise InputError(f"{file.path}: no row has a possible voltage_v. Export it again, in volts")
    return "timestamp" if file.has_dates else "time_s", table
