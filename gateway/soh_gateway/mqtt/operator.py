"""A blocking client for a short visit to the broker. It has no session, and gives up at the first failure."""

import contextlib
import math
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from paho.mqtt.client import Client, MQTTMessage, MQTTv5

from soh_gateway.api.errors import GatewayError
from soh_gateway.config.address import Address
from soh_gateway.mqtt.connection import ANSWER_S, NO_TOPIC, UNSUPPORTED, Acknowledged, Connected, Connection, Event
from soh_gateway.mqtt.tls import explain

PROOF_OF_ORDER = 200  # assumed: after this many prompt retained messages, the broker is taken to send them all first


class OperatorClient:
    """Drives one `Connection` in the caller's thread. Topics go in and come out without the prefix."""

    def __init__(self, address: Address, *, tests_session: bool = False) -> None:
        self._address, self._prefix = address, f"{address.prefix}/"
        self._inbox: deque[MQTTMessage] = deque()
        self._events: list[Event] = []
        self._prompt, self._was_late = 0, False  # retained messages that came before the next answer, and after it
        connected = (address.try_version_5 and self._connect(True, tests_session)) or self._connect(False, False)
        if not connected:
            cause = self._connection.tls_error and self._connection.cause
            advice = cause or "no MQTT broker answered. Check the port, and whether it wants TLS, or try again"
            raise GatewayError(f"{address}: {advice}")
        self._connected = connected

    def _connect(self, version_5: bool, tests_session: bool) -> Connected | None:
        """Returns None if the broker may not know this version."""
        address, name, emit = self._address, f"soh-fleet-{uuid.uuid4().hex[:12]}", self._events.append
        self._connection = connection = Connection(
            address, name, None, version_5=version_5, emit=emit, receive=self._receive, tests_session=tests_session
        )
        try:
            connection.open()
        except GatewayError:
            raise
        except Exception as error:  # sockets, TLS and WebSockets each have their own
            advised = explain(error, lambda key: f"--{key.replace('_', '-')}")
            cause = f"{error}. Check the URL and the certificates" if advised == str(error) else advised
            raise GatewayError(f"{address}: {cause}") from None
        with contextlib.suppress(GatewayError):
            self._wait_until(lambda: connection.answer is not None)
        if connection.is_accepted and isinstance(event := self._events.pop(), Connected):
            return event
        connection.close()
        if (code := connection.answer) and code != UNSUPPORTED:
            is_busy = code in ("Server unavailable", "Server busy")
            advice = "Try again" if is_busy else "Check the username and the password"
            raise GatewayError(f"{address} refused the connection: {code}. {advice}")
        return None

    def _receive(self, client: Client, message: MQTTMessage) -> None:
        client.ack(message.mid, message.qos)
        if message.topic.startswith(self._prefix):
            self._inbox.append(message)

    def session_expiry_s(self) -> float | None:
        """How long the broker keeps an offline gateway's session. None if it cannot say, as in MQTT 3.1.1."""
        with contextlib.suppress(GatewayError):
            probe = OperatorClient(self._address, tests_session=True)
            probe.close()
            if (granted := probe._connected).client.protocol == MQTTv5:
                return math.inf if granted.session_expiry_s is None else granted.session_expiry_s
        return None

    def subscribe(self, topics: Sequence[str], qos: int = 0) -> None:
        """Subscribes, and waits for the answer. At QoS 0, retained messages do not fill the broker's queue."""
        self._connection.subscribe([self._prefix + topic for topic in topics], qos)
        self.unsubscribe([NO_TOPIC])
        self._wait_until(lambda: not self._connection.unanswered or bool(self._connection.subscription_error))
        if error := self._connection.subscription_error:
            fix = "Check its access rules" + ", or name the gateways with --gateways" * ("+" in topics[0])
            raise GatewayError(f"{self._address}: {error}. {fix}")

    def unsubscribe(self, topics: Sequence[str]) -> None:
        """Unsubscribes, without waiting for the answer."""
        self._connection.unsubscribe([self._prefix + topic for topic in topics])

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Returns once the broker has the message."""
        topic = self._prefix + topic
        self._connected.client.publish(topic, payload, qos=1, retain=retain)
        self._wait_until(lambda: bool(self._events))
        if isinstance(event := self._events.pop(), Acknowledged) and event.refusal:
            raise GatewayError(f"{self._address} refused {topic}: {event.refusal}. Check its access rules")

    def retained(self, quiet_s: float) -> Iterator[tuple[str, bytes]]:
        """The messages that follow `subscribe`, until no retained one has come for `quiet_s`.

        That wait is saved once the broker has shown that it sends them all before it answers the next packet.
        """
        self._prompt += sum(message.retain for message in self._inbox)
        while self._inbox:
            yield self._opened(self._inbox.popleft())
        deadline_s = time.monotonic() + quiet_s * (self._was_late or self._prompt < PROOF_OF_ORDER)
        while message := self._next(deadline_s):
            if message.retain:
                deadline_s, self._was_late = time.monotonic() + quiet_s, True
            yield self._opened(message)

    def live(self, deadline_s: float) -> Iterator[tuple[str, bytes]]:
        """The messages that are published from now until a time of the monotonic clock."""
        while message := self._next(deadline_s):
            if not message.retain:
                yield self._opened(message)

    def _opened(self, message: MQTTMessage) -> tuple[str, bytes]:
        return message.topic.removeprefix(self._prefix), bytes(message.payload)

    def _next(self, deadline_s: float) -> MQTTMessage | None:
        while not self._inbox and (left_s := deadline_s - time.monotonic()) > 0:
            self._serve(left_s)
        return self._inbox.popleft() if self._inbox else None

    def _wait_until(self, is_answered: Callable[[], bool]) -> None:
        """Waits for an answer. The time allowed starts again with each retained message, since those come first."""
        deadline_s = time.monotonic() + ANSWER_S
        while not is_answered():
            if time.monotonic() > deadline_s:
                raise GatewayError(f"{self._address} has not answered for {ANSWER_S:g} s. Try again")
            waiting = len(self._inbox)
            self._serve(1.0)
            if len(self._inbox) > waiting and self._inbox[-1].retain:
                deadline_s = time.monotonic() + ANSWER_S

    def _serve(self, longest_s: float) -> None:
        with contextlib.suppress(Exception):  # paho raises all kinds on bytes that are not MQTT
            if self._connection.serve(longest_s):
                return
        raise GatewayError(f"{self._address}: the connection was lost. Try again, and check the access rules")

    def close(self) -> None:
        """Disconnects."""
        self._connection.close()
