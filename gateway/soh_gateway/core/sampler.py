"""Frames to samples: each signal holds its last value until that goes stale."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from soh_gateway.core.frames import Frames, Reading
from soh_gateway.core.interfaces import Protocol
from soh_gateway.core.samples import Floats, Samples, possible

_NEVER_READ = (np.nan, 0.0, 0.0)
_EXTREMES = {"cell_max_v": np.fmax, "cell_min_v": np.fmin, "temp_max_c": np.fmax, "temp_min_c": np.fmin}


class Sampler:
    """Gives a row for each frame that carries the current or, with `every_reading`, any signal."""

    def __init__(self, protocol: Protocol, *, every_reading: bool = False) -> None:
        self._decoder = protocol.decoder()
        self.identity = self._decoder.identity
        self._every_reading = every_reading
        self._held: dict[tuple[str, bool, int], tuple[float, float, float]] = {}  # value, its time, stale_s

    def feed(self, frames: Frames) -> Samples:
        """The rows of the next block of frames."""
        is_row = np.zeros(len(frames), dtype=bool)
        readings: dict[tuple[str, bool, int], list[Reading]] = defaultdict(list)
        for reading in self._decoder.decode(frames):
            readings[reading.name, reading.fallback, reading.part * (reading.name in _EXTREMES)].append(reading)
            if self._every_reading or reading.name == "current_a":
                is_row[reading.rows] = True
        sources: dict[tuple[str, bool], Floats] = {}
        for key in sorted({*readings, *self._held}):  # a signal's fallback sorts after it
            values = self._hold(key, readings[key], frames)[is_row]
            sources[key[:2]] = _EXTREMES[key[0]](sources[key[:2]], values) if key[:2] in sources else values
        columns: dict[str, Floats] = {}
        for (name, _), values in sources.items():
            better = columns.get(name, values)
            columns[name] = np.where(np.isnan(better), values, better)
        return Samples(frames.time_s[is_row], columns)

    def _hold(self, key: tuple[str, bool, int], readings: Sequence[Reading], frames: Frames) -> Floats:
        """The signal's value at every frame. Row 0 of the table is what the block before left."""
        table = np.empty((len(frames) + 1, 3))
        table[0] = self._held.get(key, _NEVER_READ)
        latest = np.zeros(len(frames) + 1, dtype=np.intp)
        for reading in readings:
            rows = reading.rows + 1
            table[rows, 0] = possible(reading.name, reading.values)
            table[rows, 1] = frames.time_s[reading.rows]
            table[rows, 2] = reading.stale_s
            latest[rows] = rows
        value, read_at, stale_s = table[np.maximum.accumulate(latest)].T
        self._held[key] = (value[-1], read_at[-1], stale_s[-1])
        return np.where(np.abs(frames.time_s - read_at[1:]) <= stale_s[1:], value[1:], np.nan)
