"""Follows how many of a bank's parallel modules are online, and scales its charges as if all of them were."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from soh_gateway.api.charge import Charge
from soh_gateway.api.samples import Floats, Samples
from soh_gateway.api.times import DAY_S
from soh_gateway.api.values import Alert, Calibration

# All of these are assumed.
HOLD_S = 60  # modules report one by one when a bank starts
STEP = 0.04  # a rating that changes by less is the BMS's idea of fade
SAME_RATING, NEARLY_A_MODULE = 0.05, 0.8  # nominal_ah may exceed the modules' rating by this share, or so many modules


@dataclass(frozen=True)
class Level:
    """How much of a bank is online from a time on: `size`, in "modules" or "Ah".

    `each_ah` is the rating of one `unit`, if the BMS gives it. `nominal_ah` is what was configured then.
    """

    time_s: float
    size: float
    unit: str
    each_ah: float | None
    nominal_ah: float


@dataclass
class LevelState:
    """What `find_levels` remembers: the `latest` reading and since when it stands, and the last one that `held`."""

    unit: str = "Ah"
    latest: float | None = None
    since_s: float = 0.0
    held: float | None = None
    size: float = 1.0
    nominal_ah: float | None = None


def find_levels(rows: Samples, nominal_ah: float, state: LevelState, *, by_rating: bool) -> Iterator[Level]:
    """The levels that the next rows of a source confirm. `by_rating` lets the rating stand in for a count."""
    if state.unit != "modules" and len(rows.known("bms_modules")):
        state.unit, state.latest, state.held, state.size = "modules", None, None, 1.0
    by_modules = state.unit == "modules"
    name = "bms_modules" if by_modules else "bms_rated_ah"
    if not (by_modules or by_rating) or name not in rows.columns or not len(rows := rows.take(np.isfinite(rows[name]))):
        return

    def differs(value: float, old: float | None) -> bool:
        return old is None or abs(value / old - 1) > (0 if by_modules else STEP)

    firsts: list[int] = np.flatnonzero(np.diff(rows[name], prepend=0)).tolist()
    for first, stop in pairwise([*firsts, len(rows)]):
        value = float(rows[name][first])
        if differs(value, state.latest):
            state.since_s = float(rows.time_s[first])
        state.latest = value
        if (held := max(first, int(np.searchsorted(rows.time_s, state.since_s + HOLD_S)))) >= stop:
            continue
        if is_step := differs(value, state.held):
            state.size = round(value * state.size / (state.held or 1), 3)
        if is_step or state.nominal_ah != nominal_ah:
            each_ah = float(rows["bms_rated_ah"][held]) / value
            time_s = state.since_s if is_step else float(rows.time_s[held])
            yield Level(time_s, state.size, state.unit, each_ah if each_ah > 0 else None, nominal_ah)
        state.held, state.nominal_ah = value, nominal_ah


class Bank:
    """A battery's levels, and the times at which its pack was replaced. Without levels it is always whole.

    `warning` says why `nominal_ah` may not be that of the present pack's whole, if so.
    """

    def __init__(self, levels: Sequence[Level], replaced_s: Sequence[float], nominal_ah: float) -> None:
        self.levels = [level for level in levels if level.unit == levels[-1].unit]
        self._nominal_ah = nominal_ah
        self._times_s = [level.time_s for level in self.levels]
        self._replaced_s = sorted(replaced_s)
        edges_s = [-math.inf, *self._replaced_s, math.inf]
        found = [self._whole(start_s, stop_s) for start_s, stop_s in pairwise(edges_s)]
        self.wholes, self.warning = [whole for whole, _ in found], found[-1][1]

    def _whole(self, start_s: float, stop_s: float) -> tuple[float | None, str | None]:
        """The size that `nominal_ah` stands for in one pack's time, which is one that was seen, and any warning."""
        own = [level for level in self.levels if start_s <= level.time_s < stop_s]
        if not own or own[0].time_s > start_s + DAY_S:
            own = [level for level in self.levels if level.time_s < start_s][-1:] + own
        if not own:
            return None, None
        each_ah = max(own, key=lambda level: (level.each_ah is not None, level.size)).each_ah
        return self._rated_whole(own, each_ah) if each_ah else self._counted_whole(own)

    def _rated_whole(self, own: Sequence[Level], each_ah: float) -> tuple[float, str | None]:
        wanted, most = self._nominal_ah / each_ah, max(level.size for level in own)
        whole = min((level.size for level in own), key=lambda size: abs(math.log(size / wanted)))
        if own[0].unit != "modules" or wanted < max(most * (1 + SAME_RATING), most + NEARLY_A_MODULE):
            return whole, None
        return whole, (
            f"the bank has never shown more than {most:g} modules, rated {most * each_ah:.4g} Ah in all, but "
            f"nominal_ah is {self._nominal_ah:g}, so the difference counts as fade. Correct nominal_ah, unless a "
            "module is missing or the BMS has lowered its rating for fade"
        )

    def _counted_whole(self, own: Sequence[Level]) -> tuple[float, str | None]:
        whole = covered = own[0].size  # `covered` is the most that nominal_ah is known to be meant for
        was_ah = own[0].nominal_ah
        for level in own:  # a nominal_ah that was lowered to suit what is left makes that the whole
            lowered = math.log(level.nominal_ah / was_ah)
            is_resized = abs(lowered - math.log(level.size / whole)) < abs(lowered)
            whole = level.size if is_resized else max(whole, level.size)
            if lowered:
                covered = max(whole, round(covered * level.nominal_ah / was_ah))
            was_ah = level.nominal_ah
        if whole <= covered or was_ah != self._nominal_ah:
            return whole, None
        return whole, (
            f"the bank has grown from {covered:g} to {whole:g} modules, and nominal_ah ({was_ah:g}) is taken to be the "
            f"rating of all {whole:g}. If it is that of {covered:g}, SOH is {whole / covered - 1:.0%} too high: set "
            f"nominal_ah to {was_ah * whole / covered:.4g}"
        )

    def share(self, time_s: float) -> float:
        """The part of `nominal_ah` that is online."""
        place, whole = bisect_right(self._times_s, time_s), self.wholes[bisect_right(self._replaced_s, time_s)]
        return self.levels[place - 1].size / whole if place and whole else 1.0

    def shares(self, time_s: Floats) -> Floats:
        """`share` at many times."""
        if not self.levels:
            return np.ones(len(time_s))
        edges_s = sorted([*self._times_s, *self._replaced_s])
        return np.array([1.0, *map(self.share, edges_s)])[np.searchsorted(edges_s, time_s, side="right")]

    def whole_test(self, test: Calibration) -> Calibration:
        """A capacity test of the modules that were online, scaled to the whole bank."""
        return replace(test, capacity_ah=test.capacity_ah / self.share(test.time_s))

    def whole_charge(self, charge: Charge) -> Charge:
        """The largest part of a charge in which no module came or went, with the current of a whole bank."""
        if not self.levels:
            return charge
        rows = charge.samples
        changes_s = [new.time_s for old, new in pairwise(self.levels) if old.size != new.size]
        parts = np.searchsorted(changes_s, rows.time_s, side="right")
        during = parts[charge.first : charge.last + 1]
        gained = np.diff(charge.during["charge_ah"]) * (np.diff(during) == 0)
        part = int(np.argmax(np.bincount(during[1:], gained))) if gained.max(initial=0) > 0 else None
        kept = np.arange(len(rows)) if part is None else np.flatnonzero(parts == part)
        first, last = int(max(charge.first, kept[0])), int(min(charge.last, kept[-1]))
        share, breaks = self.share(float(rows.time_s[last])), parts.astype(float)
        rows = rows.with_columns(charge_ah=rows["charge_ah"] - rows["charge_ah"][first], count_breaks=breaks)
        scaled = {name: rows[name] / share for name in ("current_a", "charge_ah", "count_ah")}
        start = int(kept[0])
        return Charge(rows.with_columns(**scaled).take(kept), first - start, last - start, charge.soc_scale)

    def caveats(self, measured_s: float | None) -> list[str]:
        """What to know of an SOH whose last evidence is of this time."""
        texts = [self.warning] if self.warning else []
        if not math.isclose(now := self.share(math.inf), 1):
            size, unit = self.levels[-1].size, self.levels[-1].unit
            text = f"the bank has {size:g} of {size / now:.4g} {unit} online, and the SOH is that of those"
            texts.append(text + ": what is offline is not counted as fade" * (now < 1))
        elif measured_s is not None and (then := self.share(measured_s)) < 1:
            texts.append(f"the bank has been measured last with only {then:.0%} of it online")
        return texts

    def alert(self) -> Alert | None:
        """The alert that the last level calls for, if any."""
        level, share = self.levels[-1], self.share(self._times_s[-1])
        whole = level.size / share
        is_first = len(self.levels) == 1 or any(self._times_s[-2] < s <= level.time_s for s in self._replaced_s)
        before = whole if is_first else self.levels[-2].size
        online = f"{level.size:g} of {whole:.4g} {level.unit} are online, so the bank's rating is"
        text = f"{online} {share * self._nominal_ah:.4g} Ah"
        if level.size < before * (1 - 1e-9):
            return Alert("module_lost", f"{text}. This is not counted as fade")
        if level.size > before and not is_first:
            return Alert("module_returned", f"{text}. If the bank has been enlarged, correct nominal_ah")
        return None
