"""Frames to samples: each signal holds its last value until that goes stale."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from soh_gateway.api.frames import Frames, Reading
from soh_gateway.api.interfaces import Protocol
from soh_gateway.api.samples import Floats, Samples, possible

_Key = tuple[str, bool, int]  # the signal, whether this is its fallback, and the part
_NEVER_READ = (np.nan, 0.0, 0.0)
_EXTREMES = {"cell_max_v": np.fmax, "cell_min_v": np.fmin, "temp_max_c": np.fmax, "temp_min_c": np.fmin}


class Sampler:
    """Gives a row for each frame that carries the current or, with `every_reading`, any signal."""

    def __init__(self, protocol: Protocol, *, every_reading: bool = False) -> None:
        self._decoder = protocol.decoder()
        self.identity = self._decoder.identity
        self._every_reading = every_reading
        self._held: dict[_Key, tuple[float, float, float]] = {}  # value, its time, stale_s

    def feed(self, frames: Frames) -> Samples:
        """The rows of the next block of frames."""
        is_row = np.zeros(len(frames), dtype=bool)
        readings: dict[_Key, list[Reading]] = defaultdict(list)
        for reading in self._decoder.decode(frames):
            readings[reading.name, reading.fallback, reading.part * (reading.name in _EXTREMES)].append(reading)
            if self._every_reading or reading.name == "current_a":
                is_row[reading.rows] = True
        time_s, rows_before = frames.time_s[is_row], is_row.cumsum() - is_row
        sources: dict[tuple[str, bool], Floats] = {}
        for key in sorted({*readings, *self._held}):  # a signal's fallback sorts after it
            values = self._hold(key, readings[key], frames, time_s, rows_before)
            sources[key[:2]] = _EXTREMES[key[0]](sources[key[:2]], values) if key[:2] in sources else values
        columns: dict[str, Floats] = {}
        for (name, _), values in sources.items():
            columns[name] = np.where(np.isnan(columns[name]), values, columns[name]) if name in columns else values
        return Samples(time_s, columns)

    def _hold(
        self, key: _Key, readings: Sequence[Reading], frames: Frames, time_s: Floats, rows_before: NDArray[np.intp]
    ) -> Floats:
        """The signal's value in each row. The table has a column for each reading, after what the last block left."""
        places = np.concatenate([np.empty(0, np.intp), *(reading.rows for reading in readings)])
        table, stop = np.empty((3, len(places) + 1)), 1
        table[:, 0], table[1, 1:] = self._held.get(key, _NEVER_READ), frames.time_s[places]
        for reading in readings:
            start, stop = stop, stop + len(reading.rows)
            table[0, start:stop], table[2, start:stop] = possible(reading.name, reading.values), reading.stale_s
        if (places[1:] < places[:-1]).any():
            order = places.argsort(kind="stable")
            places, table[:, 1:] = places[order], table.take(order + 1, axis=1)
        self._held[key] = tuple(table[:, -1].tolist())
        edges = np.concatenate(([0], rows_before[places], [len(time_s)]))
        value, read_at, stale_s = table.take(np.arange(stop).repeat(edges[1:] - edges[:-1]), axis=1)
        return np.where(np.abs(time_s - read_at) <= stale_s, value, np.nan)
