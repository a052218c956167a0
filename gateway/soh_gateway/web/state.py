"""The state of a bus and of the broker, for people."""

import htpy as h

from soh_gateway.report import words
from soh_gateway.report.html import pill
from soh_gateway.web.daemon_state import Status

_TONES = {"alive": "good", "silent": "plain", "failed": "bad"}


def bus_state(bus: Status) -> h.Node:
    """Whether frames come, and if not, why or since when."""
    age_s = bus["last_frame_age_s"]
    heard = "no frame from the battery yet" if age_s is None else f"last frame {words.duration(age_s)} ago"
    dropped = f", {words.counted(bus['dropped_frames'], 'frame')} dropped" if bus["dropped_frames"] else ""
    state = pill(_TONES.get(bus["state"], "plain"), bus["state"])
    return [state, h.small[f"{bus['name']}: {bus['error'] or heard}{dropped}"]]


def broker_state(status: Status | None) -> h.Node:
    """Its address and its errors are left to `status`, since the page is open to all who reach it."""
    if not status or not status["broker"]:
        return None
    tone, text = ("good", "connected") if status["broker"]["connected"] else ("warn", "not connected")
    waiting = h.small[f"{words.counted(status['backlog'], 'message')} waiting"] if status["backlog"] else None
    return [pill(tone, text), waiting]
