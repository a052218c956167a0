"""Forwards a bay's charges to the gateway that owns the vehicle, and takes them there.

A broker may lose what it has acknowledged, so each charge needs a receipt.
"""

import json
import logging
from collections.abc import Callable, Mapping
from typing import Any

from sqlite_utils import Database

from soh_gateway.api.errors import InputError
from soh_gateway.api.fields import Table
from soh_gateway.api.times import iso, parse_time
from soh_gateway.config import Config
from soh_gateway.depot.forward_codec import pack, unpack
from soh_gateway.depot.forward_store import Forwards, Route
from soh_gateway.messages.payloads import SCHEMA, Fields, gateway_message
from soh_gateway.messages.topics import is_id, topic
from soh_gateway.store.database import transaction
from soh_gateway.store.outbox import Outbox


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


WINDOW = 4  # charges that await their receipt
FIRST_RETRY_S, LAST_RETRY_S = 30.0, 3600.0

log = logging.getLogger(__name__)


class Forwarder(Relay):
    """Keeps a few charges in the outbox until the owner has them all."""

    def __init__(self, db: Database, gateway: str, owner: str) -> None:
        self.topics = (topic(owner, "receipt", gateway),)
        self._db = db
        self._parcels = Forwards(db)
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
        """While the owner does not answer, one charge is sent again, ever more rarely."""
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
        due = [name for name in self._parcels.undelivered(self._owner) if name not in busy][: max(room, 0)]
        if due:
            self._queue(due, now_s)
        self._seen_changes = self._db.conn.total_changes
        return bool(due)

    def _queue(self, sessions: list[str], now_s: float) -> None:
        outbox = Outbox(self._db)
        with transaction(self._db):
            self._parcels.forget_messages(topic(self._gateway, "forward"), unsent_too=not self._awaited)
            for session in sessions:
                parcel = self._parcels.parcel(session, outbox.last_seq() + 1)
                fields = {"owner": self._owner, **pack(parcel)}
                outbox.add(gateway_message(self._gateway, "forward", parcel.charge.end_s, fields))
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
            self._parcels.doubt_receipts(route)
            if session is not None and until_s is not None:
                self._parcels.mark_delivered(session, until_s, route)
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


CLOCK_SLACK_S = 3600


class Collector(Relay):
    """The owner's end. `catch_up` is called once charges have come."""

    def __init__(self, db: Database, config: Config, catch_up: Callable[[float], None]) -> None:
        self._senders = {topic(gateway, "forward"): gateway for gateway in config.depot.gateways}
        self.topics = tuple(self._senders)
        self._db = db
        self._parcels = Forwards(db)
        self._gateway = config.gateway
        self._taken = {entry.battery.id for entry in (*config.batteries, *config.bays)}
        self._catch_up = catch_up
        self._is_new = self._has_news = False

    def greet(self) -> None:
        self._is_new = True

    def step(self, now_s: float) -> bool:
        """On a new connection, it tells each gateway to send what that still has."""
        is_new, has_news, self._is_new, self._has_news = self._is_new, self._has_news, False, False
        if is_new:
            with transaction(self._db):
                for sender in self._senders.values():
                    self._answer(sender, now_s, {})
        if has_news:
            self._catch_up(now_s)
        return is_new or has_news

    def receive(self, name: str, payload: bytes, now_s: float) -> None:
        """The charge and its receipt are one transaction."""
        sender, session = self._senders[name], None
        try:
            values = parse(payload, sender)
            session = values.get("session")
            with transaction(self._db):
                self._store(sender, values, now_s)
                self._answer(sender, now_s, {"session": session, "until": values["until"]})
            self._has_news = True
        except InputError as error:
            log.warning("a message on %s is refused: %s", name, error)
            if isinstance(session, str) and is_id(session):
                with transaction(self._db):
                    self._answer(sender, now_s, {"session": session, "error": str(error)})

    def _store(self, sender: str, values: Mapping[str, Any], now_s: float) -> None:
        if values.get("owner") != self._gateway:
            raise InputError(f"it is for another owner than {self._gateway}")
        parcel = unpack(values)
        if not all(is_id(f"{sender}.{name}") for name in (parcel.bay, parcel.session)):
            raise InputError("the gateway's id is too long to stand before a bay's or a session's. Shorten it")
        if f"{sender}.{parcel.bay}" in self._taken:
            raise InputError(f"{self._gateway} has a {sender}.{parcel.bay} of its own. Rename one of the two")
        if parcel.until_s > now_s + CLOCK_SLACK_S:
            raise InputError(f"it is dated {iso(parcel.until_s)}, and the owner's clock says {iso(now_s)}. Check both")
        self._parcels.receive(sender, parcel)

    def _answer(self, sender: str, now_s: float, fields: Fields) -> None:
        body = {"session": None, "until": None, "error": None, "record": self._parcels.record(), **fields}
        message = gateway_message(self._gateway, f"receipt/{sender}", now_s, body)
        self._parcels.forget_messages(message.topic)
        Outbox(self._db).add(message)
