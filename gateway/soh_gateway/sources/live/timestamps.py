"""The kernel stamps frames by the wall clock, which may be set at any moment. Gateway time never steps."""

import time
from collections.abc import Callable

import numpy as np

from soh_gateway.api.samples import Floats

_STEP_S = 0.002  # a smaller change of the offset between the clocks is noise


class Stamps:
    """Converts the stamps of one socket, block after block."""

    def __init__(self, clock: Callable[[], float], wall_clock: Callable[[], float] = time.time) -> None:
        self._clock, self._wall_clock = clock, wall_clock
        self._read_s, self._offset_s = self._compare()
        self._latest_s = self._read_s

    def convert(self, wall_s: Floats) -> Floats:
        """Gateway times, in order, for the frames that have come since the last call."""
        before_s, old_offset_s = self._read_s, self._offset_s
        self._read_s, self._offset_s = self._compare()
        if not len(wall_s):
            return wall_s
        time_s = wall_s + self._offset_s
        if abs(self._offset_s - old_offset_s) > _STEP_S:
            # A frame came before the step if only the old offset puts it between the two calls.
            middle_s, old_s = (before_s + self._read_s) / 2, wall_s + old_offset_s
            time_s = np.where(np.abs(old_s - middle_s) < np.abs(time_s - middle_s), old_s, time_s)
        time_s = np.maximum.accumulate(np.minimum(np.maximum(time_s, self._latest_s), self._read_s))
        self._latest_s = float(time_s[-1])
        return time_s

    def _compare(self) -> tuple[float, float]:
        """Gateway time, and its lead over the wall clock. A reading that was interrupted is taken again."""
        for _ in range(5):
            start_s, wall_s, end_s = self._clock(), self._wall_clock(), self._clock()
            if end_s - start_s < _STEP_S / 10:
                break
        return end_s, end_s - wall_s
