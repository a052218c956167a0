"""The record as tables for a spreadsheet. Each is its heads, and what gives one battery's rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

from soh_gateway.api.formatting import rounded_ah
from soh_gateway.api.times import iso
from soh_gateway.api.values import Declined
from soh_gateway.report.battery_view import BatteryView

Rows: TypeAlias = Iterator[Sequence[object]]


def _rounded(*values: float | None) -> list[float | None]:
    return [None if value is None or math.isnan(value) else round(value, 2) for value in values]


def _charges(dossier: BatteryView) -> Rows:
    for one in dossier.charges:
        head = dossier.battery.id, dossier.pack_at(one.end_s), one.session, one.source, iso(one.start_s), iso(one.end_s)
        yield *head, rounded_ah(one.charge_ah, 4), *_rounded(one.soh_percent, one.bms_soh_percent, one.odometer_km)


def _estimates(dossier: BatteryView) -> Rows:
    for charge in dossier.charges:
        for name, answer in dossier.answers(charge).items():
            head = dossier.battery.id, charge.session, iso(charge.end_s), name
            if isinstance(answer, Declined):
                yield *head, None, None, None, answer.code, answer.reason
            else:
                yield *head, *_rounded(answer.soh_percent, *answer.interval_percent), None, None


def _health(dossier: BatteryView) -> Rows:
    for time_s, *figures in dossier.trend.tolist():
        yield dossier.battery.id, dossier.pack_at(time_s), iso(time_s), *_rounded(*figures)


def _calibrations(dossier: BatteryView) -> Rows:
    for entry in dossier.tests:
        test = entry.test
        head = dossier.battery.id, dossier.pack_at(test.time_s), test.id, iso(test.time_s)
        conditions = test.uncertainty_percent, test.temperature_c, test.c_rate, test.note
        yield *head, test.capacity_ah, *_rounded(entry.soh_percent), *conditions, entry.replaces, entry.is_withdrawn


_FIGURE = "soh_percent", "low_percent", "high_percent"
TABLES: dict[str, tuple[Sequence[str], Callable[[BatteryView], Rows]]] = {
    "charges": (
        ("battery", "pack", "session", "source", "start", "end", "charge_ah", "soh_percent", "bms_soh_percent",
         "odometer_km"),
        _charges,
    ),
    "estimates": (("battery", "session", "time", "estimator", *_FIGURE, "declined", "reason"), _estimates),
    "health": (("battery", "pack", "time", *_FIGURE), _health),
    "calibrations": (
        ("battery", "pack", "id", "time", "capacity_ah", "soh_percent", "uncertainty_percent", "temperature_c",
         "c_rate", "note", "replaces", "withdrawn"),
        _calibrations,
    ),
}  # fmt: skip
