"""Whether the BMS's ampere-hour counters agree with the current, over the stretches in which both were seen."""

import math
from collections.abc import Iterator

import numpy as np

from soh_gateway.api.interfaces import State
from soh_gateway.api.samples import Samples
from soh_gateway.sessions.plausibility import Finding

TOLERANCE = 0.12  # a real car's counter was seen to run 7 % high
PIECE, ENOUGH, MEMORY = 0.02, 0.05, 0.5  # charge that has flowed, over the nominal capacity
_NO_PIECE = {"flowed": 0.0, "counted": 0.0, "variance": 0.0, "jump": 0.0}


class CounterCheck:
    """Takes a meter's rows. `state` is JSON."""

    def __init__(self, nominal_ah: float, state: State) -> None:
        self._nominal_ah = nominal_ah
        self._state = state

    def parts(self, rows: Samples) -> Iterator[tuple[Samples, Finding | None]]:
        """The same rows in parts, each with what was known by then to be wrong with the counters."""
        state, first = self._state, 0
        if "bms_in_ah" in rows.columns or state.get("last"):
            names = ("gap", "current_a", "charge_ah", "bms_in_ah", "bms_out_ah")
            for row, (gap, *values) in enumerate(np.column_stack([rows[name] for name in names]).tolist()):
                before = state.get("ratio")
                self._step(gap > 0, [float(rows.time_s[row]), *values])
                if state.get("ratio") != before and row > first:
                    yield rows.take(slice(first, row)), _finding(before)
                    first = row
        yield rows.take(slice(first, None)), _finding(state.get("ratio"))

    def _step(self, is_gap: bool, row: list[float]) -> None:
        state = self._state
        _, current_a, _, in_ah, out_ah = row
        if is_gap or (math.isnan(out_ah) and current_a < 0):  # a counter of charge alone is silent about discharge
            state["last"] = None
        if math.isnan(in_ah):
            return
        last, state["last"] = state.get("last"), [None if math.isnan(value) else value for value in row]
        if not last or (last[-1] is None) != math.isnan(out_ah):
            return
        step_s, step_a, flowed, gained, lost = (0 if a is None else b - a for a, b in zip(last, row, strict=True))
        if gained < 0 or lost < 0:  # a counter was reset
            return
        piece = state.setdefault("piece", dict(_NO_PIECE))
        piece["flowed"] += flowed
        piece["counted"] += gained - lost
        piece["variance"] += (step_a * step_s / 3600) ** 2 / 2  # of what sparse samples miss of an unsteady current
        piece["jump"] = max(piece["jump"], abs(gained - lost - flowed))  # a counter may be coarse, or late
        if abs(piece["flowed"]) >= PIECE * self._nominal_ah:
            self._add(state.pop("piece"))

    def _add(self, piece: dict[str, float]) -> None:
        state = self._state
        old = state.get("total", _NO_PIECE)
        kept = min(1.0, MEMORY * self._nominal_ah / old["flowed"]) if old["flowed"] else 1.0
        total = state["total"] = {
            "flowed": kept * old["flowed"] + abs(piece["flowed"]),
            "counted": kept * old["counted"] + math.copysign(1, piece["flowed"]) * piece["counted"],
            "variance": kept**2 * old["variance"] + piece["variance"],
            "jump": max(kept * old["jump"], piece["jump"]),
        }
        if total["flowed"] >= ENOUGH * self._nominal_ah:
            slack = total["jump"] + 2 * math.sqrt(total["variance"]) if state.get("ratio") is None else 0
            is_off = abs(total["counted"] - total["flowed"]) > TOLERANCE * total["flowed"] + slack
            state["ratio"] = round(total["counted"] / total["flowed"], 2) if is_off else None


def _finding(ratio: float | None) -> Finding | None:
    if ratio is None:
        return None
    text = (
        f"the BMS's counters move by {ratio:.0%} of the charge that the current shows, so charges that were not seen "
        "give no estimate. Correct the scale of bms_in_ah and bms_out_ah, which must be in Ah, not kWh, or else that "
        "of current_a"
    )
    return Finding("bms_in_ah", text)
