"""One source's samples into the record."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from sqlite_utils import Database

from soh_gateway.api.charge import Charge
from soh_gateway.api.formatting import rounded_ah
from soh_gateway.api.interfaces import Protocol
from soh_gateway.api.samples import Samples, join
from soh_gateway.api.times import iso
from soh_gateway.api.values import Battery, SessionRules
from soh_gateway.sessions.detector import Detector
from soh_gateway.sessions.meter import Meter
from soh_gateway.sessions.monitor import CHARGING_LINKS, SourceEvents, SourceMonitor
from soh_gateway.store.charges import ChargeStore
from soh_gateway.store.clocks import RECORDED, ClockRow
from soh_gateway.store.database import transaction
from soh_gateway.store.events import PackEvents

STEP_S = 9.0  # the longest between two feeds from a live bus; a feed costs much the same however short
SAVE_CHARGING_S = 29 - STEP_S  # so that no sample waits for 30 s
SAVE_OTHERWISE_S = 600  # for recorded data, which can be played again
MOST_WAITING = 100  # finished charges that are held in memory while the disk has failed


class Recorder:
    """A meter, a detector and a monitor that go on where they stopped. `protocol` is None for tables.

    `attempt` is given each save that `feed` wants. What it leaves undone is part of the next save.
    """

    def __init__(
        self,
        db: Database,
        battery: Battery,
        rules: SessionRules,
        protocol: Protocol | None,
        clock: ClockRow,
        attempt: Callable[[Callable[[], None]], object] = lambda save: save(),
    ) -> None:
        self.lost = 0
        self._waiting: list[Charge] = []
        self._attempt = attempt
        self._db = db
        self._battery = battery.id
        self._clock = clock
        self._store = ChargeStore(db, battery.id)
        state, totals, rows = self._store.resume()
        self.meter = Meter(battery.nominal_ah, rules, state, totals)
        soc_scale, stationary = (protocol.soc_scale, protocol.stationary) if protocol else ("unknown", False)
        is_link = protocol is not None and protocol.name in CHARGING_LINKS
        self._detector = Detector(
            battery.nominal_ah, rules, soc_scale, stationary=stationary, is_link=is_link, rows=rows
        )
        self._changes = PackEvents(db, battery.id)
        self.monitor = SourceMonitor(battery, rules, protocol, self._changes.source_levels(), self._store.monitor())
        self._restarted_s = state.time_s
        self._is_settled = False  # nothing can change until more rows come
        self._unsaved_since_s: float | None = None

    def feed(self, samples: Samples, now_s: float, identity: Mapping[str, str] | None = None) -> bool:
        """Takes all samples up to `now_s`. Returns whether there is something to analyse; it is then committed."""
        rows = join([self.meter.feed(samples), self.meter.flush(now_s)])
        if len(samples) and self._unsaved_since_s is None:
            self._unsaved_since_s = max(float(samples.time_s[0]), now_s - STEP_S)
        charges = []
        was_charging = self._detector.under_way is not None
        if len(rows) or not self._is_settled:
            charges = self._detector.feed(rows, self.meter.settled_s(now_s))
            self._is_settled = self._detector.under_way is None
        if len(rows):
            seen = [(charge.start_s, charge.end_s) for charge in charges]
            if (under_way := self._detector.under_way) is not None:
                seen.append((under_way.time_s[0], math.inf))
            charges = sorted(charges + self.monitor.feed(rows, seen, self._restarted_s), key=lambda one: one.end_s)
        if now_s == math.inf:
            self.monitor.finish()
        is_named = bool(len(rows)) and self.monitor.identify(identity or {}, rows)
        has_news = bool(charges or self.monitor.news)
        wait_s = SAVE_OTHERWISE_S if self._is_settled and self._clock.boot_id == RECORDED else SAVE_CHARGING_S
        is_due = self._unsaved_since_s is not None and now_s - self._unsaved_since_s >= wait_s
        has_turned = was_charging == self._is_settled  # a charge began or came to nothing
        self._waiting += charges
        if has_news or is_named or is_due or has_turned:
            self._attempt(self.save)
        self.lost += len(self._waiting[:-MOST_WAITING])  # there are none unless the save has failed
        del self._waiting[:-MOST_WAITING]
        return has_news

    def save(self) -> None:
        """Commits finished charges together with the state after them, so that none is found twice."""
        with transaction(self._db):
            for charge in self._waiting:
                self._store.add_charge(charge, self._clock.id, self._battery)
            self._changes.add(self.monitor.news, self._clock.id)
            self._store.save(self.meter, self._detector.rows, self.under_way(), self.monitor.state)
        self.monitor.news, self._waiting = SourceEvents(), []
        self._unsaved_since_s = None

    def under_way(self) -> dict[str, Any] | None:
        """The charge that has not ended yet."""
        return describe_under_way(self._detector.under_way, self.meter, self._clock)


def describe_under_way(rows: Samples | None, meter: Meter, clock: ClockRow) -> dict[str, Any] | None:
    """A charge's rows so far, for `status`."""
    if rows is None:
        return None
    soc = rows.known("soc_pct")
    return {
        "start": iso(rows.time_s[0] + clock.utc_offset_s),
        "duration_s": round(float(rows.time_s[-1] - rows.time_s[0])),
        "charge_ah": rounded_ah(float(rows["charge_ah"][-1] - rows["charge_ah"][0])),
        "current_a": meter.state.last_row["current_a"],
        "soc_percent": float(soc[-1]) if len(soc) else None,
    }
