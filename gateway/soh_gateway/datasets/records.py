"""Cycling records: one battery's tables of time, voltage and current, put in order."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from soh_gateway.core.errors import InputError
from soh_gateway.core.samples import Samples, join, possible
from soh_gateway.sources.table import Rows, read_table
from soh_gateway.sources.telemetry import REQUIRED

_CLOCKS = ("timestamp", "time_s")
_SIGNALS = ("temperature_c", "temp_max_c", "temp_min_c", "soc_pct", "cell_max_v", "cell_min_v")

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


def read_records(files: Sequence[Path]) -> list[Record]:
    """One record if the tables share a clock. If each starts its `time_s` anew, one each, in order of name."""
    paths = sorted(files, key=_natural)
    clocks, tables = zip(*(_read(path, number) for number, path in enumerate(paths)), strict=True)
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


def _read(path: Path, number: int) -> tuple[str, Samples]:
    """The name of the table's clock, and its rows that have a current."""
    clock, blocks = "", []
    for rows in read_table(path, REQUIRED[1:], (*_CLOCKS, *_SIGNALS), quiet=True):
        clock = next((name for name in _CLOCKS if name in rows.cells), "")
        if not clock:
            raise InputError(f"{path}: there is no time. Name a column time_s (seconds) or timestamp (ISO 8601)")
        time_s = rows.times(clock) if clock == "timestamp" else rows.numbers(clock, required=True)
        blocks.append(_signals(rows, Samples(time_s, {"table": np.full(len(time_s), float(number))})))
    table = join(blocks)
    if len(backwards := np.flatnonzero(np.diff(table.time_s) < 0)):
        raise InputError(
            f"{path}: line {table['line'][backwards[0] + 1]:.0f}: {clock} goes back. It must run on through the "
            "whole table: export the test's time, not the step's, with the oldest row first"
        )
    for name in REQUIRED[1:]:
        if not len(table.known(name)):
            raise InputError(f"{path}: no row has a possible {name}. Export it again, in volts and amperes")
    return clock, table.take(np.isfinite(table["current_a"]))


def _signals(rows: Rows, block: Samples) -> Samples:
    """Values that no pack can show become missing, as in a replay."""
    columns = {"line": np.array(rows.lines, dtype=float)}
    for name in (*REQUIRED[1:], *_SIGNALS):
        if name in rows.cells:
            signal = "temp_max_c" if name == "temperature_c" else name
            columns[signal] = possible(signal, rows.numbers(name))
    return block.with_columns(**columns)
