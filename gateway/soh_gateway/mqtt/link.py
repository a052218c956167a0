"""A connection to the broker, made again for as long as it takes.

Each attempt has a client of its own, so nothing lingers in paho's memory: after a break the outbox
alone says what is still to send. paho's callbacks only put events on a queue.
"""

import json
import logging
import ssl
import threading
from collections.abc import Callable
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, TypeAlias

from paho.mqtt.client import Client, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from soh_gateway.core.address import Address
from soh_gateway.core.values import Message

KEEPALIVE_S = 120
ANSWER_S = 15.0
FIRST_RETRY_S, LAST_RETRY_S = 0.5, 30.0
_NEVER_EXPIRES = 0xFFFF_FFFF

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Presence:
    """What a running gateway has that a replay has not: a last will, and a session that keeps commands."""

    will: Message
    commands: str


@dataclass(frozen=True)
class Connected:
    client: Client


@dataclass(frozen=True)
class Disconnected:
    pass


@dataclass(frozen=True)
class Acknowledged:
    mid: int
    refusal: str | None


@dataclass(frozen=True)
class Received:
    """An incoming message. The broker sends it again unless `acknowledge` is called."""

    topic: str
    payload: bytes
    retained: bool
    acknowledge: Callable[[], object]


Event: TypeAlias = Connected | Disconnected | Acknowledged | Received


def encode(message: Message) -> bytes:
    """The bytes of a payload."""
    return b"" if message.payload is None else json.dumps(message.payload, separators=(",", ":")).encode()


class Link(threading.Thread):
    """Puts events on `events`, and calls `wake` after each. `error` says why there is no connection."""

    def __init__(self, address: Address, client_id: str, presence: Presence | None, wake: Callable[[], None]) -> None:
        super().__init__(name="mqtt", daemon=True)
        self.address = address
        self.events: SimpleQueue[Event] = SimpleQueue()
        self.error: str | None = None
        self._client_id = client_id
        self._presence = presence
        self._wake = wake
        self._version_5 = address.try_version_5
        self._stopping = threading.Event()
        self._over = threading.Event()  # this attempt's
        self._answered = False

    def run(self) -> None:
        wait_s = FIRST_RETRY_S
        while not self._stopping.is_set():
            try:
                wait_s = FIRST_RETRY_S if self._attempt() else wait_s
            except Exception as error:  # sockets, TLS and WebSockets each have their own
                self._report(str(error) or repr(error))
            self._stopping.wait(wait_s)
            wait_s = min(2 * wait_s, LAST_RETRY_S)

    def stop(self) -> None:
        """Disconnects in good order, so that the broker drops the will."""
        self._stopping.set()
        self._over.set()
        self.join(2)

    def _attempt(self) -> bool:
        """Connects, and returns once that connection is over: whether the broker accepted it."""
        self._over, self._answered = threading.Event(), False
        accepted = threading.Event()
        client = self._new_client(accepted)
        options: dict[str, Any] = {}
        if self._version_5 and self._presence:
            options = {"clean_start": False, "properties": Properties(PacketTypes.CONNECT)}  # type: ignore[no-untyped-call]
            options["properties"].SessionExpiryInterval = _NEVER_EXPIRES
        client.connect(self.address.host, self.address.port, KEEPALIVE_S, **options)
        client.loop_start()
        if not self._stopping.is_set() and not self._over.wait(ANSWER_S) and accepted.is_set():
            self._over.wait()
        client.disconnect()
        client.loop_stop()
        if accepted.is_set():
            self._emit(Disconnected())
            self._report("the connection was lost")
        elif not self._answered:  # how some brokers refuse a version of MQTT
            self._version_5 = not self._version_5
            self._report("the broker did not answer in this version of MQTT, or wants TLS")
        return accepted.is_set()

    def _new_client(self, accepted: threading.Event) -> Client:
        address, over = self.address, self._over
        client = Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            clean_session=None if self._version_5 else self._presence is None,
            protocol=MQTTv5 if self._version_5 else MQTTv311,
            transport="websockets" if address.scheme in ("ws", "wss") else "tcp",
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.ws_set_options(address.path or "/mqtt")
        if address.scheme in ("mqtts", "wss"):
            client.tls_set_context(ssl.create_default_context(cafile=address.ca_file))
        if address.username:
            client.username_pw_set(address.username, address.password)
        if self._presence:
            client.will_set(self._presence.will.topic, encode(self._presence.will), qos=1, retain=True)
        client.on_connect = lambda client, _data, _flags, code, _properties: self._on_connect(client, code, accepted)
        client.on_disconnect = lambda *_: over.set()
        client.on_publish = lambda _client, _data, mid, code, _properties: self._emit(
            Acknowledged(mid, str(code) if code.is_failure else None)
        )
        client.on_message = self._on_message
        return client

    def _on_connect(self, client: Client, code: ReasonCode, accepted: threading.Event) -> None:
        self._answered = code != "Unsupported protocol version"
        if code.is_failure:
            if self._answered:
                self._report(f"the broker refused the connection: {code}")
            return
        accepted.set()
        self.error = None
        log.info("connected to %s", self.address)
        if self._presence and self._version_5:
            client.subscribe(self._presence.commands, options=SubscribeOptions(qos=1, retainAsPublished=True))
        elif self._presence:
            client.subscribe(self._presence.commands, qos=1)
        self._emit(Connected(client))

    def _on_message(self, client: Client, _data: object, message: MQTTMessage) -> None:
        mid, qos = message.mid, message.qos
        self._emit(Received(message.topic, bytes(message.payload), bool(message.retain), lambda: client.ack(mid, qos)))

    def _emit(self, event: Event) -> None:
        self.events.put(event)
        self._wake()

    def _report(self, error: str) -> None:
        if error != self.error and not self._stopping.is_set():
            self.error = error
            log.log(logging.WARNING if self._presence else logging.DEBUG, "%s: %s", self.address, error)
