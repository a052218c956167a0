"""Follows what a pack says of itself, and notices when a new serial number shows that it was replaced."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from soh_gateway.api.samples import Samples
from soh_gateway.sessions.meter import GAP_S

# Both are assumed.
LASTS_S = 60  # a BMS that is starting may give a placeholder
NAMED_WITHIN_S = 3600  # of waking, a pack has given its serial number


@dataclass
class _Candidate:
    """A new serial number that has not lasted long enough yet."""

    serial: str
    since_s: float
    last_s: float
    lasted_s: float = 0


@dataclass
class IdentityState:
    """`identity` is what is shown, `serial` the last number that has lasted, and `woke_s` the end of the last gap."""

    identity: dict[str, str] = field(default_factory=dict)
    serial: str | None = None
    serial_on_trial: _Candidate | None = None
    woke_s: float | None = None


class SerialChange(NamedTuple):
    """A serial number that has taken another's place."""

    time_s: float
    old: str
    new: str


def follow_identity(
    identity: Mapping[str, str], rows: Samples, silence_s: float, state: IdentityState
) -> SerialChange | None:
    """Takes a block of a meter's rows, with the identity that held throughout it.

    A serial number counts once it has lasted, without a silence of `silence_s`.
    """
    old, serial, change = state.serial, identity.get("serial"), None
    new, state.serial_on_trial = state.serial_on_trial, None
    if serial and serial != old:
        if not new or new.serial != serial:
            new = _Candidate(serial, float(rows.time_s[0]), float(rows.time_s[0]))
        for time_s, gap in zip(rows.time_s.tolist(), rows["gap"].tolist(), strict=True):
            if gap > 0:
                state.woke_s = time_s
            if time_s - new.last_s >= silence_s:
                new = _Candidate(serial, time_s, time_s)
            new.last_s, new.lasted_s = time_s, new.lasted_s + min(time_s - new.last_s, GAP_S)
            if new.lasted_s >= LASTS_S:
                woke_s = new.since_s if state.woke_s is None else state.woke_s
                since_s = woke_s if new.since_s - woke_s <= NAMED_WITHIN_S else new.since_s
                state.serial, change = serial, SerialChange(since_s, old, serial) if old else None
                break
        else:
            state.serial_on_trial = new
    if len(woke_at := rows.time_s[rows["gap"] > 0]):
        state.woke_s = float(woke_at[-1])
    shown = {**identity, "serial": state.serial or serial}
    state.identity = state.identity | {key: text for key, text in shown.items() if text}
    return change
