"""Describes a depot's stored state for `status`. It needs only sqlite3, so that the command starts fast."""

import json
import sqlite3
from functools import partial
from typing import Any

from soh_gateway.api.formatting import rounded_ah
from soh_gateway.api.times import iso
from soh_gateway.config import Config
from soh_gateway.depot.attribution import Claim, ClaimBasis, why_unassigned

SHOWN = 10
SAME_DATE_S = 60  # the owner is told if a visit's end has moved by more
JOINED = """from visits join charges on charges.id = visits.charge join clocks on clocks.id = charges.clock
            join assignments on assignments.charge = charges.id"""
UNDELIVERED = f"""{JOINED} where revision is null
    and (owner is not ? or abs(until_s + utc_offset_s - delivered_until_s) > {SAME_DATE_S})"""


def _rows(connection: sqlite3.Connection | None, sql: str, *parameters: object) -> list[Any]:
    """The rows of a query. There are none in a database of the first format, which is read as it is."""
    if connection and connection.execute("select 1 from sqlite_master where name = 'visits'").fetchone():
        return connection.execute(sql, parameters).fetchall()
    return []


def vehicle_identity(connection: sqlite3.Connection | None, battery: str) -> dict[str, str]:
    """The VINs that were heard in a vehicle's charges. An operator has assigned its other charges."""
    sql = "select vin, count(*) from assignments join visits using (charge) where battery = ? group by vin"
    counts = dict(_rows(connection, sql, battery))
    total = sum(counts.values())
    vins = [vin if n == total else f"{vin} (in {n} of {total} charges)" for vin, n in counts.items() if vin]
    return {"vin": ", ".join(vins)} if vins else {}


def summarise_depot(connection: sqlite3.Connection | None, config: Config) -> dict[str, Any]:
    """The bays, and the charges that wait: for an assignment or, if there is an owner, for that."""
    bays, owner = [entry.battery.id for entry in config.bays], config.depot.owner
    rows = partial(_rows, connection)

    def count(selection: str, *parameters: object) -> int:
        return sum(number for (number,) in rows(f"select count(*) {selection}", *parameters))

    def describe(bay: str) -> dict[str, Any]:
        saved = rows("select under_way from sources where id = ? and under_way is not null", bay)
        charge = json.loads(saved[0][0]) if saved else None
        return {"bay": bay, "bus": None, "charge": charge, "vehicle": None, "vin": None}

    summary: dict[str, Any] = {"bays": list(map(describe, bays)), "forwarding": None, "unassigned": None}
    if owner:
        return summary | {"forwarding": {"owner": owner, "waiting": count(UNDELIVERED, owner), "error": None}}
    unassigned = f"{JOINED} where battery is null and (claimed is not null or not ground)"
    columns = "session, source, start_s + utc_offset_s, end_s + utc_offset_s, charge_ah, vin, claimed, ground"
    found = rows(f"select {columns} {unassigned} order by 4 desc limit {SHOWN}")
    latest = [
        {"session": session, "bay": bay, "start": iso(start), "end": iso(end), "charge_ah": rounded_ah(ah), "vin": vin}
        | {"unassigned": why_unassigned(Claim(claimed, ClaimBasis(basis)), vin)}
        for session, bay, start, end, ah, vin, claimed, basis in found
    ]
    return summary | {"unassigned": {"count": count(unassigned), "latest": latest}}
