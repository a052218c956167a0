"""Moves the outbox to the broker, in order, a bounded window at a time."""

import contextlib
import sqlite3
import time
from collections.abc import Callable
from typing import NamedTuple

from soh_gateway.api.errors import GatewayError
from soh_gateway.api.values import Message
from soh_gateway.messages.topics import under_prefix
from soh_gateway.mqtt.events import TOO_LARGE, Acknowledged, Connected, Disconnected, Received, encode
from soh_gateway.mqtt.link import Link
from soh_gateway.mqtt.refusals import Refusals
from soh_gateway.store.outbox import Outbox

WINDOW = 10
SILENCE_S = 60.0  # without any acknowledgement, after which the line is taken for dead
STRIKES = 9
SURE_STRIKE = 3  # on a connection that had worked until then
_HEADER_BYTES = 9  # of a PUBLISH, at most


class _ForwardedCharge(NamedTuple):
    """A message as the broker sees it. One that is not from the outbox has no `seq`."""

    seq: int | None
    message: Message
    payload: bytes

    @property
    def size(self) -> int:
        return len(self.message.topic.encode()) + len(self.payload) + _HEADER_BYTES

    @property
    def key(self) -> object:
        """Of retained messages outside the outbox, only a topic's latest matters."""
        return self.seq or (self.message.topic if self.message.retained else self.payload)


class Publisher:
    """Runs in the thread that owns the database. With `republish`, retained state goes out at each connect.

    Some brokers refuse a message by hanging up. So what was in flight at a break is sent one at a time, and a message
    that is alone in flight at several breaks in a row counts as refused.
    """

    def __init__(self, outbox: Outbox, link: Link, *, republish: bool) -> None:
        self.link = link
        self._outbox = outbox
        self._republish = republish
        self._refusals = Refusals()
        self._connection: Connected | None = None
        self._extras: dict[object, _ForwardedCharge] = {}  # not from the outbox, and not yet acknowledged
        self._in_flight: dict[int, _ForwardedCharge] = {}  # by packet id
        self._suspects: dict[object, int] = {}  # their strikes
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
                    self._has_worked = True
                    self._settle(self._in_flight.pop(mid), refusal)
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
        """Has the next `pump` send a message that is not in the outbox, ahead of those that are."""
        parcel = self._parcel(None, message)
        self._extras[parcel.key] = parcel

    def rewind(self) -> None:
        """Looks through the outbox from its start, for messages that are to be sent again."""
        self._handed_seq = 0

    def _parcel(self, seq: int | None, message: Message) -> _ForwardedCharge:
        return _ForwardedCharge(seq, under_prefix(message, self.link.address.prefix), encode(message))

    def _begin(self, connection: Connected, greeting: Callable[[], Message] | None) -> None:
        self._connection, self._has_worked = connection, False
        self.rewind()
        if greeting:
            self.send(greeting())
        for _, message in self._outbox.retained_state() if self._republish else ():
            self.send(message)

    def _end(self, refusal: str | None) -> None:
        parcels, self._connection = list(self._in_flight.values()), None
        self._in_flight.clear()
        if not parcels:  # the broker may be starting again with other rules
            self._refusals.release()
        if len(parcels) != 1:
            self._suspects |= {parcel.key: 0 for parcel in parcels}
            return
        (parcel,) = parcels
        strikes = self._suspects.get(parcel.key, 0) + (SURE_STRIKE if self._has_worked or not parcel.seq else 1)
        self._suspects[parcel.key] = strikes
        if refusal or strikes >= STRIKES or self._refusals.covers(parcel.message.topic, parcel.size):
            self._settle(parcel, refusal or "it closes the connection each time")
            self.link.hurry()

    def _settle(self, parcel: _ForwardedCharge, refusal: str | None) -> None:
        self._progress_s = time.monotonic()
        self._suspects.pop(parcel.key, None)
        if refusal:
            self._refusals.add(parcel.message.topic, refusal, 0 if refusal == "Not authorized" else parcel.size)
            return
        self._refusals.accept(parcel.message.topic, parcel.size)
        if parcel.seq:
            self._unmarked.add(parcel.seq)
            self.link.hurry()
        elif self._extras.get(parcel.key) is parcel:
            del self._extras[parcel.key]

    def _fill(self, connection: Connected) -> None:
        for parcel in list(self._extras.values()):
            if not self._hand_over(parcel, connection):
                return
        while batch := self._outbox.unsent_after(self._handed_seq, WINDOW):
            for seq, message in batch:
                parcel = self._parcel(seq, message)
                if message.retained:  # an older one that was held back must not follow it
                    self._extras.pop(parcel.message.topic, None)
                if seq not in self._unmarked and not self._hand_over(parcel, connection):
                    return
                self._handed_seq = seq

    def _hand_over(self, parcel: _ForwardedCharge, connection: Connected) -> bool:
        """Sends a message, or passes it over. Returns False if it has to wait for room."""
        topic, flying = parcel.message.topic, self._in_flight.values()
        if parcel in flying or self._refusals.holds(topic, parcel.size):
            return True
        if connection.largest_bytes and parcel.size > connection.largest_bytes:
            self._settle(parcel, TOO_LARGE)
            return True
        if not flying:
            self._progress_s = time.monotonic()
        elif len(flying) >= min(WINDOW, connection.window or WINDOW) or any(map(self._goes_alone, (parcel, *flying))):
            return False
        self._in_flight[connection.client.publish(topic, parcel.payload, 1, parcel.message.retained).mid] = parcel
        return True

    def _goes_alone(self, parcel: _ForwardedCharge) -> bool:
        return parcel.key in self._suspects or self._refusals.covers(parcel.message.topic, parcel.size)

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
