"""One attempt to connect, and the connection that comes of it.

Each has a client of its own, so nothing lingers in paho's memory: after a break the outbox alone says what is still
to send. paho's own loop wakes every second; this one sleeps until there is traffic or a ping may be due.
"""

import contextlib
import select
import socket
import time
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import MQTT_LOG_ERR, Client, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from soh_gateway.config.address import Address
from soh_gateway.messages.topics import PREFIX, moved
from soh_gateway.mqtt import intake
from soh_gateway.mqtt.events import TOO_LARGE, Acknowledged, Connected, Event, Presence, encode
from soh_gateway.mqtt.tls import explain, tls_context

ANSWER_S = 15.0
LONGEST_SLEEP_S = 30.0
UNSUPPORTED = "Unsupported protocol version"
FILTERS_A_PACKET = 8  # the most that AWS IoT Core takes
NEVER_EXPIRES = 0xFFFF_FFFF
# AWS IoT Core does not match `a` with `a/#`, and other brokers send a message once for each filter that matches it.
_AT_AND_BELOW = ("", "/+", "/+/+", "/+/+/+/#")
_REFUSALS = (TOO_LARGE, "Not authorized", "Topic name invalid", "Retain not supported", "QoS not supported")


def granted_expiry_s(connack: Properties | None) -> int | None:
    """How long the broker keeps a session that was asked to last for ever. None if it names no limit."""
    seconds = getattr(connack, "SessionExpiryInterval", NEVER_EXPIRES)
    return None if seconds == NEVER_EXPIRES else seconds


