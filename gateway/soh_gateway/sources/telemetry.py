"""Telemetry tables: reading them as samples, and writing samples as one."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from soh_gateway.core.errors import InputError
from soh_gateway.core.samples import POSSIBLE, Samples, possible
from soh_gateway.sources.table import read_table

REQUIRED = ("timestamp", "voltage_v", "current_a")

log = logging.getLogger(__name__)


def first_time(path: Path) -> float:
    """The time of a table's first row."""
    for rows in read_table(path, REQUIRED, quiet=True):
        return float(rows.times("timestamp")[0])
    raise InputError(f"{path}: the table has a header but no rows. Export it again")


def read_telemetry(path: Path) -> Iterator[Samples]:
    """The rows of a table. Values that no pack can show, such as sentinels, become missing."""
    last_s = -math.inf
    impossible: Counter[str] = Counter()
    for rows in read_table(path, REQUIRED, [name for name in POSSIBLE if name not in REQUIRED]):
        time_s = rows.times("timestamp")
        if len(backwards := np.flatnonzero(np.diff(time_s, prepend=last_s) < 0)):
            rows.fail(int(backwards[0]), "the timestamp is earlier than the one before. Sort the rows, oldest first")
        last_s = time_s[-1]
        columns = {}
        for name in POSSIBLE.keys() & rows.cells.keys():
            given = rows.numbers(name)
            columns[name] = possible(name, given)
            impossible[name] += int(np.isnan(columns[name]).sum() - np.isnan(given).sum())
        yield Samples(time_s, columns)
    for name, count in sorted((+impossible).items()):
        log.warning("%s: %d values of %s lie outside %g to %g and count as missing", path, count, name, *POSSIBLE[name])


def telemetry_lines(samples: Samples, columns: Sequence[str], *, with_time: bool) -> Iterator[str]:
    """The samples as CSV lines, after a `timestamp` column."""
    moments = np.round(samples.time_s * 1e6).astype("datetime64[us]")
    stamps = np.datetime_as_string(moments, timezone="UTC").tolist() if with_time else [""] * len(samples)
    cells = (["" if math.isnan(v) else f"{v:.10g}" for v in samples[name].tolist()] for name in columns)
    return (",".join(row) + "\n" for row in zip(stamps, *cells, strict=True))
