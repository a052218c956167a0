"""Forwards a bay's charges to the gateway that owns the vehicle, and takes them there.

A broker may lose what it has acknowledged, so each charge needs a receipt.
"""

import base64
import json
import logging
import re
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast, get_args

import numpy as np
from sqlite_utils import Database

from soh_gateway.api.charge import Charge
from soh_gateway.api.errors import InputError
from soh_gateway.api.fields import Table
from soh_gateway.api.formatting import digest
from soh_gateway.api.samples import Floats, Samples, possible
from soh_gateway.api.times import iso, parse_time
from soh_gateway.api.values import SocScale
from soh_gateway.config import Config
from soh_gateway.depot.summary import JOINED, UNDELIVERED
from soh_gateway.depot.visit_store import Visits
from soh_gateway.messages.payloads import SCHEMA, Fields, gateway_message
from soh_gateway.messages.topics import is_id, topic
from soh_gateway.sessions.visits import Visit
from soh_gateway.store.database import transaction
from soh_gateway.store.history import History
from soh_gateway.store.incidents import DATA_LOSS_KINDS
from soh_gateway.store.outbox import Outbox

FORWARDED = "forwarded"  # the boot id of the clocks of charges that came from other gateways
WINDOW = 4  # charges that await their receipt
FIRST_RETRY_S, LAST_RETRY_S = 30.0, 3600.0
CLOCK_SLACK_S = 3600
LARGEST_SAMPLES = 96_000  # characters; cloud brokers take 128 KB
MOST_ROWS, MOST_COLUMNS, LARGEST_UNPACKED = 100_000, 64, 4_000_000
LONGEST_S = 3 * 86_400
STEPS = 10_000  # in a unit
_NEEDED = ("time_s", "current_a", "charge_ah", "gap")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ForwardedCharge:
    """A charge, with the times of its visit. Of two with the same session, the higher `revision` holds."""

    session: str
    revision: int
    bay: str
    vin: str | None
    from_s: float
    until_s: float
    charge: Charge


def pack(sent: ForwardedCharge) -> Fields:
    """The message's fields. A charge too long for one message loses every other row, as often as it takes."""
    charge = sent.charge
    while len(samples := _encode(charge.samples)) > LARGEST_SAMPLES:
        charge = _halved(charge)
    return {
        **{key: getattr(sent, key) for key in ("session", "revision", "bay", "vin")},
        "from": iso(sent.from_s),
        "until": iso(sent.until_s),
        "soc_scale": charge.soc_scale,
        "first_row": charge.first,
        "last_row": charge.last,
        "samples": samples,
    }


def _encode(rows: Samples) -> str:
    """Each column as the differences between its known values, in whole steps."""
    columns = {}
    for name, values in {"time_s": rows.time_s, **rows.columns}.items():
        known = np.abs(values) < 1e11
        cells = np.full(len(values), None)
        cells[known] = np.diff(np.round(values[known] * STEPS).astype(np.int64), prepend=0).tolist()
        columns[name] = cells.tolist()
    text = json.dumps(columns, separators=(",", ":")).encode()
    return base64.b64encode(zlib.compress(text, 9 if len(text) <= LARGEST_UNPACKED else 0)).decode()


def _halved(charge: Charge) -> Charge:
    rows = charge.samples
    kept = np.union1d(np.arange(0, len(rows), 2), [charge.first, charge.last])
    gap = np.maximum.reduceat(rows["gap"][: kept[-1] + 1], np.r_[0, kept[:-1] + 1])
    first, last = np.searchsorted(kept, [charge.first, charge.last]).tolist()
    return Charge(rows.take(kept).with_columns(gap=gap), first, last, charge.soc_scale)


def unpack(fields: Mapping[str, Any]) -> ForwardedCharge:
    """The charge in a message's fields. Raises InputError, with the cause."""
    table = Table(fields, "the charge", fields)
    session, bay, vin = table.required("session", str), table.required("bay", str), table.optional("vin", str)
    if not all(map(is_id, (session, bay, "none" if vin is None else vin))):
        table.fail("session, bay and vin must be ids")
    if not 0 <= (revision := table.required("revision", int)) < 2**53:
        table.fail("revision is out of range")
    if (soc_scale := table.required("soc_scale", str)) not in get_args(SocScale):
        table.fail("its soc_scale is unknown")
    try:
        from_s, until_s = (parse_time(table.required(key, str)) for key in ("from", "until"))
        rows = _decode(table.required("samples", str))
    except (ValueError, TypeError, OverflowError, RecursionError, zlib.error) as error:
        table.fail(f"it cannot be read: {str(error)[:100]}")
    first, last = table.required("first_row", int), table.required("last_row", int)
    if not 0 <= first < last < len(rows):
        table.fail("first_row and last_row are not rows of its samples")
    charge = Charge(rows, first, last, cast(SocScale, soc_scale))
    is_within = from_s - 1 <= charge.start_s and charge.end_s <= until_s + 1
    if not is_within or rows.time_s[-1] - rows.time_s[0] > LONGEST_S or charge.charge_ah <= 0:
        table.fail("its samples are not those of a charge in that visit")
    return ForwardedCharge(session, revision, bay, vin, from_s, until_s, charge)


