"""Stores a source's finished charges, and the state that it needs to go on after a restart."""

import json
import math
from typing import Any

import dacite
import numpy as np
from sqlite_utils import Database

from soh_gateway.api.charge import Charge
from soh_gateway.api.formatting import digest
from soh_gateway.api.samples import Samples, join
from soh_gateway.sessions.meter import Meter, MeterState, Totals
from soh_gateway.sessions.monitor import MonitorState
from soh_gateway.store import blobs


class ChargeStore:
    """One source's rows in `sources`, `samples` and `charges`. Times are gateway time."""

    def __init__(self, db: Database, source: str) -> None:
        self._db = db
        self._source = source

    def resume(self) -> tuple[MeterState, Totals, Samples]:
        """The meter's state and the detector's rows, as last saved."""
        saved = next(self._db.query("select * from sources where id = ?", [self._source]), None)
        if saved is None:
            return MeterState(), Totals(), join([])
        held = self._db.execute(
            "select data from samples where charge is null and source = ? order by id", [self._source]
        )
        rows = join(blobs.unpack(data) for (data,) in held)
        rows_from_s = math.inf if saved["rows_from_s"] is None else saved["rows_from_s"]
        state, totals = MeterState(**json.loads(saved["meter"])), Totals(**json.loads(saved["totals"]))
        return state, totals, rows.take(rows.time_s >= rows_from_s)

    def monitor(self) -> MonitorState:
        """The source monitor's state, as last saved. Its column is named `lookout`."""
        saved = self._db.execute("select lookout from sources where id = ?", [self._source]).fetchone()
        return dacite.from_dict(MonitorState, json.loads(saved[0]) if saved else {}, dacite.Config(cast=[tuple]))

    def save(self, meter: Meter, rows: Samples, under_way: dict[str, Any] | None, monitor: MonitorState) -> None:
        """Adds those of the detector's rows that are new, and drops the blocks that it no longer holds."""
        db, held = self._db, "from samples where charge is null and source = ?"
        rows_from_s = float(rows.time_s[0]) if len(rows) else None
        db.execute(f"delete {held} and coalesce(last_s < ?, true)", [self._source, rows_from_s])
        saved_s = db.execute(f"select max(last_s) {held}", [self._source]).fetchone()[0]
        self._add_samples(rows if saved_s is None else rows.take(rows.time_s > saved_s), None)
        state, totals, watched = (json.dumps(one, default=vars) for one in (meter.state, meter.totals, monitor))
        db.execute(
            """insert into sources values (?, ?, ?, ?, ?, ?) on conflict (id)
               do update set (meter, totals, rows_from_s, under_way, lookout) =
               (excluded.meter, excluded.totals, excluded.rows_from_s, excluded.under_way, excluded.lookout)""",
            [self._source, state, totals, rows_from_s, under_way and json.dumps(under_way), watched],
        )

    def add_charge(self, charge: Charge, clock: int, battery: str | None) -> int:
        """Records a finished charge, and whose it is. Returns its number."""
        rows = charge.during
        number = self._db.execute("select coalesce(max(id), 0) + 1 from charges").fetchone()[0]
        # The digest keeps apart the charges of different databases.
        content = [self._source, np.round(rows["charge_ah"], 3).tolist(), rows.known("voltage_v").tolist()]
        odometer, bms_soh = rows.known("odometer_km"), charge.samples.known("bms_soh_percent")
        self._db.table("charges").insert({
            "id": number,
            "session": f"{number:06d}-{digest(content, 6)}",
            "source": self._source,
            "clock": clock,
            "start_s": charge.start_s,
            "end_s": charge.end_s,
            "first_row": charge.first,
            "last_row": charge.last,
            "soc_scale": charge.soc_scale,
            "charge_ah": charge.charge_ah,
            "odometer_km": float(np.median(odometer)) if len(odometer) else None,
            "bms_soh_percent": float(bms_soh[-1]) if len(bms_soh) else None,
        })  # fmt: skip
        self._add_samples(charge.samples, number)
        self._db.execute("insert into assignments values (?, ?)", [number, battery])
        return int(number)

    def add_missing_charge(self, charge: Charge, clock: int) -> bool:
        """Records a battery's past charge, unless a stored one overlaps it. The charge's times are UTC.

        One recomputation of the history then takes in all such charges, and sends their messages.
        """
        overlapping = """select 1 from charges join clocks on clocks.id = clock join assignments on charge = charges.id
                         where ?1 in (source, battery) and start_s + utc_offset_s < ?3 and end_s + utc_offset_s > ?2"""
        if self._db.execute(overlapping, [self._source, charge.start_s, charge.end_s]).fetchone():
            return False
        number = self.add_charge(charge, clock, self._source)
        self._db.execute("update charges set analysed = true, redated = true where id = ?", [number])
        self._db.execute("update checkpoints set fingerprint = null where battery = ?", [self._source])
        return True

    def _add_samples(self, rows: Samples, charge: int | None) -> None:
        if len(rows):
            values = [self._source, charge, float(rows.time_s[-1]), blobs.pack(rows)]
            self._db.execute("insert into samples (source, charge, last_s, data) values (?, ?, ?, ?)", values)
