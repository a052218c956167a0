"""One CAN log file, as blocks of the frames that a protocol wants."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

import numpy as np

from soh_gateway.core.errors import InputError
from soh_gateway.core.frames import Frame, Frames
from soh_gateway.core.interfaces import Protocol
from soh_gateway.core.sampler import Sampler
from soh_gateway.sources.formats.entries import Entries, Entry
from soh_gateway.sources.formats.lines import JITTER_S
from soh_gateway.sources.logfile import LogFile, open_file

__all__ = ["JITTER_S", "CanLog", "open_log", "probe"]

BLOCK_FRAMES = 20_000
BUS_FRAMES = 2_000
PROBE_FRAMES = 50_000

log = logging.getLogger(__name__)


class CanLog:
    """A log, probed for the bus that the battery is on. `clock_fault` says why it has no clock, if so."""

    def __init__(self, file: LogFile, protocol: Protocol, bus: str | None = None) -> None:
        self._file = file
        self.path = file.path
        self.protocol = protocol
        self.first_s = file.first_s
        self.has_dates = file.has_dates
        self.clock_fault = file.clock_fault
        self.has_clock = file.clock_fault is None
        self._bus = self._find_bus(bus)

    def _find_bus(self, chosen: str | None) -> str:
        """The bus with a voltage and a current. Others may use the same ids for other things."""
        samplers: dict[str, Sampler] = defaultdict(lambda: Sampler(self.protocol))
        wanted = (entry for entry in _on_bus(self._file, chosen) if entry[3] in self.protocol.can_ids)
        while buses := _by_bus(itertools.islice(wanted, BUS_FRAMES)):
            alive = []
            for bus, frames in buses.items():
                rows = samplers[bus].feed(frames)
                if np.isfinite(rows["voltage_v"] + rows["current_a"]).any():
                    alive.append(bus)
            if len(alive) > 1:
                log.warning(
                    "%s: the buses %s each show a battery; reading %s. Choose with --bus",
                    self.path, ", ".join(alive), alive[0],
                )  # fmt: skip
            if alive:
                return alive[0]
        where = "" if chosen is None else f" on the bus {chosen!r}"
        raise InputError(
            f"{self.path}: no frame{where} gives a voltage and a current in the {self.protocol.name} protocol. "
            "Check the protocol, and that the log is from the battery's bus"
        )

    def frames(self, shift_s: float, *, in_order: bool) -> Iterator[Frames]:
        """The frames, `shift_s` later. With `in_order`, a clock that goes back is an error."""
        block: list[Frame] = []
        latest_s, can_ids = -np.inf, self.protocol.can_ids
        for number, bus, time_s, can_id, payload in self._file.entries(quiet=False):
            if can_id not in can_ids or bus != self._bus:
                continue
            if in_order and time_s < latest_s - JITTER_S:
                raise InputError(
                    f"{self.path}: {self._file.unit} {number}: the clock goes back by {latest_s - time_s:.0f} s. "
                    "Split the log there, and replay the parts one by one"
                )
            latest_s = max(latest_s, time_s)
            block.append((time_s + shift_s, can_id, payload))
            if len(block) == BLOCK_FRAMES:
                yield Frames.of(block)
                block = []
        if block:
            yield Frames.of(block)


def _by_bus(entries: Iterable[Entry]) -> dict[str, Frames]:
    buses: dict[str, list[Frame]] = defaultdict(list)
    for entry in entries:
        buses[entry[1]].append(entry[2:])
    return {bus: Frames.of(buses[bus]) for bus in sorted(buses)}


def _on_bus(file: LogFile, chosen: str | None) -> Entries:
    """The frames of one bus, or of all."""
    seen = set()
    for entry in file.entries():
        seen.add(entry[1])
        if chosen in (None, entry[1]):
            yield entry
    if chosen is not None and chosen not in seen:
        fix = f"Choose one of: {', '.join(sorted(seen)[:20])}" if any(seen) else "It names none, so leave out --bus"
        raise InputError(f"{file.path} has no bus {chosen!r}. {fix}")


def probe(path: Path) -> dict[str, Frames] | None:
    """The first data frames of a log, of every id, by bus. None unless the content is a CAN log."""
    file = open_file(path)
    return _by_bus(itertools.islice(file.entries(), PROBE_FRAMES)) if file else None


def open_log(path: Path, protocol: Protocol | None, known: Collection[Protocol], bus: str | None) -> CanLog | None:
    """None unless the content is a CAN log."""
    if not (file := open_file(path)):
        return None
    if protocol is None:
        raise InputError(f"{path} is a CAN log. Name its --protocol: {', '.join(one.name for one in known)}")
    return CanLog(file, protocol, bus)