def _decode(text: str) -> Samples:
    unpacker = zlib.decompressobj()
    cells = json.loads(unpacker.decompress(base64.b64decode(text, validate=True), LARGEST_UNPACKED))
    if not isinstance(cells, dict) or len(cells) > MOST_COLUMNS or not all(name in cells for name in _NEEDED):
        raise ValueError(f"samples needs the columns {', '.join(_NEEDED)}")
    columns: dict[str, Floats] = {}
    for name, steps in cells.items():
        if not re.fullmatch(r"\w{1,64}", name, re.ASCII) or not len(steps) == len(cells["time_s"]) <= MOST_ROWS:
            raise ValueError("a column has a bad name or length")
        if not all(step is None or (type(step) is int and abs(step) < 2**53) for step in steps):
            raise ValueError("a column holds more than whole numbers")
        values = np.array(steps, dtype=float)
        columns[name] = possible(name, np.where(np.isnan(values), np.nan, np.nancumsum(values) / STEPS))
    if not all(np.isfinite(columns[name]).all() for name in _NEEDED) or (np.diff(columns["time_s"]) < 0).any():
        raise ValueError("a row lacks its current or its charge, or is out of order")
    return Samples(columns.pop("time_s"), columns)


class Route(NamedTuple):
    """A gateway, its owner, and the id of the owner's present database."""

    gateway: str
    owner: str
    database_id: str | None


class Forwards:
    """The stored charges at both ends. At the owner, sessions and bays begin with their gateway's id. Times are UTC."""

    def __init__(self, db: Database) -> None:
        self._db = db

    def undelivered(self, owner: str) -> list[str]:
        """The sessions that the owner has not confirmed as they now stand, oldest first."""
        return [session for (session,) in self._db.execute(f"select session {UNDELIVERED} order by 1", [owner])]

    def load(self, session: str, revision: int) -> ForwardedCharge:
        """A charge of this gateway's, for the owner."""
        sql = f"select source, vin, from_s + utc_offset_s, until_s + utc_offset_s {JOINED} where session = ?"
        bay, vin, from_s, until_s = self._db.execute(sql, [session]).fetchone()
        return ForwardedCharge(session, revision, bay, vin, from_s, until_s, History(self._db, bay).load(session))

    def mark_delivered(self, session: str, until_s: float, route: Route) -> None:
        """Notes the owner's receipt."""
        self._db.execute(
            """update visits set delivered_as = ?, owner = ?, owner_record = ?, delivered_until_s = ?
               where charge = (select id from charges where session = ?)""",
            [*route, until_s, session],
        )
        self._db.execute("update charges set analysed = true where session = ?", [session])

    def forget_receipts(self, route: Route) -> None:
        """Forgets receipts from the owner's earlier databases. A charge sent under another id would come twice."""
        sql = "update visits set owner = null where delivered_as = ? and owner = ? and owner_record is not ?"
        self._db.execute(sql, route)

    def database_id(self) -> str:
        """An id that changes whenever this database may have lost charges: when it is new, recovered or restored."""
        begun = self._db.execute("select boot_id, base_s from clocks where id > 0 order by id limit 1").fetchall()
        losses = self._db.execute("select time_s from incidents where kind in (?, ?) order by id", DATA_LOSS_KINDS)
        return digest([begun, losses.fetchall()], 10)

    def forget_messages(self, topic: str, *, unsent_too: bool = False) -> None:
        """Deletes a topic's messages from the outbox. The last of all stays, so that no `seq` is used twice."""
        old = "topic = ? and (sent or ?) and seq < (select max(seq) from outbox)"
        self._db.execute(f"delete from outbox where {old}", [topic, unsent_too])

    def receive(self, gateway: str, sent: ForwardedCharge) -> None:
        """Records another gateway's charge, once. Of a later revision, the dates are taken."""
        db, session, charge = self._db, f"{gateway}.{sent.session}", sent.charge
        known = db.execute(f"select charges.id, revision, clock, end_s {JOINED} where session = ?", [session])
        if row := known.fetchone():
            number, revision, clock, end_s = row
            if revision is None or sent.revision <= revision:
                return
            shift_s = charge.end_s - end_s
            if (dated := self._clock(shift_s)) != clock:
                db.execute("update charges set clock = ?, redated = analysed where id = ?", [dated, number])
                Visits(db).request_recompute(number)
        else:
            visit = Visit(sent.vin, sent.from_s, sent.until_s)
            number, shift_s = Visits(db).add(f"{gateway}.{sent.bay}", charge, self._clock(0), visit), 0
            db.execute("update charges set session = ? where id = ?", [session, number])
        values = [sent.from_s - shift_s, sent.until_s - shift_s, sent.revision, number]
        db.execute("update visits set from_s = ?, until_s = ?, revision = ?, settled = false where charge = ?", values)

    def _clock(self, offset_s: float) -> int:
        """Such clocks are numbered downwards from 0, since the highest is the gateway's own."""
        sql = "select id from clocks where boot_id = ? and abs(utc_offset_s - ?) < 1"
        if row := self._db.execute(sql, [FORWARDED, offset_s]).fetchone():
            return int(row[0])
        number: int = self._db.execute("select min(coalesce(min(id), 1), 1) - 1 from clocks").fetchone()[0]
        self._db.execute("insert into clocks values (?, ?, 0, ?, null)", [number, FORWARDED, offset_s])
        return number


