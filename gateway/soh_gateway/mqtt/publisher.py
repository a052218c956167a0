"""Moves the outbox to the broker, a bounded window at a time."""

import logging
import time
from collections.abc import Callable

from paho.mqtt.client import Client

from soh_gateway.core.errors import GatewayError
from soh_gateway.core.values import Message
from soh_gateway.mqtt.link import Acknowledged, Connected, Disconnected, Link, Received, encode
from soh_gateway.store.outbox import Outbox

WINDOW = 10

log = logging.getLogger(__name__)


class Publisher:
    """Runs in the thread that owns the database. With `republish`, retained state goes out at each connect."""

    def __init__(self, outbox: Outbox, link: Link, *, republish: bool) -> None:
        self.link = link
        self.refusal: str | None = None
        self._outbox = outbox
        self._republish = republish
        self._client: Client | None = None
        self._in_flight: dict[int, tuple[int | None, str]] = {}  # seq and topic, by packet id
        self._handed_seq = 0
        self._acknowledged = 0

    @property
    def is_connected(self) -> bool:
        """Whether the broker was there at the last `pump`."""
        return self._client is not None

    def pump(self, greeting: Callable[[], Message] | None = None) -> list[Received]:
        """Notes what the broker said, sends more, and returns what came in. `greeting` opens a connection."""
        received, sent = [], []
        while not self.link.events.empty():
            match self.link.events.get():
                case Connected(client):
                    self._begin(client, greeting)
                case Disconnected():
                    self._client = None
                    self._in_flight.clear()
                case Acknowledged(mid, refusal) if mid in self._in_flight:
                    seq, topic = self._in_flight.pop(mid)
                    self._acknowledged += 1
                    if refusal:  # it stays in the outbox for the next connection, and blocks no other
                        self.refusal = f"the broker refused a message on {topic}: {refusal}"
                        log.warning("%s", self.refusal)
                    elif seq is not None:
                        sent.append(seq)
                case Received() as incoming:
                    received.append(incoming)
        if sent:
            self._outbox.mark_sent(sent)
        if self._client and (room := WINDOW - len(self._in_flight)) > 0:
            for self._handed_seq, message in self._outbox.unsent_after(self._handed_seq, room):  # noqa: B020
                self.send(message, self._handed_seq)
        return received

    def _begin(self, client: Client, greeting: Callable[[], Message] | None) -> None:
        self._client, self._handed_seq, self.refusal = client, 0, None
        if greeting:
            self.send(greeting())
        for _, message in self._outbox.retained_state() if self._republish else ():
            self.send(message)

    def send(self, message: Message, seq: int | None = None) -> None:
        """Hands a message to the present connection, if there is one."""
        if self._client:
            mid = self._client.publish(message.topic, encode(message), qos=1, retain=message.retained).mid
            self._in_flight[mid] = (seq, message.topic)

    def settle(self, patience_s: float, *, at_most_s: float | None = None) -> None:
        """Pumps until all is acknowledged, or nothing has been for `patience_s`."""
        started_s = progress_s = time.monotonic()
        while (now_s := time.monotonic()) < min(progress_s + patience_s, started_s + (at_most_s or 1e9)):
            before = self._acknowledged
            self.pump()
            if self.is_connected and not self._in_flight:
                return
            progress_s = now_s if self._acknowledged > before else progress_s
            time.sleep(0.005)

    def deliver_all(self, patience_s: float) -> None:
        """Like `settle`, but messages left over are an error."""
        self.settle(patience_s)
        if left := self._outbox.backlog():
            cause = self.refusal or self.link.error or "no answer"
            raise GatewayError(f"{self.link.address}: {left} messages were not delivered: {cause}. Check the broker")
