"""Commands, from MQTT or from the command line. Each is applied once for its id."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from sqlite_utils import Database

from soh_gateway.api.errors import InputError, suggest
from soh_gateway.api.fields import Table
from soh_gateway.api.times import DAY_S, iso, parse_time
from soh_gateway.api.values import Calibration, Replacement
from soh_gateway.depot.assignments import Assignments
from soh_gateway.health.capacity_tests import CLEARABLE, CONFIRM_IT, check_calibration, check_not_surprising
from soh_gateway.messages.command_text import check_plain, parse_command
from soh_gateway.pipeline.health_updater import HealthUpdater
from soh_gateway.store.audit import note_command
from soh_gateway.store.database import transaction
from soh_gateway.store.outbox import Outbox

LONGEST_ERROR = 600
LOCAL, PAGE = "local", "page"
CLOCK_SLACK_S = 3600
ARGUMENTS = {
    "calibrate": (
        "capacity_ah", "time", "uncertainty_percent", "temperature_c", "c_rate", "note", "replaces", "confirm",
    ),
    "replace": ("time",),
    "withdraw": ("calibration", "replacement", "time"),
    "dismiss": ("request", "time"),
    "assign": ("session", "bay", "time", "confirm"),
    "history": ("from", "to", "time"),
}  # fmt: skip


@dataclass(frozen=True)
class Outcome:
    """The body of a reply."""

    id: str | None
    ok: bool
    error: str | None = None


class Commands:
    """Changes the record. The updaters' next `catch_up` works out what follows."""

    def __init__(
        self, db: Database, updaters: Mapping[str, HealthUpdater], depot: Assignments, *, over_mqtt: bool = True
    ) -> None:
        self._db = db
        self._over_mqtt = over_mqtt
        self._updaters = updaters
        self._depot = depot

    def apply(
        self, payload: bytes, now_s: float, *, retained: bool, origin: str = LOCAL, has_waited: bool = False
    ) -> Outcome:
        """Applies a command, or says why not, and audits it. A refused command does not use up its id.

        `origin` is "mqtt" and the topic, or a word for another way in. `has_waited` if it may have been sent long ago.
        """
        with transaction(self._db):
            outcome = self._apply(payload, now_s, retained, origin, has_waited)
            note_command(self._db, now_s, origin, payload, outcome.error)
        return outcome

    def _apply(self, payload: bytes, now_s: float, retained: bool, origin: str, has_waited: bool) -> Outcome:
        command_id = None
        try:
            values = parse_command(payload)
            command_id = values["id"]
            if origin.startswith("mqtt") and not self._over_mqtt:
                raise InputError("commands over MQTT are switched off on this gateway")
            check_plain(values)
            body = json.dumps(values, sort_keys=True)
            earlier = self._db.execute("select body from commands where id = ?", [command_id]).fetchone()
            if earlier and json.loads(earlier[0]) != values:
                raise InputError(f"the id {command_id!r} belongs to another command. Give this one its own")
            if not earlier:
                with transaction(self._db):
                    self._dispatch(values, now_s, retained, has_waited, origin)
                    self._db.execute("insert into commands values (?, ?, ?)", [command_id, now_s, body])
        except InputError as error:
            return Outcome(command_id, False, str(error)[:LONGEST_ERROR])
        return Outcome(command_id, True)

    def _dispatch(self, values: Mapping[str, Any], now_s: float, retained: bool, has_waited: bool, origin: str) -> None:
        name = str(values.get("command"))[:40]
        if name not in ARGUMENTS:
            raise InputError(f"there is no command {name!r}. {suggest(name, ARGUMENTS)}")
        table = Table(values, name, ("id", "command", "battery", *ARGUMENTS[name]))
        if name == "history":
            battery = None if values.get("battery") is None else self._updater(table).battery.id
            _history(table, Outbox(self._db), battery)
            return
        if name == "assign":
            is_by_bay = values.get("bay") is not None
            if is_by_bay and has_waited and not retained and values.get("time") is None:
                table.fail("this command has waited, and another vehicle may be in the bay now. Send it with its time")
            self._depot.assign(table, _time_s(table, now_s, retained, "vehicle's visit") if is_by_bay else None)
            return
        updater = self._updater(table)
        if name == "calibrate":
            _calibrate(table, updater, now_s, retained=retained, can_ask=origin == PAGE)
        elif name == "replace":
            time_s = _time_s(table, now_s, retained, "replacement")
            if not updater.changes.add_replacement(Replacement(values["id"], time_s, "an operator said so")):
                table.fail(f"the id {values['id']!r} belongs to another replacement. Give this one its own")
        elif name == "withdraw" and values.get("replacement") is not None:
            _withdraw_replacement(table, updater, table.required("replacement", str))
        elif name == "withdraw":
            _withdraw(table, updater, table.required("calibration", str))
        else:
            request = updater.requests.pending()
            if request is None or table.optional("request", str) not in (None, request.id):
                table.fail(f"that request is not open; {updater.battery.id} has {request.id if request else 'none'}")
            updater.dismiss(request, now_s)

    def _updater(self, table: Table) -> HealthUpdater:
        battery = table.required("battery", str)
        if battery not in self._updaters:
            table.fail(f"there is no battery {battery[:70]!r}. {suggest(battery[:70], self._updaters)}")
        return self._updaters[battery]


