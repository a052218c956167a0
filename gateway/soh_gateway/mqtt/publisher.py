"""Moves the outbox to the broker, in order, a bounded window at a time."""

import contextlib
import logging
import sqlite3
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from paho.mqtt.client import MQTTv311

from soh_gateway.api.errors import GatewayError
from soh_gateway.api.values import Message
from soh_gateway.messages.topics import under_prefix
from soh_gateway.mqtt.connection import TOO_LARGE, Acknowledged, Connected, Disconnected, Received, encode
from soh_gateway.mqtt.link import Link
from soh_gateway.store.outbox import Outbox

WINDOW = 10
SILENCE_S = 60.0  # without any acknowledgement, after which the line is taken for dead
MOST_BREAKS = 9  # while one message is alone in flight, after which it counts as refused
SURE_BREAK = 3  # what a break counts for on a connection that had worked until then
_HEADER_BYTES = 9  # of a PUBLISH, at most
FIRST_RETRY_S, LAST_RETRY_S = 5.0, 3600.0
LATE_S = 3.0  # measured: NATS 2.9 tries for 4 s to retain a message, and then acknowledges it even if that failed
MOST_REPEATS = 4  # assumed: enough for a cluster to elect a leader

log = logging.getLogger(__name__)


class _Packet(NamedTuple):
    """A message as the broker sees it. One that is not from the outbox has no `seq`."""

    seq: int | None
    message: Message
    payload: bytes
    repeats: int = 0

    @property
    def size(self) -> int:
        return len(self.message.topic.encode()) + len(self.payload) + _HEADER_BYTES

    @property
    def key(self) -> object:
        """What identifies the message. Of retained ones outside the outbox, only a topic's latest matters."""
        return self.seq or (self.message.topic if self.message.retained else self.payload)


@dataclass
class _Refusal:
    text: str
    from_bytes: int
    is_held: bool = True


class Refusals:
    """Holds back what the broker will not take for now, so that the rest goes on, and tries it again later.

    A refusal stands for all messages of a topic, or for those from some size on. So memory is bounded.
    """

    def __init__(self) -> None:
        self._by_topic: dict[str, _Refusal] = {}
        self._wait_s = FIRST_RETRY_S
        self._retry_s: float | None = None

    @property
    def text(self) -> str | None:
        """The cause, for people."""
        texts = [refusal.text for refusal in self._by_topic.values()]
        return texts[0] + (f" (and on {len(texts) - 1} more topics)" if texts[1:] else "") if texts else None

    def add(self, topic: str, cause: str, from_bytes: int) -> None:
        """Holds back a topic's messages of this size and more."""
        size = f" of {from_bytes} bytes" if from_bytes else ""
        text = f"the broker refused a message{size} on {topic}: {cause}"
        if (known := self._by_topic.get(topic)) is None or (known.text != text and not known.is_held):
            log.warning("%s. It is kept, and will be tried again", text)
        if not self.holds(topic, from_bytes):
            self._by_topic[topic] = _Refusal(text, from_bytes)

    def covers(self, topic: str, size: int) -> bool:
        """Whether such a message has been refused."""
        return topic in self._by_topic and size >= self._by_topic[topic].from_bytes

    def holds(self, topic: str, size: int) -> bool:
        """Whether such a message has to wait."""
        return self.covers(topic, size) and self._by_topic[topic].is_held

    def accept(self, topic: str, size: int) -> None:
        """Notes that the broker has taken a message."""
        if self.covers(topic, size) and not self.holds(topic, size):
            del self._by_topic[topic]
            log.info("the broker takes messages on %s again", topic)

    def is_retry_due(self, now_s: float) -> bool:
        """Whether to try the refused messages again. Ask only when all else has been sent."""
        self._by_topic = {topic: refusal for topic, refusal in self._by_topic.items() if refusal.is_held}
        if not self._by_topic:
            self._wait_s, self._retry_s = FIRST_RETRY_S, None
        elif self._retry_s is None:
            self._wait_s, self._retry_s = min(2 * self._wait_s, LAST_RETRY_S), now_s + self._wait_s
        return self._retry_s is not None and now_s >= self._retry_s

    def release(self) -> None:
        """Lets each topic be tried once more."""
        self._retry_s = None
        for refusal in self._by_topic.values():
            refusal.is_held = False


