"""Turns a log's stamps into seconds that go on rising."""

import math

import numpy as np

from soh_gateway.api.samples import Floats
from soh_gateway.sources.logs.entries import LATEST_S
from soh_gateway.sources.logs.fields import MIDNIGHT, Wrap

JITTER_S = 5.0  # loggers interleave their buses with small backward steps


class LogClock:
    """Takes stamps in seconds. With `deltas`, each counts from the one before."""

    def __init__(self, start_s: float = 0.0, wrap: Wrap | None = None, *, deltas: bool = False) -> None:
        self._wrap, self._deltas = wrap, deltas
        self._last_s = start_s % MIDNIGHT.period_s if wrap == MIDNIGHT and start_s else math.nan
        self._origin_s = start_s - (0 if math.isnan(self._last_s) else self._last_s)
        self.is_simple = not (wrap or deltas)  # each time follows from its own stamp alone
        self._calm_s = (wrap.period_s - max(wrap.gap_s, JITTER_S)) / 2 if wrap else 0.0  # such a step is no wrap

    def is_calm(self, lowest_s: float, highest_s: float) -> bool:
        """Whether of the next stamps, which lie between these, any but the first and the last may be left out."""
        if self._deltas or not self._wrap:
            return self.is_simple
        cannot_wrap = highest_s - lowest_s <= self._calm_s or lowest_s >= self._wrap.period_s or highest_s < 0
        return cannot_wrap and abs(self._origin_s) + self._wrap.period_s + max(-lowest_s, highest_s) <= LATEST_S

    def read(self, stamp_s: float) -> float:
        """The time of the next stamp."""
        if self._deltas:
            self._origin_s += stamp_s
            return self._origin_s
        if wrap := self._wrap:
            if 0 <= stamp_s < self._last_s < wrap.period_s and stamp_s + wrap.period_s - self._last_s < wrap.gap_s:
                self._origin_s += wrap.period_s
            elif 0 <= self._last_s < stamp_s < wrap.period_s and stamp_s - self._last_s > wrap.period_s - JITTER_S:
                self._origin_s -= wrap.period_s  # a late frame from before the wrap
            self._last_s = stamp_s
        return self._origin_s + stamp_s

    def read_all(self, stamps_s: Floats) -> Floats:
        """What `read` would give for each."""
        if self._deltas:
            sums_s = np.cumsum(np.r_[self._origin_s, stamps_s])
            self._origin_s = float(sums_s[-1])
            return sums_s[1:]
        if not self._wrap or not len(stamps_s):
            return self._origin_s + stamps_s
        starts = [0, *((np.abs(stamps_s[1:] - stamps_s[:-1]) > self._calm_s).nonzero()[0] + 1).tolist()]
        time_s = np.empty_like(stamps_s)
        for start, stop in zip(starts, [*starts[1:], len(stamps_s)], strict=True):
            self.read(float(stamps_s[start]))
            np.add(self._origin_s, stamps_s[start:stop], out=time_s[start:stop])
            self._last_s = float(stamps_s[stop - 1])
        return time_s