class Relay:
    """A gateway's part in forwarding, which here is none. `error` says why its charges do not reach the owner."""

    topics: tuple[str, ...] = ()
    error: str | None = None

    def greet(self) -> None:
        """Notes a new connection."""

    def receive(self, name: str, payload: bytes, now_s: float) -> None:
        """Takes a message on one of its `topics`."""

    def step(self, now_s: float) -> bool:
        """Is called while there is a connection. Returns whether it has queued a message."""
        return False


def parse(payload: bytes, gateway: str) -> dict[str, Any]:
    """A message that says it is from this gateway."""
    try:
        values = json.loads(payload)
        json.dumps(values, ensure_ascii=False).encode()  # half a surrogate pair cannot be stored
    except (ValueError, RecursionError):
        raise InputError("it is not JSON") from None
    if not isinstance(values, dict) or (values.get("schema"), values.get("gateway")) != (SCHEMA, gateway):
        raise InputError(f"it is not a message of {gateway} with schema {SCHEMA}")
    return values


class Forwarder(Relay):
    """Keeps a few charges in the outbox until the owner has them all."""

    def __init__(self, db: Database, gateway: str, owner: str) -> None:
        self.topics = (topic(owner, "receipt", gateway),)
        self._db = db
        self._forwards = Forwards(db)
        self._gateway = gateway
        self._owner = owner
        self._awaited: set[str] = set()
        self._refused: set[str] = set()
        self._wait_s = FIRST_RETRY_S
        self._retry_s: float | None = None
        self._seen_changes = -1

    def greet(self) -> None:
        """Starts afresh, since one of the two has just connected."""
        self._awaited, self._refused, self._wait_s, self._retry_s = set(), set(), FIRST_RETRY_S, None
        self._seen_changes = -1

    def step(self, now_s: float) -> bool:
        """Queues the next charges. While the owner does not answer, it sends one again, ever more rarely."""
        if self._retry_s is not None and not 0 < self._retry_s - now_s <= self._wait_s:
            if self._awaited and not self._refused:
                self.error = f"{self._owner} does not answer. Check that it runs, and lists this gateway in [depot]"
                log.warning("%s", self.error)
            wait_s = min(2 * self._wait_s, LAST_RETRY_S)
            self.greet()
            self._wait_s = wait_s
        if self._seen_changes == self._db.conn.total_changes:
            return False
        room = (WINDOW if self._wait_s == FIRST_RETRY_S else 1) - len(self._awaited)
        busy = self._awaited | self._refused
        due = [name for name in self._forwards.undelivered(self._owner) if name not in busy][: max(room, 0)]
        if due:
            self._queue(due, now_s)
        self._seen_changes = self._db.conn.total_changes
        return bool(due)

    def _queue(self, sessions: list[str], now_s: float) -> None:
        outbox = Outbox(self._db)
        with transaction(self._db):
            self._forwards.forget_messages(topic(self._gateway, "forward"), unsent_too=not self._awaited)
            for session in sessions:
                sent = self._forwards.load(session, outbox.last_seq() + 1)
                fields = {"owner": self._owner, **pack(sent)}
                outbox.add(gateway_message(self._gateway, "forward", sent.charge.end_s, fields))
        self._awaited.update(sessions)
        self._retry_s = self._retry_s or now_s + self._wait_s

    def receive(self, name: str, payload: bytes, now_s: float) -> None:
        """Takes a receipt. One without a session says that the owner has connected."""
        try:
            table = Table(values := parse(payload, self._owner), "the receipt", values)
            session, error, record = (table.optional(key, str) for key in ("session", "error", "record"))
            until_s = None if error or session is None else parse_time(table.required("until", str))
        except (InputError, ValueError, OverflowError) as fault:
            log.warning("a message on %s is left out: %s", name, fault)
            return
        route = Route(self._gateway, self._owner, record)
        with transaction(self._db):
            self._forwards.forget_receipts(route)
            if session is not None and until_s is not None:
                self._forwards.mark_delivered(session, until_s, route)
        if session is None:
            self.greet()
            return
        if until_s is not None:
            self._wait_s, self.error = FIRST_RETRY_S, self.error if self._refused else None
        elif session in self._awaited:
            self._refused.add(session)
            self.error = f"{self._owner} refused {session}: {str(error)[:300]!r}"
            log.warning("%s", self.error)
        self._awaited.discard(session)
        self._retry_s, self._seen_changes = now_s + self._wait_s if self._awaited or self._refused else None, -1


