"""Sends a bay's charges to their owner. A broker may lose what it has acknowledged, so each needs a receipt."""

import logging

from sqlite_utils import Database

from soh_gateway.core.errors import InputError
from soh_gateway.core.fields import Table
from soh_gateway.core.messages import gateway_message
from soh_gateway.core.parcel import pack
from soh_gateway.core.times import parse_time
from soh_gateway.core.topics import topic
from soh_gateway.service.relay import Relay, parse
from soh_gateway.store.database import transaction
from soh_gateway.store.outbox import Outbox
from soh_gateway.store.parcels import Parcels, Route

WINDOW = 4  # charges that await their receipt
FIRST_RETRY_S, LAST_RETRY_S = 30.0, 3600.0

log = logging.getLogger(__name__)


class Forwarder(Relay):
    """Keeps a few charges in the outbox until the owner has them all."""

    def __init__(self, db: Database, gateway: str, owner: str) -> None:
        self.topics = (topic(owner, "receipt", gateway),)
        self._db = db
        self._parcels = Parcels(db)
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
