"""What the broker will not take for now. It is held back, so that the rest goes on, and is tried again later."""

import logging
from dataclasses import dataclass

FIRST_RETRY_S, LAST_RETRY_S = 5.0, 3600.0

log = logging.getLogger(__name__)


@dataclass
class _Refusal:
    text: str
    from_bytes: int
    is_held: bool = True


class Refusals:
    """By topic: a refusal stands for all its messages, or for those from some size on. So memory is bounded."""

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
        """To be asked while all else has been sent."""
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
