"""Finds the mistakes in the set-up that the data itself shows. Each check is silent where it cannot tell."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import TypeAlias

import numpy as np

from soh_gateway.api.interfaces import State
from soh_gateway.api.samples import Bools, Floats, Samples, join
from soh_gateway.api.times import DAY_S
from soh_gateway.api.values import Battery
from soh_gateway.sessions.current_checks import CurrentStatistics
from soh_gateway.sessions.modules import Bank
from soh_gateway.sessions.rating_check import CLEARED, OVER, kwh_advice, nominal_voltage, too_small

COLUMNS = (  # all that `verdicts` looks at
    "voltage_v", "current_a", "soc_pct", "cell_max_v", "cell_min_v", "bms_limit_v", "bms_rated_ah", "bms_capacity_ah",
    "bms_remaining_ah",
)  # fmt: skip
MOST = 0.85  # the share of the clues that must agree
FEW_TICKS, FEW_STEPS, MANY_TICKS = 4, 8, 30
# Capacities, over the nominal one.
COUNTING = 0.3  # SOC that moves with less charge than this is being corrected
IMPOSSIBLE = (0.15, 4.0)
FAR, NEAR = (0.8, 1.45), (0.85, 1.3)  # a real BMS that counts slowly was seen to show 1.31
RATING_TOLERANCE = 0.12
IMPOSSIBLE_C = 25
CELL_TOLERANCE = 0.015
# Volts per cell: at any time, and under a light current between 20 and 90 % of SOC.
CELL_V = {"lfp": ((2.3, 3.75), (3.1, 3.47)), None: ((1.8, 4.45), (2.0, 4.25))}
OXIDE_CELL_V = ((2.7, 4.35), (3.3, 4.2))
NOT_EMPTY_V, LFP_NOT_EMPTY_V = 3.65, 3.25
LIGHT_C = 0.1
WRONG_SCALES = (0.001, 0.01, 0.1, 10, 100, 1000)
OF_LIMIT = (0.6, 1.1)  # the pack's voltage over its charge limit
FLOWING_C, FEWEST_ROWS, LATEST_ROWS = 0.01, 20, 500  # rows with a current, by which a voltage must have come
MOVES_VOLTAGE = 0.25  # a share of the capacity that changes any pack's voltage
WIDE_POINTS = 20


@dataclass(frozen=True)
class Finding:
    """A setting that does not fit the data. The message names it, and the fix."""

    setting: str
    message: str


# By check: what is wrong, or None for a setting that is shown to be right.
Verdicts: TypeAlias = dict[str, Finding | None]
_Verdicts: TypeAlias = Iterator[tuple[str, Finding | None]]
SPOILING = ("sign", "unit", "high")  # no figure can be sound if one of these fails
MAY_BE_FADE = "low"
PROOF_LASTS_S = 7 * DAY_S


def findings(samples: Samples, battery: Battery) -> list[Finding]:
    """What is wrong with the settings, as far as these samples show. They may span seconds or days."""
    return [finding for finding in verdicts(samples, battery).values() if finding]


def verdicts(samples: Samples, battery: Battery) -> Verdicts:
    """The outcome of each check that these samples can decide."""
    clues = CurrentStatistics(samples, battery.nominal_ah)
    found = dict([*_sign(clues), *_voltage(clues, battery)])
    found |= {"cells": None} if found.get("voltage") else dict(_cells(samples, battery))  # it needs a sound voltage
    found |= dict([*_fraction(clues, battery), *_rating(samples, battery)])
    return {**dict(_size(clues, battery, found)), **found}


def foreseen_excess(samples: Samples, battery: Battery) -> Finding | None:
    """For `doctor`, which has no SOH: whether a wide charge in these samples shows more than the rating."""
    rows = samples.take(np.isfinite(samples["soc_pct"] + samples["bms_in_ah"]))
    capacities, points, _ = CurrentStatistics(samples, battery.nominal_ah).capacities
    if (rise := points[points > 0].sum()) >= WIDE_POINTS:
        capacity_ah = (capacities * points)[points > 0].sum() / rise * battery.nominal_ah
    elif len(rows) and np.ptp(rows["soc_pct"]) >= WIDE_POINTS:  # the BMS's counters bridge the gaps
        ends = rows.take(np.array([rows["soc_pct"].argmin(), rows["soc_pct"].argmax()]))
        capacity_ah = 100 * np.ptp(ends["bms_in_ah"] - ends["bms_out_ah"]) / np.ptp(ends["soc_pct"])
    else:
        return None
    return (
        _excess("charge over SOC", capacity_ah, samples, battery) if capacity_ah > OVER * battery.nominal_ah else None
    )


def _excess(source: str, capacity_ah: float, rows: Samples, battery: Battery) -> Finding:
    return Finding("nominal_ah", too_small(source, capacity_ah, battery.nominal_ah, nominal_voltage(rows, battery)))


def _mostly(holds: Bools, fewest: int) -> bool:
    return len(holds) >= fewest and bool(np.count_nonzero(holds) / len(holds) >= MOST)


def _median(values: Floats) -> float:
    """That of numpy, which takes five times as long for a few thousand values."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def _witnesses(clues: CurrentStatistics) -> Iterator[tuple[str, Floats, int]]:
    """What answers the current, how, and how many answers it takes; the surest first."""
    yield "SOC", clues.capacities[0][np.abs(clues.capacities[0]) >= COUNTING], FEW_TICKS
    yield "the voltage", clues.voltage_answers(), FEW_STEPS
    yield "the voltage", clues.runs[1][clues.runs[1] != 0], 1


