"""Takes the charges that other gateways forward."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from sqlite_utils import Database

from soh_gateway.config import Config
from soh_gateway.core.errors import InputError
from soh_gateway.core.messages import Fields, gateway_message
from soh_gateway.core.parcel import unpack
from soh_gateway.core.times import iso
from soh_gateway.core.topics import is_id, topic
from soh_gateway.service.relay import Relay, parse
from soh_gateway.store.database import transaction
from soh_gateway.store.outbox import Outbox
from soh_gateway.store.parcels import Parcels

CLOCK_SLACK_S = 3600

log = logging.getLogger(__name__)


class Collector(Relay):
    """The owner's end. `catch_up` is called once charges have come."""

    def __init__(self, db: Database, config: Config, catch_up: Callable[[float], None]) -> None:
        self._senders = {topic(gateway, "forward"): gateway for gateway in config.depot.gateways}
        self.topics = tuple(self._senders)
        self._db = db
        self._parcels = Parcels(db)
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
