"""Recorded files of one battery, CAN logs or telemetry tables, as one stream of samples."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from soh_gateway.api.errors import InputError
from soh_gateway.api.interfaces import Protocol
from soh_gateway.api.samples import Samples
from soh_gateway.api.times import iso
from soh_gateway.can.sampler import Sampler
from soh_gateway.sources.logs.canlog import CanLog, LogSampler, open_log
from soh_gateway.sources.logs.lines import JITTER_S
from soh_gateway.sources.protocol_choice import Flipped
from soh_gateway.sources.tables.header import NoTableError
from soh_gateway.sources.tables.settings import TableSettings
from soh_gateway.sources.tables.telemetry import REQUIRED, TelemetryTable
from soh_gateway.sources.tables.workbook import is_workbook

HOLE_S = 60

log = logging.getLogger(__name__)


class Recording:
    """Files in time order. `start_s` dates the first row of files whose clock is relative.

    Without a `protocol`, the first log's is recognised among the `known`. `flip_current` applies to
    that and to tables; a `protocol` that is given has its sign already.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        protocol: Protocol | None,
        known: Iterable[Protocol],
        bus: str | None,
        start_s: float | None,
        tables: TableSettings | None = None,
        *,
        flip_current: bool = False,
    ) -> None:
        self.protocol = protocol
        self._log_sampler: LogSampler | None = None
        opened: list[CanLog | TelemetryTable] = []
        for path in paths:
            if found := not is_workbook(path) and open_log(path, self.protocol, known, bus):
                self.protocol = found.protocol
            opened.append(found or _as_table(path, tables or TableSettings(), flip_current))
        if flip_current and self.protocol and not protocol:
            self.protocol = Flipped(self.protocol)
        self.logs = [file for file in opened if isinstance(file, CanLog)]
        undated = [file for file in opened if not file.has_dates]
        if undated and len(undated) < len(opened):
            raise InputError(f"{undated[0].path} has no dates, but other files have. Replay it alone, with --start")
        if start_s is not None and not undated:
            raise InputError(f"{paths[0]} has its own dates. Leave out --start")
        if undated and start_s is None and all(file.has_clock for file in self.logs):
            log.warning("%s has no dates, so it begins at 1970-01-01. Give its date with --start", undated[0].path)
        self._shift_s = (start_s or 0.0) - min(file.first_s for file in undated) if undated else 0.0
        self._files = sorted(opened, key=lambda file: file.first_s)

    def identity(self) -> Mapping[str, str]:
        """What the pack said of itself in the block that `samples` gave last, without `every_reading`."""
        return self._log_sampler.identity if self._log_sampler else {}

    def samples(self, *, every_reading: bool = False) -> Iterator[Samples]:
        """The rows of all files. `every_reading` gives a log as it is, even if its clock goes back."""
        self._log_sampler = log_sampler = LogSampler(self.protocol) if self.protocol and not every_reading else None
        sampler = Sampler(self.protocol, every_reading=True) if self.protocol and every_reading else None
        covered = _Coverage()
        for file in self._files:
            if isinstance(file, TelemetryTable):
                yield from covered.add(file.path, file.samples(self._shift_s), dated=file.has_dates)
            elif log_sampler:
                blocks = log_sampler.read(file.frames(self._shift_s, in_order=True))
                yield from covered.add(file.path, blocks, dated=file.has_dates)
            elif sampler:
                blocks = map(sampler.feed, file.frames(self._shift_s, in_order=False))
                yield from covered.add(file.path, blocks, dated=file.has_dates)


class _Coverage:
    """A file may repeat rows of those before it. Any other row that is not later would be lost, so it is an error."""

    def __init__(self) -> None:
        self._latest_s = -math.inf
        self._holes: list[tuple[float, float]] = []

    def add(self, path: Path, blocks: Iterable[Samples], *, dated: bool) -> Iterator[Samples]:
        before_s = self._latest_s
        for block in blocks:
            early_s = block.time_s[block.time_s < before_s - JITTER_S]
            if len(early_s) and not dated:
                raise InputError(f"{path}: its clock overlaps another log's. Replay each alone, with its own --start")
            for start_s, stop_s in self._holes if len(early_s) else ():
                if ((early_s > start_s + HOLE_S) & (early_s < stop_s - HOLE_S)).any():
                    raise InputError(
                        f"{path} has rows from after {iso(start_s)}, where an earlier file has a gap. "
                        "Join the files into one, sorted by time"
                    )
            times = np.concatenate(([self._latest_s], block.time_s))
            if (times[1:] < times[:-1]).any():
                times = np.maximum.accumulate(times)
            self._holes += [
                (times[at], times[at + 1]) for at in np.flatnonzero(np.diff(times) > 2 * HOLE_S) if times[at] >= 0
            ]
            self._latest_s = times[-1]
            yield block


def _as_table(path: Path, settings: TableSettings, flip_current: bool) -> TelemetryTable:
    try:
        return TelemetryTable(path, settings, flip_current=flip_current)
    except NoTableError:
        raise InputError(
            f"{path}: neither a telemetry table, with a line that names {', '.join(REQUIRED)}, nor a CAN log in a "
            "known format. Name a table's columns with --column, like --column current_a=TITLE, or convert a log "
            "to candump's format"
        ) from None