class Connection:
    """Call `open`, `serve` while that is true, and `close`. Only `end` and the client are for other threads.

    `answer` is the broker's to the attempt, and `cause` is why the connection ended, as far as is known.
    """

    def __init__(
        self,
        address: Address,
        client_id: str,
        presence: Presence | None,
        *,
        version_5: bool,
        emit: Callable[[Event], None],
        receive: Callable[[Client, MQTTMessage], None],
    ) -> None:
        self.answer: ReasonCode | None = None
        self.cause: str | None = None
        self.refusal: str | None = None
        self.subscription_error: str | None = None
        self.is_subscribed = False
        topics = [*(presence.commands + levels for levels in _AT_AND_BELOW), *presence.more] if presence else []
        self.topics = [moved(name, PREFIX, address.prefix) for name in topics]
        self._asked: dict[int | None, list[str]] = {}  # the filters of each SUBSCRIBE, by its packet id
        self._address, self._presence, self._emit = address, presence, emit
        self._is_ending = False
        self._answer_by_s = 0.0
        self._bell, self._ear = socket.socketpair()
        self._bell.setblocking(False)
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if version_5 else presence is None,
            protocol=MQTTv5 if version_5 else MQTTv311,
            transport="websockets" if address.scheme in ("ws", "wss") else "tcp",
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.on_connect = lambda _client, _data, flags, code, properties: self._on_connect(flags[0], code, properties)
        client.on_disconnect = lambda _client, _data, flags, code, _: self._on_disconnect(flags[0], code)
        client.on_subscribe = lambda _client, _data, mid, codes, _: self._on_subscribe(mid, codes)
        client.on_publish = lambda _client, _data, mid, code, _: emit(
            Acknowledged(mid, str(code) if code.is_failure else None)
        )
        client.on_message = lambda client, _data, message: receive(client, message)
        client.on_log = lambda _client, _data, level, text: self._on_log(level, text)
        client.on_socket_register_write = lambda *_: self._ring()

    @property
    def is_accepted(self) -> bool:
        """Whether the broker let the gateway in."""
        return self.answer is not None and not self.answer.is_failure

    def open(self) -> None:
        """Reaches the broker, and asks to be let in. Sockets, TLS and WebSockets each raise errors of their own."""
        address, client = self._address, self._client
        client.connect_timeout = ANSWER_S
        client.ws_set_options(address.path or "/mqtt")
        if address.is_encrypted:
            client.tls_set_context(tls_context(address))
        if address.username:
            client.username_pw_set(address.username, address.password)
        options: dict[str, Any] = {}
        if self._presence:
            will = self._presence.will
            client.will_set(moved(will.topic, PREFIX, address.prefix), encode(will), qos=1, retain=True)
        if self._presence and client.protocol == MQTTv5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = NEVER_EXPIRES
            properties.ReceiveMaximum = intake.WINDOW
            properties.MaximumPacketSize = intake.LARGEST_PACKET_BYTES
            options = {"clean_start": False, "properties": properties}
        client.connect(address.host, address.port, int(address.keepalive_s), **options)
        self._answer_by_s = time.monotonic() + ANSWER_S

    def serve(self) -> bool:
        """Sleeps until there is something to do, and does it. Returns whether the connection goes on."""
        client, now_s = self._client, time.monotonic()
        stream: Any = client.socket()
        if stream is None or self._is_ending or (not self.answer and now_s >= self._answer_by_s):
            return False
        sleep_s = min(client.keepalive / 4 or LONGEST_SLEEP_S, LONGEST_SLEEP_S)
        is_buffered = hasattr(stream, "pending") and stream.pending()  # by TLS, where poll does not see it
        poll = select.poll()
        poll.register(self._ear, select.POLLIN)
        poll.register(stream, select.POLLIN | (select.POLLOUT if client.want_write() else 0))
        ready = dict(poll.poll(0 if is_buffered else 1000 * (sleep_s if self.answer else self._answer_by_s - now_s)))
        if self._ear.fileno() in ready:
            self._ear.recv(4096)
        if is_buffered or ready.get(stream.fileno(), 0) & ~select.POLLOUT:
            self._read()
        if client.want_write():
            client.loop_write()
        client.loop_misc()
        return True

    def _read(self) -> None:
        if self._client.loop_read() == MQTTErrorCode.MQTT_ERR_PROTOCOL and self.is_accepted:
            self.cause = self.cause or "the broker broke the protocol"

    def end(self) -> None:
        """Has `serve` return."""
        self._is_ending = True
        self._ring()

    def close(self) -> None:
        """Disconnects in good order if that is still possible, so that the broker drops the will."""
        with contextlib.suppress(OSError), self._bell, self._ear:
            self._client.disconnect()
            self._client.loop_write()
            if stream := self._client.socket():
                stream.close()

    def _ring(self) -> None:
        with contextlib.suppress(OSError):  # it is ringing already, or closed
            self._bell.send(b"\0")

    def _on_connect(self, has_session: bool, code: ReasonCode, properties: Properties | None) -> None:
        self.answer = code
        if code.is_failure:
            return
        options: Any = SubscribeOptions(qos=1, retainAsPublished=True) if self._client.protocol == MQTTv5 else 1
        for start in range(0, len(self.topics), FILTERS_A_PACKET):
            names = self.topics[start : start + FILTERS_A_PACKET]
            self._asked[self._client.subscribe([(name, options) for name in names])[1]] = names
        if has_session and self.topics:  # version 0.2 left this filter in it, which would bring each command twice
            self._client.unsubscribe(f"{self.topics[0]}/#")
        largest, window = (getattr(properties, name, None) for name in ("MaximumPacketSize", "ReceiveMaximum"))
        self._emit(Connected(self._client, largest, window, granted_expiry_s(properties)))

    def _on_subscribe(self, mid: int, codes: list[ReasonCode]) -> None:
        self.is_subscribed = True
        for name, code in zip(self._asked.pop(mid, ()), codes, strict=False):
            if code.is_failure and not self.subscription_error:
                self.subscription_error = f"the broker refused the subscription to {name}: {code}"

    def _on_disconnect(self, is_from_broker: bool, code: ReasonCode) -> None:
        if is_from_broker or code == "Keep alive timeout":
            self.cause = str(code)
            self.refusal = self.cause if self.cause in _REFUSALS else None

    def _on_log(self, level: int, text: str) -> None:
        """paho tells of a socket's errors in no other way."""
        if level == MQTT_LOG_ERR:
            self.cause = self.cause or explain(text.removeprefix("failed to receive on socket: "))
        elif text.startswith("Received malformed packet") and "Expected exactly one name" in text:
            self.cause = self.refusal = f"a reason that MQTT does not allow here. From Mosquitto it means: {TOO_LARGE}"