def _sign(clues: CurrentStatistics) -> _Verdicts:
    for name, answers, fewest in _witnesses(clues):
        if _mostly(answers > 0, fewest):
            yield "sign", None
            return
        if _mostly(answers < 0, fewest):
            text = (
                f"the current has the wrong sign: {name} moves against it, and charging must be positive. Set "
                "flip_current = true for this battery, or give replay --flip-current; if that is set, remove it"
            )
            yield "sign", Finding("flip_current", text)
            return


def _size(clues: CurrentStatistics, battery: Battery, found: Verdicts) -> _Verdicts:
    """The charge that moves the SOC, against the nominal capacity."""
    capacities, points, blur = clues.capacities
    shown, nominal_ah = np.abs(capacities), battery.nominal_ah
    usual = _median(shown) if len(shown) else np.nan
    is_alike = (shown > usual / 2) & (shown < usual * 2)
    deepest = np.abs(clues.runs[0]).max(initial=0)
    # A SOC that races shows little capacity too, but not the same for long.
    is_tiny = _mostly((shown < IMPOSSIBLE[0]) & is_alike, MANY_TICKS // 2)
    is_huge = _mostly(shown > IMPOSSIBLE[1], FEW_TICKS)
    if is_huge and kwh_advice(usual * nominal_ah, nominal_ah, nominal_voltage(clues.rows, battery)):
        yield "unit", _excess("charge over SOC", usual * nominal_ah, clues.rows, battery)
        return
    if is_tiny or is_huge:
        sign = f"charge over SOC gives {usual * nominal_ah:.4g} Ah"
    elif deepest > IMPOSSIBLE[1]:
        sign = f"{deepest * nominal_ah:.4g} Ah flowed one way"
    elif _is_torrent(clues, deepest):
        sign = f"it reaches {np.abs(clues.rate).max() * nominal_ah:.4g} A, and SOC does not follow"
    else:
        if _mostly((shown > IMPOSSIBLE[0]) & (shown < IMPOSSIBLE[1]), FEW_TICKS):
            yield "unit", None
        steady = (shown + blur > usual / 2) & (shown - blur < usual * 2)
        steady &= points > 0  # while driving, sparse samples miss much of the current
        if points[steady].sum() >= MANY_TICKS and IMPOSSIBLE[0] < usual < IMPOSSIBLE[1]:
            yield from _capacity(float(np.average(shown[steady], weights=points[steady])), clues.rows, battery)
        return
    text = f"the current cannot be in amperes if nominal_ah is {nominal_ah:g}: {sign}. Correct the unit or scale of "
    yield (
        "unit",
        Finding("current_a", text + "current_a" + ("" if found.get("rating", 1) is None else ", or nominal_ah")),
    )


def _is_torrent(clues: CurrentStatistics, deepest: float) -> bool:
    """Whether seconds are enough: the current is beyond any pack's, and SOC shows that it is not just sped up."""
    soc = clues.rows.known("soc_pct")
    is_huge = np.sum(np.abs(clues.rate) > IMPOSSIBLE_C) >= max(3, len(clues.rate) / 10)
    return bool(is_huge and len(soc) and soc.max() > 1.5 and 100 * deepest > IMPOSSIBLE[1] * (np.ptp(soc) + 1))


def _capacity(share: float, rows: Samples, battery: Battery) -> _Verdicts:
    nominal_ah = battery.nominal_ah
    text = f"charge over SOC gives {share * nominal_ah:.4g} Ah, which is {share:.0%} of nominal_ah ({nominal_ah:g}). "
    fix = "nominal_ah to the whole pack's rating in Ah"
    if share < FAR[0]:
        yield MAY_BE_FADE, Finding("nominal_ah", f"{text}That may be real fade, so it is published. If not, set {fix}")
    elif share > NEAR[0]:
        yield MAY_BE_FADE, None
    if share > FAR[1]:
        yield "high", _excess("charge over SOC", share * nominal_ah, rows, battery)
    elif share < NEAR[1]:
        yield "high", None


def _rating(samples: Samples, battery: Battery) -> _Verdicts:
    if not len(rated := samples.known("bms_rated_ah")):
        yield from _bms_capacity(samples, battery)
        return
    rated_ah = _median(rated)
    text = f"the BMS gives a rating of {rated_ah:.4g} Ah, but nominal_ah is {battery.nominal_ah:g}. "
    text += kwh_advice(rated_ah, battery.nominal_ah, nominal_voltage(samples, battery)) or "Correct nominal_ah"
    if rated_ah < battery.nominal_ah:
        text += ", unless modules of a bank are offline or the BMS has lowered its rating for fade"
    is_near = np.abs(rated / battery.nominal_ah - 1) <= RATING_TOLERANCE
    yield "rating", None if is_near.any() else Finding("nominal_ah", text)


def _bms_capacity(samples: Samples, battery: Battery) -> _Verdicts:
    """The BMS's full capacity, or else the charge that it has left, may be under the rating but not far above it."""
    full, left = samples.known("bms_capacity_ah"), samples.known("bms_remaining_ah")
    if len(shown := full if len(full) else left):
        if (capacity_ah := _median(shown)) > OVER * battery.nominal_ah:
            yield "capacity", _excess("the BMS", capacity_ah, samples, battery)
        elif len(full) and capacity_ah < (OVER - CLEARED) * battery.nominal_ah:
            yield "capacity", None


def _voltage(clues: CurrentStatistics, battery: Battery) -> _Verdicts:
    """Whether the pack's voltage is there while current flows, moves, and has the right scale."""
    volts, latest = (
        clues.rows.known("voltage_v"),
        clues.rows["voltage_v"][np.abs(clues.rate) >= FLOWING_C][-LATEST_ROWS:],
    )
    fix = "Estimates that need the voltage cannot be made. Check the BMS's sensor, and the place and scale of voltage_v"
    if "voltage_v" in clues.rows.columns and len(latest) >= FEWEST_ROWS and np.isnan(latest).all():
        text = f"the voltage stays unavailable or impossible while current flows. {fix}"
    elif len(volts) >= FEWEST_ROWS and not np.ptp(volts) and np.abs(clues.runs[0]).max(initial=0) >= MOVES_VOLTAGE:
        text = f'the voltage stays at {volts[0]:g} V while current flows, which may mean "unavailable". {fix}'
    elif not len(volts):
        return
    elif not (text := _wrong_scale(clues.rows, battery) or ""):
        if np.isfinite(latest).any() and np.ptp(volts):
            yield "voltage", None
        return
    yield "voltage", Finding("voltage_v", text)


def _wrong_scale(rows: Samples, battery: Battery) -> str | None:
    """What to do if the voltage is off by a power of ten from what the BMS's other values or the settings imply."""
    pack_v, cells = float(np.quantile(rows.known("voltage_v"), 0.9)), battery.cells_in_series
    limit, cell = rows.known("bms_limit_v"), rows.known("cell_max_v")
    if len(limit):
        low, high = (share * _median(limit) for share in OF_LIMIT)
        beside, otherwise = f"a charge limit of {_median(limit):g} V", "the scale of bms_limit_v"
    elif cells:
        low, high = (cells * cell_v for cell_v in CELL_V.get(battery.chemistry, OXIDE_CELL_V)[0])
        beside, otherwise = f"{cells} cells in series", "cells_in_series"
    elif len(cell) and pack_v < 1.7 * _median(cell) and abs(pack_v / _median(cell) - 1) > 0.1:  # not one cell, nor two
        low, high = 2 * _median(cell), 20 * _median(cell)
        beside, otherwise = f"cells of {_median(cell):g} V", "the scale of cell_max_v"
    else:
        return None
    if not (scale := next((scale for scale in WRONG_SCALES if low <= scale * pack_v <= high), None)):
        return None
    return (
        f"the voltage reads {pack_v:.4g} V beside {beside}, so it is probably {scale * pack_v:.4g} V. Multiply the "
        f"scale of voltage_v by {scale:g} in the protocol's description (copy a built-in one, and name the copy as "
        f"the protocol), or give a table's unit with --unit. If the voltage is right, correct {otherwise}"
    )


def _cells(samples: Samples, battery: Battery) -> _Verdicts:
    if (cells := battery.cells_in_series) is None or not len(known_v := samples.known("voltage_v")):
        return
    # While the contactors are open, some packs show the voltage on their far side.
    usual_v = known_v.max() if known_v.min() >= 0.7 * known_v.max() else np.quantile(known_v, 0.9)
    rows = samples.take(samples["voltage_v"] >= 0.7 * usual_v)
    volts = rows["voltage_v"]
    fewest, most = volts / rows["cell_max_v"], volts / rows["cell_min_v"]
    if (both := np.isfinite(fewest + most)).any():
        low, high = _median(fewest[both]), _median(most[both])
        fits = low * (1 - CELL_TOLERANCE) <= cells <= high * (1 + CELL_TOLERANCE)
        text = f"the pack's voltage over its cells' gives about {(low + high) / 2:.0f}. Correct cells_in_series"
    else:
        ever, midway = CELL_V.get(battery.chemistry, OXIDE_CELL_V)
        is_light = np.abs(rows["current_a"]) <= LIGHT_C * battery.nominal_ah
        is_midway = is_light & (rows["soc_pct"] >= 20) & (rows["soc_pct"] <= 90)
        (low, high), pack_v = (midway, volts[is_midway]) if is_midway.mean() > 0.2 else (ever, volts)
        cell_v = _median(pack_v) / cells
        fits = low <= cell_v <= high
        if fits and not midway[0] <= cell_v <= midway[1]:
            return
        text = (
            f"{cell_v * cells:.4g} V would be {cell_v:.2f} V a cell, where {low:g} to {high:g} is expected. "
            "Correct cells_in_series, or else chemistry or the scale of voltage_v"
        )
    yield "cells", None if fits else Finding("cells_in_series", f"cells_in_series is {cells}, but {text}")


def _fraction(clues: CurrentStatistics, battery: Battery) -> _Verdicts:
    rows, soc = clues.rows, clues.rows.known("soc_pct")
    if len(soc) and soc.max() > 1.5:
        yield "fraction", None
    elif ((soc > 0) & (soc < 1)).any():
        cell_v = np.fmin(rows["cell_min_v"], rows["voltage_v"] / (battery.cells_in_series or np.nan))
        not_empty_v = LFP_NOT_EMPTY_V if battery.chemistry == "lfp" else NOT_EMPTY_V
        is_filled = _mostly(cell_v[clues.rate <= LIGHT_C / 5] >= not_empty_v, 1)
        if is_filled or (np.ptp(soc) >= 0.05 and np.abs(clues.runs[0]).max(initial=0) >= 0.05):
            text = (
                f"SOC stays between {soc.min():.3g} and {soc.max():.3g} in a pack that is not empty, so it is a "
                "fraction. soc_pct must be in percent: give it a scale of 100"
            )
            yield "fraction", Finding("soc_pct", text)


# A meter gives a row every few seconds. Checks begin after two minutes, thin out, and look at half a day.
FIRST_ROWS, GROWTH, MOST_ROWS_APART, WINDOW_ROWS = 24, 0.25, 1500, 9000
RESTING_C, RESTING_ROWS_APART = 0.002, 4500  # a pack at rest shows little that is new


class SetupWatch:
    """Takes a meter's rows, and gives each finding once, with its time. It stands until the data shows otherwise.

    `state` is JSON: the `findings` that stand, by check, and the checks that have been `passed`.
    `found` also keeps those that have gone away since the start.
    """

    def __init__(self, battery: Battery, state: State) -> None:
        described = [battery.nominal_ah, battery.cells_in_series, battery.chemistry]
        if state.get("described") != described:
            state.update(described=described, findings={}, passed={})
        self.found = {check: Finding(old["setting"], old["message"]) for check, old in state["findings"].items()}
        self._battery = battery
        self._state = state
        self._window: list[Samples] = []
        self._count, self._due, self._checked = 0, FIRST_ROWS, 0
        self._has_rested = True  # since the last check

    def feed(self, rows: Samples, follow_bank: Callable[[Samples], Bank]) -> Iterator[tuple[float, Finding]]:
        """Checks whenever enough rows have come. `follow_bank` is given each row once, and none ahead of a check."""
        while len(rows):
            room = self._due - self._count
            part = rows.take(slice(room))
            self._window.append(Samples(part.time_s, {name: part[name] for name in COLUMNS if name in part.columns}))
            self._count += len(part)
            self._has_rested &= bool((abs(part["current_a"]) <= RESTING_C * self._battery.nominal_ah).all())
            bank = follow_bank(part)
            rows = rows.take(slice(room, None))
            if self._count == self._due:
                self._due += min(round(GROWTH * self._count), MOST_ROWS_APART)
                if not self._can_wait():
                    yield from self.check(bank)

    def _can_wait(self) -> bool:
        is_settled = self._count > WINDOW_ROWS and not self._state["findings"]
        return is_settled and self._has_rested and self._count - self._checked < RESTING_ROWS_APART

    def check(self, bank: Bank) -> Iterator[tuple[float, Finding]]:
        """Checks now."""
        if not len(rows := join(self._window).take(slice(-WINDOW_ROWS, None))):
            return
        self._window, now_s = [rows], float(rows.time_s[-1])
        self._checked, self._has_rested = self._count, True
        standing, passed = self._state["findings"], self._state["passed"]
        whole = rows.with_columns(current_a=rows["current_a"] / bank.shares(rows.time_s))
        if standing.get("unit", {}).get("seen_s", now_s) < now_s - PROOF_LASTS_S:
            del standing["unit"]  # without a SOC, nothing can show that the unit is right
        found = verdicts(whole, self._battery)
        if doubt := bank.doubt:
            found["rating"] = Finding("nominal_ah", doubt)
        for check, finding in found.items():
            is_explained = check == MAY_BE_FADE or (check == "rating" and len(bank.levels) > 1 and not doubt)
            if finding is None:
                self.clear(check)
                passed[check] = True
            elif not (is_explained and check in passed):  # it was right before: the pack has faded, or lost a module
                yield from self.note(check, finding, now_s)

    def note(self, check: str, finding: Finding, now_s: float) -> list[tuple[float, Finding]]:
        """Lets a finding stand. Returns it if it is new."""
        is_new = check not in self._state["findings"]
        self._state["findings"][check] = {**asdict(finding), "seen_s": now_s}
        if is_new:
            self.found[check] = finding
        return [(now_s, finding)] if is_new else []

    def clear(self, check: str) -> None:
        """Ends a finding, if it stands."""
        self._state["findings"].pop(check, None)