class Collector(Relay):
    """Takes other gateways' charges at their owner. `catch_up` is called once charges have come."""

    def __init__(self, db: Database, config: Config, catch_up: Callable[[float], None]) -> None:
        self._senders = {topic(gateway, "forward"): gateway for gateway in config.depot.gateways}
        self.topics = tuple(self._senders)
        self._db = db
        self._forwards = Forwards(db)
        self._gateway = config.gateway
        self._taken = {entry.battery.id for entry in (*config.batteries, *config.bays)}
        self._catch_up = catch_up
        self._is_new = self._has_charges = False

    def greet(self) -> None:
        self._is_new = True

    def step(self, now_s: float) -> bool:
        """On a new connection, it tells each gateway to send what that still has."""
        is_new, has_charges, self._is_new, self._has_charges = self._is_new, self._has_charges, False, False
        if is_new:
            with transaction(self._db):
                for sender in self._senders.values():
                    self._answer(sender, now_s, {})
        if has_charges:
            self._catch_up(now_s)
        return is_new or has_charges

    def receive(self, name: str, payload: bytes, now_s: float) -> None:
        """Stores a charge and queues its receipt, in one transaction."""
        sender, session = self._senders[name], None
        try:
            values = parse(payload, sender)
            session = values.get("session")
            with transaction(self._db):
                self._store(sender, values, now_s)
                self._answer(sender, now_s, {"session": session, "until": values["until"]})
            self._has_charges = True
        except InputError as error:
            log.warning("a message on %s is refused: %s", name, error)
            if isinstance(session, str) and is_id(session):
                with transaction(self._db):
                    self._answer(sender, now_s, {"session": session, "error": str(error)})

    def _store(self, sender: str, values: Mapping[str, Any], now_s: float) -> None:
        if values.get("owner") != self._gateway:
            raise InputError(f"it is for another owner than {self._gateway}")
        sent = unpack(values)
        if not all(is_id(f"{sender}.{name}") for name in (sent.bay, sent.session)):
            raise InputError("the gateway's id is too long to stand before a bay's or a session's. Shorten it")
        if f"{sender}.{sent.bay}" in self._taken:
            raise InputError(f"{self._gateway} has a {sender}.{sent.bay} of its own. Rename one of the two")
        if sent.until_s > now_s + CLOCK_SLACK_S:
            raise InputError(f"it is dated {iso(sent.until_s)}, and the owner's clock says {iso(now_s)}. Check both")
        self._forwards.receive(sender, sent)

    def _answer(self, sender: str, now_s: float, fields: Fields) -> None:
        body = {"session": None, "until": None, "error": None, "record": self._forwards.database_id(), **fields}
        message = gateway_message(self._gateway, f"receipt/{sender}", now_s, body)
        self._forwards.forget_messages(message.topic)
        Outbox(self._db).add(message)
