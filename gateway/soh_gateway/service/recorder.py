"""One source's samples into the record."""

from collections.abc import Sequence
from typing import Any

from sqlite_utils import Database

from soh_gateway.core.charge import Charge
from soh_gateway.core.detector import Detector
from soh_gateway.core.interfaces import Protocol
from soh_gateway.core.meter import Meter
from soh_gateway.core.samples import Samples, join
from soh_gateway.core.times import iso
from soh_gateway.core.values import Battery, SessionRules
from soh_gateway.store.clocks import ClockRow
from soh_gateway.store.database import transaction
from soh_gateway.store.measurements import Measurements

SAVE_CHARGING_S, SAVE_OTHERWISE_S = 25, 600


class Recorder:
    """A meter and a detector that go on where the database says they stopped. `protocol` is None for tables."""

    def __init__(
        self, db: Database, battery: Battery, rules: SessionRules, protocol: Protocol | None, clock: ClockRow
    ) -> None:
        self._db = db
        self._battery = battery.id
        self._clock = clock
        self._store = Measurements(db, battery.id)
        state, totals, rows = self._store.resume()
        self.meter = Meter(battery.nominal_ah, rules, state, totals)
        soc_scale, stationary = (protocol.soc_scale, protocol.stationary) if protocol else ("unknown", False)
        self._detector = Detector(battery.nominal_ah, rules, soc_scale, stationary=stationary, rows=rows)
        self._is_settled = False  # nothing can change until more rows come
        self._unsaved_since_s: float | None = None

    def feed(self, samples: Samples, now_s: float) -> bool:
        """Takes all samples up to `now_s`. Returns whether a charge has ended; it is then committed."""
        rows = join([self.meter.feed(samples), self.meter.flush(now_s)])
        if len(samples) and self._unsaved_since_s is None:
            self._unsaved_since_s = now_s
        charges = []
        was_charging = self._detector.under_way is not None
        if len(rows) or not self._is_settled:
            charges = self._detector.feed(rows, self.meter.settled_s(now_s))
            self._is_settled = self._detector.under_way is None
        wait_s = SAVE_OTHERWISE_S if self._is_settled else SAVE_CHARGING_S
        is_due = self._unsaved_since_s is not None and now_s - self._unsaved_since_s >= wait_s
        if charges or is_due or was_charging == self._is_settled:  # the last: a charge began or came to nothing
            self.save(charges)
        return bool(charges)

    def save(self, charges: Sequence[Charge] = ()) -> None:
        """Commits finished charges together with the state after them, so that none is found twice."""
        with transaction(self._db):
            for charge in charges:
                self._store.add_charge(charge, self._clock.id, self._battery)
            self._store.save(self.meter, self._detector.rows, self.under_way())
        self._unsaved_since_s = None

    def under_way(self) -> dict[str, Any] | None:
        """The charge that has not ended yet."""
        rows = self._detector.under_way
        if rows is None:
            return None
        soc = rows.known("soc_pct")
        return {
            "start": iso(rows.time_s[0] + self._clock.utc_offset_s),
            "duration_s": round(float(rows.time_s[-1] - rows.time_s[0])),
            "charge_ah": round(float(rows["charge_ah"][-1] - rows["charge_ah"][0]), 3),
            "current_a": self.meter.state.last_row["current_a"],
            "soc_percent": float(soc[-1]) if len(soc) else None,
        }
