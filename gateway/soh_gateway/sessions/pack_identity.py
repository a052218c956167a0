"""What a pack says of itself, and when that shows it to be another."""

from collections.abc import Mapping
from typing import NamedTuple

from soh_gateway.api.interfaces import State
from soh_gateway.api.samples import Samples
from soh_gateway.sessions.meter import GAP_S

LASTS_S = 60  # a BMS that is starting may give a placeholder
NAMED_WITHIN_S = 3600  # of waking, a pack has given its serial number


class Renaming(NamedTuple):
    """A serial number that has taken another's place."""

    time_s: float
    old: str
    new: str


def follow_identity(identity: Mapping[str, str], rows: Samples, silence_s: float, state: State) -> Renaming | None:
    """Takes all of a meter's rows, each block with the identity that held throughout it.

    `state["identity"]` is what is shown. A serial number counts once it has lasted, without a silence of `silence_s`.
    """
    old, serial, renaming = state.get("serial"), identity.get("serial"), None
    trial = state.pop("serial_on_trial", None)
    if serial and serial != old:
        if not trial or trial["serial"] != serial:
            trial = {"serial": serial, "since_s": float(rows.time_s[0]), "last_s": float(rows.time_s[0]), "lasted_s": 0}
        for time_s, gap in zip(rows.time_s.tolist(), rows["gap"].tolist(), strict=True):
            if gap > 0:
                state["woke_s"] = time_s
            if (step_s := time_s - trial["last_s"]) >= silence_s:
                trial.update(since_s=time_s, last_s=time_s, lasted_s=0)
            else:
                trial.update(last_s=time_s, lasted_s=trial["lasted_s"] + min(step_s, GAP_S))
            if trial["lasted_s"] >= LASTS_S:
                woke_s = state.get("woke_s", trial["since_s"])
                since_s = woke_s if trial["since_s"] - woke_s <= NAMED_WITHIN_S else trial["since_s"]
                state["serial"], renaming = serial, Renaming(since_s, old, serial) if old else None
                break
        else:
            state["serial_on_trial"] = trial
    if len(woke_at := rows.time_s[rows["gap"] > 0]):
        state["woke_s"] = float(woke_at[-1])
    shown = {**identity, "serial": state.get("serial", serial)}
    state["identity"] = state.get("identity", {}) | {key: text for key, text in shown.items() if text}
    return renaming
