"""An operator's short visit to the broker. It has no session, and gives up at the first failure."""

import contextlib
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from soh_gateway.api.errors import GatewayError
from soh_gateway.config.address import Address
from soh_gateway.mqtt.connection import FILTERS_A_PACKET, NEVER_EXPIRES, granted_expiry_s
from soh_gateway.mqtt.tls import explain, tls_context

ANSWER_S = 15.0
PROOF_OF_ORDER = 200  # retained messages
_NO_TOPIC = "none"  # leaving it changes nothing, but is answered after all that was asked before


class Connection:
    """Topics go in and come out without the prefix. `is_probe` asks for a lasting session, until `close`."""

    def __init__(self, address: Address, *, is_probe: bool = False) -> None:
        self._address, self._is_probe = address, is_probe
        self._connack: Properties | None = None
        self._prefix = f"{address.prefix}/"
        self._inbox: deque[MQTTMessage] = deque()
        self._answers: dict[int, Sequence[ReasonCode]] = {}  # by packet id; 0 is the connection's
        self._prompt, self._was_late = 0, False  # retained messages that came before the next answer, and after it
        if not (self._connect(MQTTv5) or self._connect(MQTTv311)):
            raise GatewayError(f"{address}: no MQTT broker answered. Check the port, and whether it wants TLS")

    def _connect(self, version: MQTTProtocolVersion) -> bool:
        """False if the broker may not know this version."""
        address, answers = self._address, self._answers
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            f"soh-fleet-{uuid.uuid4().hex[:12]}",
            protocol=version,
            transport="websockets" if address.scheme in ("ws", "wss") else "tcp",
            reconnect_on_failure=False,
        )
        client.ws_set_options(address.path or "/mqtt")
        if address.username:
            client.username_pw_set(address.username, address.password)
        client.on_connect = lambda _client, _data, _flags, code, properties: self._on_connect(code, properties)
        client.on_publish = lambda _client, _data, mid, code, _properties: answers.update({mid: [code]})
        client.on_subscribe = lambda _client, _data, mid, codes, _properties: answers.update({mid: codes})
        client.on_unsubscribe = lambda _client, _data, mid, _codes, _properties: answers.update({mid: []})
        client.on_message = lambda _client, _data, message: self._inbox.append(message)
        if address.is_encrypted:
            client.tls_set_context(tls_context(address))
        try:
            client.connect(address.host, address.port, properties=self._expiry(PacketTypes.CONNECT, NEVER_EXPIRES))
        except Exception as error:  # sockets, TLS and WebSockets each have their own
            advised = explain(str(error)).replace("ca_file", "--ca-file").replace("cert_file", "--cert-file")
            cause = f"{error}. Check the URL and the certificates" if advised == str(error) else advised
            raise GatewayError(f"{address}: {cause}") from None
        try:
            (code,) = self._answer(0)
        except GatewayError:
            return False
        if code.is_failure and code != "Unsupported protocol version":
            raise GatewayError(f"{address} refused the connection: {code}. Check the username and the password")
        return not code.is_failure

    def _on_connect(self, code: ReasonCode, properties: Properties | None) -> None:
        self._answers[0], self._connack = [code], properties

    def _expiry(self, packet: int, seconds: int) -> Properties | None:
        if not self._is_probe or self._client.protocol != MQTTv5:
            return None
        properties = Properties(packet)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = seconds
        return properties

    def session_expiry_s(self) -> int | None:
        """How long the broker keeps the session of a gateway that is offline, if it names a limit."""
        with contextlib.suppress(GatewayError), contextlib.closing(Connection(self._address, is_probe=True)) as probe:
            return granted_expiry_s(probe._connack)
        return None

    def subscribe(self, topics: Sequence[str], qos: int = 0) -> None:
        """At QoS 0, retained messages do not count against the broker's queue for unacknowledged ones."""
        asked = self._send(topics, lambda names: self._client.subscribe([(name, qos) for name in names])[1])
        self._check(asked + self._send([_NO_TOPIC], lambda names: self._client.unsubscribe(names)[1]))

    def unsubscribe(self, topics: Sequence[str]) -> None:
        """Does not wait for the answer."""
        self._send(topics, lambda names: self._client.unsubscribe(names)[1])

    def publish(self, topic: str, payload: bytes) -> None:
        """Returns once the broker has the message."""
        self._check(self._send([topic], lambda names: self._client.publish(names[0], payload, qos=1).mid))

    def _send(self, topics: Sequence[str], send: Callable[[list[str]], Any]) -> list[tuple[int, list[str]]]:
        """The id of each packet, and its topics."""
        names = [self._prefix + topic for topic in topics]
        packets = [names[start : start + FILTERS_A_PACKET] for start in range(0, len(names), FILTERS_A_PACKET)]
        sent = [(send(packet), packet) for packet in packets]
        for mid, _ in sent:
            self._answers.pop(mid, None)  # ids come round again
        return sent

    def _check(self, sent: Sequence[tuple[int, list[str]]]) -> None:
        for mid, names in sent:
            for name, code in zip(names, self._answer(mid), strict=False):
                if code.is_failure:
                    fix = "Check its access rules" + ", or name the gateways with --gateways" * ("+" in name)
                    raise GatewayError(f"{self._address} refused {name}: {code}. {fix}")

    def retained(self, quiet_s: float) -> Iterator[tuple[str, bytes]]:
        """After `subscribe`: messages, until no retained one has come for `quiet_s`.

        That wait is saved once the broker has shown that it sends them all before it answers the next packet.
        """
        self._prompt += sum(message.retain for message in self._inbox)
        while self._inbox:
            yield from self._opened(self._inbox.popleft())
        deadline_s = time.monotonic() + quiet_s * (self._was_late or self._prompt < PROOF_OF_ORDER)
        while message := self._next(deadline_s):
            if message.retain:
                deadline_s, self._was_late = time.monotonic() + quiet_s, True
            yield from self._opened(message)

    def live(self, deadline_s: float) -> Iterator[tuple[str, bytes]]:
        """Messages that are published from now until a time of the monotonic clock."""
        while message := self._next(deadline_s):
            if not message.retain:
                yield from self._opened(message)

    def _opened(self, message: MQTTMessage) -> Iterator[tuple[str, bytes]]:
        if message.topic.startswith(self._prefix):
            yield message.topic.removeprefix(self._prefix), bytes(message.payload)

    def _next(self, deadline_s: float) -> MQTTMessage | None:
        while not self._inbox and (left_s := deadline_s - time.monotonic()) > 0:
            self._read(left_s)
        return self._inbox.popleft() if self._inbox else None

    def _answer(self, mid: int) -> Sequence[ReasonCode]:
        """The time allowed starts again with each retained message, since those come first."""
        deadline_s = time.monotonic() + ANSWER_S
        while mid not in self._answers:
            if time.monotonic() > deadline_s:
                raise GatewayError(f"{self._address} has not answered for {ANSWER_S:g} s. Try again")
            waiting = len(self._inbox)
            try:
                self._read(1.0)
            except GatewayError:
                if mid not in self._answers:  # a refusal may end the connection too
                    raise
            if len(self._inbox) > waiting and self._inbox[-1].retain:
                deadline_s = time.monotonic() + ANSWER_S
        return self._answers.pop(mid)

    def _read(self, longest_s: float) -> None:
        try:
            is_lost = self._client.loop(min(longest_s, 1.0)) != MQTTErrorCode.MQTT_ERR_SUCCESS
        except Exception:  # paho raises all kinds on bytes that are not MQTT
            is_lost = True
        if is_lost:
            raise GatewayError(f"{self._address}: the connection was lost. Try again, and check the access rules")

    def close(self) -> None:
        """Disconnects."""
        self._client.disconnect(properties=self._expiry(PacketTypes.DISCONNECT, 0))