class Publisher:
    """Sends the outbox, in the thread that owns the database. `republish` repeats retained state at each connect.

    Some brokers refuse a message by hanging up. So what was in flight at a break is sent one at a time, and a message
    that is alone in flight at several breaks in a row counts as refused.
    """

    def __init__(self, outbox: Outbox, link: Link, *, republish: bool) -> None:
        self.link = link
        self._outbox = outbox
        self._republish = republish
        self._refusals = Refusals()
        self._connection: Connected | None = None
        self._extras: dict[object, _Packet] = {}  # not from the outbox, and not yet acknowledged
        self._in_flight: dict[int, _Packet] = {}  # by packet id
        self._suspects: dict[object, int] = {}  # the breaks that each was in flight at
        self._unmarked: set[int] = set()  # acknowledged, which the outbox does not know yet
        self._handed_seq = 0
        self._has_worked = False  # this connection
        self._progress_s = 0.0

    @property
    def is_connected(self) -> bool:
        """Whether the broker was there at the last `pump`."""
        return self._connection is not None

    @property
    def refusal(self) -> str | None:
        """Why messages are held back."""
        return self._refusals.text

    def pump(self, greeting: Callable[[], Message] | None = None) -> list[Received]:
        """Notes what the broker said, sends more, and returns what came in. `greeting` opens a connection."""
        received = []
        for _ in range(self.link.events.qsize()):
            match self.link.events.get():
                case Connected() as connection:
                    self._begin(connection, greeting)
                case Disconnected(refusal):
                    self._end(refusal)
                case Acknowledged(mid, refusal) if mid in self._in_flight:
                    self._has_worked, is_late = True, time.monotonic() > self._progress_s + LATE_S
                    self._settle(packet := self._in_flight.pop(mid), refusal)
                    if is_late and self._connection and self._connection.client.protocol == MQTTv311:
                        self._retain_again(packet)
                case Received() as incoming:
                    received.append(incoming)
        if self._unmarked:
            with contextlib.suppress(sqlite3.OperationalError):  # a full disk must not stop the sending
                self._outbox.mark_sent(self._unmarked)
                self._unmarked.clear()
        if self._connection:
            self._fill(self._connection)
            if not self._in_flight and self._refusals.is_retry_due(time.monotonic()):
                self._refusals.release()
                self.rewind()
                self._fill(self._connection)
            if self._in_flight and time.monotonic() > self._progress_s + SILENCE_S:
                self._in_flight.clear()
                self._connection = None
                self.link.reconnect(f"nothing was acknowledged for {SILENCE_S:g} s")
        return received

    def send(self, message: Message) -> None:
        """Makes the next `pump` send a message that is not in the outbox, ahead of those that are."""
        packet = self._packet(None, message)
        self._extras[packet.key] = packet

    def rewind(self) -> None:
        """Looks through the outbox from its start, for messages that are to be sent again."""
        self._handed_seq = 0

    def _packet(self, seq: int | None, message: Message) -> _Packet:
        return _Packet(seq, under_prefix(message, self.link.address.prefix), encode(message))

    def _begin(self, connection: Connected, greeting: Callable[[], Message] | None) -> None:
        self._connection, self._has_worked = connection, False
        self.rewind()
        if greeting:
            self.send(greeting())
        for _, message in self._outbox.retained_state() if self._republish else ():
            self.send(message)

    def _end(self, refusal: str | None) -> None:
        packets, self._connection = list(self._in_flight.values()), None
        self._in_flight.clear()
        if not packets:  # the broker may be starting again with other rules
            self._refusals.release()
        if len(packets) != 1:
            self._suspects |= {packet.key: 0 for packet in packets}
            return
        (packet,) = packets
        breaks = self._suspects.get(packet.key, 0) + (SURE_BREAK if self._has_worked or not packet.seq else 1)
        self._suspects[packet.key] = breaks
        if refusal or breaks >= MOST_BREAKS or self._refusals.covers(packet.message.topic, packet.size):
            self._settle(packet, refusal or "it closes the connection each time")
            self.link.hurry()

    def _settle(self, packet: _Packet, refusal: str | None) -> None:
        self._progress_s = time.monotonic()
        self._suspects.pop(packet.key, None)
        if refusal:
            self._refusals.add(packet.message.topic, refusal, 0 if refusal == "Not authorized" else packet.size)
            return
        self._refusals.accept(packet.message.topic, packet.size)
        if packet.seq:
            self._unmarked.add(packet.seq)
            self.link.hurry()
        elif self._extras.get(packet.key) is packet:
            del self._extras[packet.key]

    def _retain_again(self, packet: _Packet) -> None:
        """Repeats a retained message that the broker may not have kept, unless a newer one is on its way."""
        again = packet._replace(seq=None, repeats=packet.repeats + 1)
        coming = {one.message.topic for one in self._in_flight.values() if one.message.retained}
        if packet.message.retained and packet.repeats < MOST_REPEATS and packet.message.topic not in coming:
            self._extras.setdefault(again.key, again)

    def _fill(self, connection: Connected) -> None:
        for packet in list(self._extras.values()):
            if not self._hand_over(packet, connection):
                return
        while batch := self._outbox.unsent_after(self._handed_seq, WINDOW):
            for seq, message in batch:
                packet = self._packet(seq, message)
                if message.retained:  # an older one that was held back must not follow it
                    self._extras.pop(packet.message.topic, None)
                if seq not in self._unmarked and not self._hand_over(packet, connection):
                    return
                self._handed_seq = seq

    def _hand_over(self, packet: _Packet, connection: Connected) -> bool:
        """Sends a message, or passes it over. Returns False if it has to wait for room."""
        topic, flying = packet.message.topic, self._in_flight.values()
        if packet in flying or self._refusals.holds(topic, packet.size):
            return True
        if connection.largest_bytes and packet.size > connection.largest_bytes:
            self._settle(packet, TOO_LARGE)
            return True
        if not flying:
            self._progress_s = time.monotonic()
        elif len(flying) >= min(WINDOW, connection.window or WINDOW) or any(map(self._goes_alone, (packet, *flying))):
            return False
        self._in_flight[connection.client.publish(topic, packet.payload, 1, packet.message.retained).mid] = packet
        return True

    def _goes_alone(self, packet: _Packet) -> bool:
        return packet.key in self._suspects or self._refusals.covers(packet.message.topic, packet.size)

    def settle(self, patience_s: float, *, at_most_s: float | None = None) -> None:
        """Pumps until all is acknowledged or refused, or nothing has been for `patience_s`."""
        started_s = time.monotonic()
        while time.monotonic() < min(max(started_s, self._progress_s) + patience_s, started_s + (at_most_s or 1e9)):
            self.pump()
            if self.is_connected and not self._in_flight:
                return
            time.sleep(0.005)

    def deliver_all(self, patience_s: float) -> None:
        """Like `settle`, but messages left over are an error."""
        self.settle(patience_s)
        if left := self._outbox.backlog():
            cause = self.refusal or self.link.error or "no answer"
            raise GatewayError(f"{self.link.address}: {left} messages were not delivered: {cause}. Check the broker")
