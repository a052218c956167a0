"""Charges that nobody saw: SOC is higher after a silence than before it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from soh_gateway.api.charge import UNSEEN, Charge
from soh_gateway.api.interfaces import SocScale, State
from soh_gateway.api.samples import Floats, Samples, join
from soh_gateway.api.values import CHARGING_C, SessionRules
from soh_gateway.sessions.modules import STEP

COUNTED_RISE, RISE = 5.0, 10.0  # points of SOC: with a counter to confirm them, and without
CREDIBLE = (0.3, 1.5)  # the counter's gain, over what the rise would hold at the nominal capacity
REACH_S = 120  # how long after the silence SOC and the counter may take to appear
SEEN = 0.02  # the share of the capacity that may flow between those readings and the silence
AT_REST_C = 0.05
HIGHER, MUCH_HIGHER = 1.002, 1.02  # voltage at rest
_NEEDED = (
    "current_a", "voltage_v", "soc_pct", "charge_ah", "odometer_km", "bms_in_ah", "bms_out_ah", "bms_soh_percent",
    "bms_modules", "bms_rated_ah",
)  # fmt: skip


@dataclass(frozen=True)
class Rise:
    """SOC before and after a silence, and the charge if the BMS counted it."""

    start_s: float
    end_s: float
    soc: tuple[float, float]
    charge: Charge | None = None


class Silences:
    """Takes a meter's rows. `state` keeps the few that a later silence is judged against, and is JSON."""

    def __init__(self, nominal_ah: float, rules: SessionRules, soc_scale: SocScale, state: State) -> None:
        self._nominal_ah = nominal_ah
        self._rules = rules
        self._soc_scale: SocScale = soc_scale
        self._state = state

    def feed(self, new: Samples, restarted_s: float | None, *, trusts_counters: bool) -> list[Rise]:
        """`restarted_s` is the last time before a restart: a clock without a battery hides how long that took."""
        held = {name: np.array(values, dtype=float) for name, values in self._state.get("rows", {}).items()}
        before = Samples(held.pop("time_s", np.empty(0)), held)
        previous_s = np.r_[before.time_s[-1] if len(before) else new.time_s[0], new.time_s[:-1]]
        is_long = new.time_s - previous_s >= self._rules.min_duration_s
        if restarted_s is not None:
            is_long |= previous_s == restarted_s
        columns = {name: new[name] for name in _NEEDED if name in new.columns}
        rows = join([before, Samples(new.time_s, {**columns, "woke": 1.0 * (is_long & (new["gap"] > 0))})])
        with_soc = np.flatnonzero(rows["soc_pct"] > 0)  # a BMS that is starting or stopping may show 0
        with_count = with_soc[np.isfinite(rows["bms_in_ah"][with_soc])]
        rises, undecided = [], len(rows)
        for edge in np.flatnonzero(rows["woke"]).tolist() if len(with_soc) else ():
            pairs = [self._around(rows, edge, readings) for readings in (with_count, with_soc)]
            wanted = [pair for pair in pairs if pair[0] is not None]
            if wanted and wanted[0][1] is None and rows.time_s[-1] - rows.time_s[edge] <= REACH_S:
                undecided = edge
                break
            pair = next(([start, end] for start, end in wanted if start is not None and end is not None), None)
            is_new = pair and rows.time_s[pair[0]] >= self._state.get("judged_s", -np.inf)
            if pair and is_new and (rise := self._judge(rows, edge, pair, trusts_counters)):
                self._state["judged_s"] = rise.end_s
                rises.append(rise)
        rows["woke"][:undecided] = 0
        latest = (row for readings in (with_soc, with_count) for row in readings[readings < undecided][-1:])
        kept = rows.take(np.array(sorted({*latest, *range(undecided - 1, len(rows))})))
        self._state["rows"] = {"time_s": kept.time_s.tolist(), **{n: v.tolist() for n, v in kept.columns.items()}}
        return rises

    def _around(self, rows: Samples, edge: int, readings: NDArray[np.intp]) -> tuple[int | None, int | None]:
        """The last of these rows before the silence that ends at `edge`, and the first after it, if they are near."""
        place = int(np.searchsorted(readings, edge))
        start = int(readings[place - 1]) if place else None
        end = int(readings[place]) if place < len(readings) else None
        if start is not None and abs(rows["charge_ah"][edge - 1] - rows["charge_ah"][start]) > SEEN * self._nominal_ah:
            start = None
        return start, None if end is None or rows.time_s[end] - rows.time_s[edge] > REACH_S else end

    def _judge(self, rows: Samples, edge: int, pair: list[int], trusts_counters: bool) -> Rise | None:
        if (points := rows["soc_pct"][pair[1]] - rows["soc_pct"][pair[0]]) < COUNTED_RISE:
            return None
        is_short = rows.time_s[edge] - rows.time_s[edge - 1] < self._rules.end_after_s
        if is_short and rows["current_a"][edge - 1 : edge + 1].max() >= CHARGING_C * self._nominal_ah:
            return None  # a gap within a charge that was seen
        ends = rows.take(np.array(pair))
        if not trusts_counters:
            ends = ends.with_columns(bms_in_ah=np.full(2, np.nan))

        def change(name: str) -> float:
            return float(ends[name][1] - ends[name][0])

        if abs(change("bms_modules")) > 0 or abs(change("bms_rated_ah")) > STEP * self._nominal_ah:
            return None  # it is the SOC of other modules
        # What went in includes braking, so it stands alone only if the vehicle has not moved.
        out_ah = 0.0 if np.isnan(change("bms_out_ah")) and change("odometer_km") == 0 else change("bms_out_ah")
        net_ah, full_ah = change("bms_in_ah") - out_ah, points / 100 * self._nominal_ah
        times_s, soc = np.array([ends.time_s[0], rows.time_s[edge]]), ends["soc_pct"].tolist()
        rise = Rise(float(times_s[0]), float(times_s[1]), (soc[0], soc[1]))
        if out_ah >= 0 and CREDIBLE[0] <= net_ah / full_ah <= CREDIBLE[1]:
            return replace(rise, charge=self._charge(ends, times_s, net_ah))
        is_at_rest = np.abs(ends["current_a"]).max() < AT_REST_C * self._nominal_ah
        voltage = ends["voltage_v"][1] / ends["voltage_v"][0]
        is_uncounted = 0 <= change("bms_in_ah") < CREDIBLE[0] * full_ah and not voltage >= MUCH_HIGHER
        if points < RISE or is_uncounted or (is_at_rest and voltage < HIGHER):
            return None  # SOC was corrected
        return rise

    def _charge(self, ends: Samples, times_s: Floats, net_ah: float) -> Charge:
        """Two rows without a voltage, since theirs is no part of a charging curve."""
        columns = {name: values for name, values in ends.columns.items() if name not in ("voltage_v", "woke")}
        mean_a = np.full(2, 3600 * net_ah / (times_s[1] - times_s[0]))
        columns |= {"current_a": mean_a, "charge_ah": np.array([0, net_ah]), "gap": np.array([0, UNSEEN])}
        return Charge(Samples(times_s, columns), 0, 1, self._soc_scale)
