"""One CAN log file, as blocks of the frames that a protocol wants."""

import itertools
import logging
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from soh_gateway.core.errors import InputError
from soh_gateway.core.frames import Frame, Frames
from soh_gateway.core.interfaces import Protocol
from soh_gateway.core.sampler import Sampler
from soh_gateway.sources.formats import LogFormat, recognise
from soh_gateway.sources.text import read_lines

BLOCK_FRAMES = 20_000
PROBE_FRAMES, PROBE_LINES = 2_000, 200
JITTER_S = 5.0  # loggers interleave their buses with small backward steps
FASTEST_BUS_HZ = 50_000  # more frames than two saturated buses carry
_UNIX_YEARS_S = (946_684_800, 4_102_444_800)  # a clock outside 2000 to 2100 counts from somewhere else

log = logging.getLogger(__name__)


class CanLog:
    """A log, probed for its clock and for the bus that the battery is on."""

    def __init__(self, path: Path, log_format: LogFormat, protocol: Protocol, bus: str | None = None) -> None:
        self.path = path
        self._format = log_format
        self.protocol = protocol
        self._skipped = 0
        self._first_skipped = 0
        times = [time_s for _, time_s, _ in itertools.islice(self._lines(), PROBE_FRAMES)]
        if not times:
            raise InputError(f"{path}: this {log_format.name} log has no frames. Record it again")
        self.first_s = times[0]
        self.has_dates = _UNIX_YEARS_S[0] <= self.first_s <= _UNIX_YEARS_S[1]
        span_s = max(times) - min(times)
        # Time in the wrong unit, or a frame count, shows as more frames than a bus can carry.
        self.has_clock = span_s > 0 and (len(times) < 100 or len(times) / span_s < FASTEST_BUS_HZ)
        self._bus = self._find_bus(bus)

    def _lines(self, *, quiet: bool = True) -> Iterator[tuple[int, float, re.Match[str]]]:
        """The line number, time and text of each frame, with the clock's wraps undone."""
        self._skipped = 0
        wrap_s, wrapped_s, last_s = self._format.wraps_at_s, 0.0, -np.inf
        for number, text in enumerate(read_lines(self.path, quiet=quiet), 1):
            if line := self._format.frame.match(text):
                time_s = float(line["time"]) * self._format.tick_s
                if wrap_s and time_s < last_s - wrap_s / 2:
                    wrapped_s += wrap_s
                last_s = time_s
                yield number, time_s + wrapped_s, line
            elif text.strip() and not self._format.other.match(text):
                self._skip(number)

    def _skip(self, number: int) -> None:
        self._first_skipped = self._first_skipped if self._skipped else number
        self._skipped += 1

    def _wanted(self, *, quiet: bool = True) -> Iterator[tuple[int, str, Frame]]:
        for number, time_s, line in self._lines(quiet=quiet):
            if (can_id := self._format.can_id(line)) in self.protocol.can_ids:
                try:
                    yield number, self._format.bus(line), (time_s, can_id, self._format.payload(line))
                except ValueError:
                    self._skip(number)

    def _find_bus(self, chosen: str | None) -> str:
        """The bus with a voltage and a current. Others may use the same ids for other things."""
        samplers: dict[str, Sampler] = defaultdict(lambda: Sampler(self.protocol))
        wanted = (entry for entry in self._wanted() if chosen in (None, entry[1]))
        while block := list(itertools.islice(wanted, PROBE_FRAMES)):
            alive = []
            for bus in sorted({bus for _, bus, _ in block}):
                rows = samplers[bus].feed(Frames.of([frame for _, on, frame in block if on == bus]))
                if np.isfinite(rows["voltage_v"] + rows["current_a"]).any():
                    alive.append(bus)
            if len(alive) > 1:
                log.warning(
                    "%s: the buses %s each show a battery; reading %s. Choose with --bus", self.path, alive, alive[0]
                )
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
        latest_s = -np.inf
        for number, bus, (time_s, can_id, payload) in self._wanted(quiet=False):
            if bus != self._bus:
                continue
            if in_order and time_s < latest_s - JITTER_S:
                raise InputError(
                    f"{self.path}: line {number}: the clock goes back by {latest_s - time_s:.0f} s. "
                    "Split the log there, and replay the parts one by one"
                )
            latest_s = max(latest_s, time_s)
            block.append((time_s + shift_s, can_id, payload))
            if len(block) == BLOCK_FRAMES:
                yield Frames.of(block)
                block = []
        if block:
            yield Frames.of(block)
        if self._skipped:
            log.warning(
                "%s: skipped %d lines that are not %s frames; the first is line %d",
                self.path, self._skipped, self._format.name, self._first_skipped,
            )  # fmt: skip


def open_log(path: Path, protocol: Protocol | None, known: Collection[Protocol], bus: str | None) -> CanLog | None:
    """None unless the content is a CAN log."""
    head = [line for line in itertools.islice(read_lines(path, quiet=True), PROBE_LINES) if line.strip()]
    if not head or not (log_format := recognise(head)):
        return None
    if protocol is None:
        raise InputError(f"{path} is a CAN log. Name its --protocol: {', '.join(one.name for one in known)}")
    return CanLog(path, log_format, protocol, bus)
