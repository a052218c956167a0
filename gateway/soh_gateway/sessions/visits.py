"""Cuts what a depot's bay hears into visits, so that one vehicle's samples never reach the next one's charge."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from soh_gateway.api.samples import Samples, join
from soh_gateway.api.values import SessionRules

# All of these are assumed.
UNPLUGGED_S = 60.0  # a silence this long ends a visit
AHEAD_S = 1800.0  # how long before a vehicle plugs in it may be announced
# After a break, the same vehicle goes on at about the same SOC. Rows with neither SOC nor current begin a new visit.
BREAK_S, SAME_SOC_POINTS, FASTEST_POINTS_A_S = 5.0, 3.0, 0.08

Decoded: TypeAlias = tuple[Samples, Mapping[str, str]]  # samples, and the decoder's identity of the pack after them


@dataclass
class Visit:
    """One vehicle's time at a bay. An assignment to the bay between `from_s` and `until_s` is about it."""

    vin: str | None
    from_s: float
    until_s: float
    said: dict[str, str] = field(default_factory=dict)  # the identity that the vehicle gave
    soc: tuple[float, float] | None = None  # the time and the value, when it was last given
    is_over: bool = False

    def has_soc_jumped(self, with_soc: Samples) -> bool:
        """Whether these rows come after a break, at an SOC that the same vehicle cannot have reached."""
        if self.soc is None or not len(with_soc):
            return False
        break_s, rise = with_soc.time_s[0] - self.soc[0], with_soc["soc_pct"][0] - self.soc[1]
        most = SAME_SOC_POINTS + FASTEST_POINTS_A_S * min(break_s, UNPLUGGED_S)
        return bool(break_s > BREAK_S and not -SAME_SOC_POINTS <= rise <= most)


class Bay:
    """Follows the vehicles at one charger. `visit` is the latest, and all that it needs after a restart."""

    def __init__(self, rules: SessionRules, visit: Visit | None) -> None:
        self.visit = visit
        self._unplugged_s = min(UNPLUGGED_S, rules.end_after_s)
        self._identity: Mapping[str, str] = {}
        self._is_identity_new = False  # it has changed since the last row

    def split(self, blocks: Iterable[Decoded], now_s: float) -> Iterator[tuple[Visit, Samples]]:
        """Takes all blocks up to `now_s`, and gives each visit that has ended or goes on, with its new rows."""
        own: list[Samples] = []
        for samples, identity in blocks:
            if identity != self._identity:
                self._identity, self._is_identity_new = identity, True
            if not len(rows := samples.take(np.isfinite(samples["current_a"]))):
                continue
            with_soc, last = rows.take(np.isfinite(rows["soc_pct"])), self.visit
            self.visit = visit = self._visit_of(rows, with_soc)
            if last and last is not visit and not last.is_over:
                last.is_over = True
                yield last, join(own)
                own = []
            self._is_identity_new, visit.until_s = False, max(visit.until_s, float(rows.time_s[-1]))
            if len(with_soc):
                visit.soc = (float(with_soc.time_s[-1]), float(with_soc["soc_pct"][-1]))
            own.append(rows)
        if self.visit and not self.visit.is_over:
            self.visit.is_over = now_s - self.visit.until_s >= self._unplugged_s
            yield self.visit, join(own)

    def _visit_of(self, rows: Samples, with_soc: Samples) -> Visit:
        """The present visit if these rows continue it, or else a new one."""
        start_s, last, vin = float(rows.time_s[0]), self.visit, self._identity.get("vin")
        if last:
            has_jumped = start_s - last.until_s < UNPLUGGED_S and last.has_soc_jumped(with_soc)
            is_handshake = not len(with_soc) and not rows["current_a"].any()
            was_unplugged = start_s - last.until_s >= (BREAK_S if is_handshake else self._unplugged_s)
            is_another = self._is_identity_new and self._identity != last.said
            if not (last.is_over or has_jumped or was_unplugged or is_another):
                return last
            if has_jumped and not self._is_identity_new:
                vin = None  # a vehicle that follows at once, and whose handshake was missed, must not inherit it
        from_s = max(start_s - AHEAD_S, last.until_s if last else -math.inf)
        return Visit(vin and vin.upper(), from_s, start_s, dict(self._identity))
