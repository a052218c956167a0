"""When to send a protocol's requests. Asking can keep a vehicle awake, so it stops while the pack is idle."""

import math
from collections import deque
from dataclasses import dataclass

from soh_gateway.core.frames import Frame, Frames
from soh_gateway.core.interfaces import Poll, Protocol
from soh_gateway.core.meter import CHARGING_C
from soh_gateway.core.values import PollRules

SPACING_S = 0.25  # between two requests
ANSWER_S = 1.0  # after a request, a reply that begins is taken to be ours
ASLEEP_S = 30.0  # of silence, after which the next frame shows that the vehicle has woken by itself
SOUND_SLEEP_S = 600.0  # of silence, which shows that our requests did not keep it awake
DRIVING_C = 0.05  # less is what a vehicle draws merely by being awake
LONGEST_PAUSE_S = 3600.0
_FLOW_CONTROL = bytes([0x30, 0, 0, 0, 0, 0, 0, 0])
_KEPT_FRAMES = 2000


@dataclass(frozen=True)
class Outgoing:
    """A frame to send."""

    can_id: int
    data: bytes


class Poller:
    """Is told of every frame on the bus, and says what to send.

    It asks from the start, and whenever the vehicle wakes, until the pack has been idle for `idle_after_s`. If the
    vehicle stays awake all the same, or only dozes, requests follow at doubling pauses, which outlast its sleep timer.
    """

    def __init__(self, protocol: Protocol, rules: PollRules, nominal_ah: float) -> None:
        self._protocol, self._rules = protocol, rules
        self._decoder = protocol.decoder()
        self._nominal_ah = nominal_ah
        self._frames: deque[Frame] = deque(maxlen=_KEPT_FRAMES)
        self._next_s = dict.fromkeys(protocol.polls, -math.inf)
        self._asked: Poll | None = None
        self._asked_s = self._traffic_s = -math.inf
        self._until_s: float | None = None
        self._pause_s = rules.idle_after_s

    def is_asking(self, now_s: float) -> bool:
        """False while it leaves the vehicle alone."""
        return self._protocol.stationary or self._until_s is None or now_s < self._until_s

    def hear(self, frame: Frame) -> Outgoing | None:
        """Gives the ISO-TP flow control that a long reply to our own request waits for."""
        now_s, can_id, data = frame
        is_reply = can_id in self._protocol.can_ids and now_s - self._asked_s <= ANSWER_S
        if can_id in self._protocol.can_ids:
            self._frames.append(frame)
        if not is_reply:
            silence_s = now_s - max(self._traffic_s, self._asked_s)
            if silence_s >= SOUND_SLEEP_S:
                self._wake(now_s)
            elif silence_s >= ASLEEP_S and self._pause_is_over(now_s):
                self._until_s = now_s + self._rules.idle_after_s
            self._traffic_s = now_s
        elif self._asked and can_id == self._asked.isotp_reply_id and data[:1] and data[0] >> 4 == 1:
            asked, self._asked = self._asked, None
            return Outgoing(asked.can_id, _FLOW_CONTROL)
        return None

    def request(self, now_s: float) -> Outgoing | None:
        """The request that is due, if one is."""
        if now_s - self._asked_s < SPACING_S:
            return None
        if self._until_s is None or self._current_flows():
            self._wake(now_s)
        if self.is_asking(now_s):
            poll = min(self._next_s, key=self._next_s.__getitem__)
            if now_s < self._next_s[poll]:
                return None
            self._next_s[poll] = now_s + max(poll.period_s, self._rules.every_s)
        elif self._may_probe(now_s):
            poll = self._protocol.polls[0]
        else:
            return None
        self._asked, self._asked_s = poll, now_s
        return Outgoing(poll.can_id, poll.data)

    def _wake(self, now_s: float) -> None:
        self._until_s, self._pause_s = now_s + self._rules.idle_after_s, self._rules.idle_after_s

    def _current_flows(self) -> bool:
        if not self._frames:
            return False
        readings = self._decoder.decode(Frames.of(list(self._frames)))
        self._frames.clear()
        rates = (one.values / self._nominal_ah for one in readings if one.name == "current_a")
        return any(((rate >= CHARGING_C) | (rate <= -DRIVING_C)).any() for rate in rates)

    def _may_probe(self, now_s: float) -> bool:
        if now_s - self._traffic_s >= ASLEEP_S:
            return 0 < 60 * self._rules.silent_minutes <= now_s - self._asked_s
        return self._pause_is_over(now_s)

    def _pause_is_over(self, now_s: float) -> bool:
        """If so, the next is twice as long."""
        if now_s - self._asked_s < self._pause_s:
            return False
        self._pause_s = min(2 * self._pause_s, LONGEST_PAUSE_S)
        return True
