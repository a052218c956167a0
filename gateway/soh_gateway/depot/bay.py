"""A charger's link, cut into visits. Nothing that is measured in one visit reaches the next vehicle's charge."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from soh_gateway.api.charge import Charge
from soh_gateway.api.frames import Frames
from soh_gateway.api.interfaces import SocScale
from soh_gateway.api.samples import NO_SAMPLES, Samples, join
from soh_gateway.api.values import BAY_AH, SessionRules
from soh_gateway.can.sampler import Sampler
from soh_gateway.sessions.detector import Detector
from soh_gateway.sessions.meter import Meter

UNPLUGGED_S = 60.0
AHEAD_S = 1800.0  # how long before a vehicle plugs in it may be announced
# After a break, the same vehicle goes on at about the same SOC. Rows with neither SOC nor current begin a new visit.
BREAK_S, SAME_SOC_POINTS, FASTEST_POINTS_A_S = 5.0, 3.0, 0.08
_RUNNING_ON = ("count_ah", "observed_s")  # from charge to charge, which here are of different vehicles

Heard: TypeAlias = tuple[Samples, dict[str, str]]  # rows, and what the link said of the vehicle by then


def listen(sampler: Sampler, frames: Frames) -> list[Heard]:
    """Second by second, since a decoder tells only of the latest vehicle."""
    edges = np.flatnonzero(np.diff(np.floor(frames.time_s), prepend=-math.inf, append=math.inf))
    return [
        (sampler.feed(frames.take(slice(start, stop))), {str(k): str(text) for k, text in sampler.identity().items()})
        for start, stop in pairwise(edges)
    ]


@dataclass
class Visit:
    """One vehicle's stay. An assignment to the bay between `from_s` and `until_s` is about it. It is JSON."""

    vin: str | None
    from_s: float
    until_s: float
    said: dict[str, str] = field(default_factory=dict)
    soc: list[float] | None = None  # the time and the value, when it was last given
    is_over: bool = False


class Bay:
    """Adds to `charges` and `left`. `meter`, the detector's rows and `visit` are all that a restart needs."""

    def __init__(
        self, soc_scale: SocScale, rules: SessionRules, meter: Meter, rows: Samples, visit: Visit | None
    ) -> None:
        self.meter = meter
        self.visit = visit
        self.charges: list[tuple[Charge, Visit]] = []
        self.left: list[Visit] = []
        self.detector = Detector(BAY_AH, rules, soc_scale, stationary=True, is_link=True, rows=rows)
        self._rules = rules
        self._soc_scale: SocScale = soc_scale
        self._unplugged_s = min(UNPLUGGED_S, rules.end_after_s)
        self._said: Mapping[str, str] = {}
        self._has_spoken = False  # what the link says of the vehicle has changed since the last row
        self._waiting: list[Samples] = []

    def feed(self, heard: Iterable[Heard], now_s: float) -> None:
        """Takes all that was heard up to `now_s`."""
        for rows, said in heard:
            if said != self._said:
                self._said, self._has_spoken = said, True
            if len(rows := rows.take(np.isfinite(rows["current_a"]))):
                self._take(rows)
        if self.visit and not self.visit.is_over:
            self._measure(self.visit, now_s, is_over=now_s - self.visit.until_s >= self._unplugged_s)

    def _take(self, rows: Samples) -> None:
        start_s, visit = float(rows.time_s[0]), self.visit
        with_soc = rows.take(np.isfinite(rows["soc_pct"]))
        is_soon = visit is not None and start_s - visit.until_s < UNPLUGGED_S
        has_jumped = visit is not None and is_soon and _has_jumped(visit, with_soc)
        is_handshake = not len(with_soc) and not rows["current_a"].any()
        if (
            visit is None
            or visit.is_over
            or has_jumped
            or start_s - visit.until_s >= (BREAK_S if is_handshake else self._unplugged_s)
            or (self._has_spoken and self._said != visit.said)
        ):
            # A vehicle that follows at once, and whose greeting was missed, must not inherit the VIN.
            visit = self._begin(start_s, None if has_jumped and not self._has_spoken else self._said.get("vin"))
        self._has_spoken, visit.until_s = False, max(visit.until_s, float(rows.time_s[-1]))
        if len(with_soc):
            visit.soc = [float(with_soc.time_s[-1]), float(with_soc["soc_pct"][-1])]
        self._waiting.append(rows)

    def _begin(self, start_s: float, vin: str | None) -> Visit:
        if (last := self.visit) and not last.is_over:
            self._measure(last, start_s, is_over=True)
        from_s = max(start_s - AHEAD_S, last.until_s if last else -math.inf)
        self.visit = Visit(vin and vin.upper(), from_s, start_s, dict(self._said))
        self.meter = Meter(BAY_AH, self._rules)
        return self.visit

    def _measure(self, visit: Visit, now_s: float, *, is_over: bool) -> None:
        now_s = math.inf if is_over else now_s
        rows = join([self.meter.feed(join(self._waiting)) if self._waiting else NO_SAMPLES, self.meter.flush(now_s)])
        self._waiting = []
        for charge in self.detector.feed(rows, self.meter.settled_s(now_s)):
            columns = {name: values for name, values in charge.samples.columns.items() if name not in _RUNNING_ON}
            self.charges.append((replace(charge, samples=Samples(charge.samples.time_s, columns)), visit))
        if is_over:
            visit.is_over = True
            self.left.append(visit)
            self.detector = Detector(BAY_AH, self._rules, self._soc_scale, stationary=True, is_link=True)


def _has_jumped(visit: Visit, with_soc: Samples) -> bool:
    if visit.soc is None or not len(with_soc):
        return False
    break_s, rise = with_soc.time_s[0] - visit.soc[0], with_soc["soc_pct"][0] - visit.soc[1]
    most = SAME_SOC_POINTS + FASTEST_POINTS_A_S * min(break_s, UNPLUGGED_S)
    return bool(break_s > BREAK_S and not -SAME_SOC_POINTS <= rise <= most)