def _moment_s(table: Table, key: str) -> float:
    try:
        return parse_time(table.required(key, str))
    except ValueError as error:
        table.fail(f"{key} {error}")


def _history(table: Table, outbox: Outbox, battery: str | None) -> None:
    first, last = iso(_moment_s(table, "from")), "9999"
    if (text := table.optional("to", str)) is not None:
        is_whole_day = len(text.strip()) == len("2025-03-01")
        last = iso(_moment_s(table, "to") + (DAY_S - 1) * is_whole_day)
    if last < first:
        table.fail(f"to ({last}) is before from ({first})")
    if not outbox.send_again(first, last, battery):
        table.fail("there is no message in that period")


def _time_s(table: Table, now_s: float, retained: bool, event: str) -> float:
    if table.optional("time", str) is None:
        if retained:
            table.fail(f"a retained command may arrive much later, so it needs the time of the {event}")
        return now_s
    time_s = _moment_s(table, "time")
    if time_s > now_s + CLOCK_SLACK_S:
        table.fail(f"time {iso(time_s)} is in the future: the gateway's clock says {iso(now_s)}. Check both")
    return time_s


def _calibrate(table: Table, updater: HealthUpdater, now_s: float, *, retained: bool, can_ask: bool) -> None:
    """A test that would be flagged is stored, unless its sender is there to be asked first."""
    replaces, is_confirmed = table.optional("replaces", str), table.optional("confirm", bool)
    old = None if replaces is None else _withdraw(table, updater, replaces)
    test = _entered_test(table, old, now_s, retained)
    if old and (old.time_s, old.capacity_ah) == (test.time_s, test.capacity_ah):
        is_confirmed = is_confirmed or old.id in updater.history.confirmed()
    nominal_ah = updater.battery.nominal_ah
    online = replace(updater.battery, nominal_ah=nominal_ah * updater.changes.bank(nominal_ah).share(test.time_s))
    check_calibration(test, online)
    if not is_confirmed:
        saved = updater.history.saved()
        check_not_surprising(test, online, saved.health["soh_percent"] if saved else None)
        if can_ask and (message := updater.flag_for(test)):
            raise InputError(f"{message} {CONFIRM_IT}")
    if not updater.history.add_calibration(test, replaces):
        table.fail(f"the id {test.id!r} belongs to another calibration. Give this one its own")


def _entered_test(table: Table, old: Calibration | None, now_s: float, retained: bool) -> Calibration:
    """A correction keeps what it does not give again. A null clears a condition or the note."""
    values = asdict(old) if old else {}
    values["id"] = table.required("id", str)
    if not old or table.optional("time", str) is not None:
        time_s = _time_s(table, now_s, retained, "measurement")
        values["time_s"] = old.time_s if old and iso(old.time_s) == iso(time_s) else time_s
    if not old or table.optional("capacity_ah", float) is not None:
        values["capacity_ah"] = table.required("capacity_ah", float)
    for key in filter(table.has, CLEARABLE):
        values[key] = table.optional(key, str) if key == "note" else table.optional(key, float)
    return Calibration(**{key: value for key, value in values.items() if value is not None})


def _withdraw(table: Table, updater: HealthUpdater, name: str) -> Calibration:
    standing = {test.id: test for done in (True, False) for test in updater.history.calibrations(analysed=done)}
    if not updater.history.withdraw(name):
        table.fail(f"{updater.battery.id} has no calibration {name[:70]!r}. {suggest(name, standing)}")
    return standing[name]


def _withdraw_replacement(table: Table, updater: HealthUpdater, replacement: str) -> None:
    if table.optional("calibration", str) is not None:
        table.fail("it names a calibration and a replacement. Send one command for each")
    saved, changes = updater.history.saved(), updater.changes
    standing = {
        name: Replacement(name, pack["until_s"], pack["cause"])
        for pack in (saved.fold.earlier_packs if saved else ())
        for name in pack["replacements"]
    }
    is_done = changes.withdraw(replacement)
    if not is_done and not (replacement in standing and changes.withdraw_inferred(standing[replacement])):
        table.fail(f"{updater.battery.id} has no replacement {replacement[:70]!r}. {suggest(replacement, standing)}")
    updater.history.distrust_checkpoint()
