"""A pack's own curve of voltage over charge, made of the few charges that are kept for it.

Positions on the curve are in shares of the nominal capacity, for a pack of size 1. The size is the factor by which a
charge must be stretched to lie on the curve, and is 1 for the first one.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import median
from typing import Self

import numpy as np

from soh_gateway import Battery, Declined, Features, Floats, State
from soh_plugins.features.loaded_curve import CELL_V, CHARGE, RATE, START
from soh_plugins.pack_curve.alignment import Fit, align, unloaded
from soh_plugins.pack_curve.soc_map import SocMap
from soh_plugins.pack_curve.unseen import RESERVE_WITHIN, TOP_WITHIN, ShownSoc, Span
from soh_plugins.trackers.priors import DAY_S

# All of these are assumed. They were checked on a month of five cars, and on the lives of laboratory cells.
KEPT = 8  # charges
STALE_S = 90 * DAY_S  # a charge of this age is worth 1/e of a new one as wide
BETTER = 1.2  # how much more a new charge must be worth, since each exchange passes a little error on
ENDS_LAST_S = 365 * DAY_S  # for so long, the lowest and the highest charge are kept whatever else they are worth
FLAT_V = 0.45  # a rise over the nominal capacity that the LFP plateau stays well below
FIRST_SPAN = 0.2  # of the nominal capacity
FIRST_SD, WORST_SD = 0.015, 0.04  # of a size
USUAL_SD = 0.01  # by which the size may differ from the recent ones, if a charge cannot show it
WORST_PLACE_SD = 0.025  # of a position
# What a charge must share with the curve to show its size, and to be placed. With less, the fit is sure without cause.
SIZE_OVERLAP, PLACE_OVERLAP = 0.15, 0.02
WORST_MISFIT = 2.5
PATIENCE = 10  # charges in a row that do not fit, after which the curve is given up
RECENT = 6  # sizes
RESTS = 9  # readings of the current at rest that are remembered
NEAR_S, SAME_SDS = 14 * DAY_S, 2.5  # sizes that differ by more may be of different capacities
SURPRISES, WORST_SURPRISE = 20, 9.0  # how many are kept, and the most that one real step adds
FULL_SOC, USUAL_FULL_SOC = 99.5, 98.5  # a BMS that rounds down may stop every charge at 99 %
SAME_END = 0.015  # ends this close are one point
POINTS, FOOT_REACH = 101, 0.15  # of a span, and the share of it over which the lowest charge gives way to the fit
TRANSIENT_PRIOR = 0.3  # the weight of the guess that there is none, against a row of a charge
SPAN_C = 0.3  # a span's voltage is given for at most this C-rate


@dataclass(frozen=True)
class Size:
    """The logarithm of the size that a charge shows."""

    time_s: float
    log: float
    sd: float


@dataclass(frozen=True, eq=False)
class Part:
    """One charge as `loaded-curve` gives it, and its place on the curve. `soc` is empty if there was none.

    `log_size` is its own, as fitted. `usual_size` is the mean of the charges around it, and scatters less.
    """

    time_s: float
    rows: Floats
    foot: Floats
    soc: Floats
    charge: float
    c_rate: float
    tapered: bool
    middle: float = 0.0
    log_size: float = 0.0
    usual_size: float = 0.0

    @classmethod
    def of(cls, features: Features, rests_c: list[float]) -> Self:
        """The charge, less what the current sensor's offset has added to it. Its readings at rest show that offset."""
        offset_c = median(rests_c or [0.0])
        charge, c_rate, tapered = features["whole"].tolist()
        rows, foot, true = features["curve"].copy(), features["foot"].copy(), 1 - offset_c / c_rate
        rows[:, CHARGE] *= true
        foot[:, CHARGE] *= true
        soc = features.get("curve_soc", np.empty(0))
        return cls(float(features["end_s"][0]), rows, foot, soc, charge * true, c_rate, bool(tapered))

    def position(self, charge: Floats) -> Floats:
        """Where the pack was on its curve after so much of this charge."""
        return np.asarray(self.middle + (charge - self.rows[:, CHARGE].mean()) / math.exp(self.log_size))

    @cached_property
    def ends(self) -> Floats:
        """The positions at which it began and ended."""
        return self.position(np.array([0, self.charge]))

    @property
    def is_full(self) -> bool:
        """Whether the BMS called the pack full at the end."""
        return bool(len(self.soc) and self.soc[-1] >= FULL_SOC)

    @property
    def is_flat(self) -> bool:
        """Whether the voltage rises too little to place the charge. A steep end does not make up for a plateau."""
        lag, volts, charge = len(self.rows) // 3, unloaded(self.rows), self.rows[:, CHARGE]
        return bool(np.quantile((volts[lag:] - volts[:-lag]) / (charge[lag:] - charge[:-lag]), 0.25) < FLAT_V)


@dataclass
class PackCurve:
    """The kept charges, and the `volts` at `knots` and the `loads` of their latest alignment."""

    parts: list[Part] = field(default_factory=list)
    knots: list[float] = field(default_factory=list)
    volts: list[float] = field(default_factory=list)
    loads: list[float] = field(default_factory=list)
    recent: list[Size] = field(default_factory=list)
    surprises: list[float] = field(default_factory=list)  # squared steps between sizes, in standard deviations
    misfits: int = 0
    soc_map: SocMap = field(default_factory=SocMap)  # of a pack of size 1

    @classmethod
    def load(cls, saved: State) -> Self:
        """The inverse of `saved`."""
        parts = [part | {name: np.array(part[name]) for name in _ARRAYS} for part in saved["parts"]]
        recent = [Size(**size) for size in saved["recent"]]
        soc_map = SocMap(**saved.get("soc_map", {}))
        fields: State = {**saved, "parts": [Part(**part) for part in parts], "recent": recent, "soc_map": soc_map}
        return cls(**fields)

    def saved(self) -> State:
        """The curve as JSON."""
        parts = [{name: _rounded(getattr(part, name)) for name in Part.__annotations__} for part in self.parts]
        recent = [vars(size) for size in self.recent]
        return vars(self) | {"parts": parts, "recent": recent, "soc_map": vars(self.soc_map)}

    @property
    def is_new(self) -> bool:
        """Whether the curve has had just one charge."""
        return len(self.recent) == 1

    @property
    def size(self) -> float:
        """The mean log size of the recent charges."""
        return mean_size(self.recent)[0]

    def add(self, new: Part, gap_sd: float) -> Size | Declined:
        """The size of a charge, which is kept if it is worth it. A charge that comes twice counts once.

        When the kept charges no longer serve, the curve begins anew with this one.
        """
        if again := [size for size in self.recent if size.time_s == new.time_s]:
            return again[0]
        if not self.parts:
            return self._begin(new)
        curves, usual = [part.rows for part in (*self.parts, new)], self.size
        apart = self._apart()
        places = np.array([[part.middle, part.usual_size + apart] for part in self.parts])
        fit = align(curves, places, usual)
        if fit.misfit > WORST_MISFIT:
            self.misfits += 1
            if self.misfits >= min(PATIENCE, len(self.parts) + 1):
                return self._begin(new)
            return Declined("curve_differs", "the voltage curve does not have the shape of this pack's earlier ones")
        log, sd = float(fit.places[-1, 1]), math.hypot(fit.size_sd, gap_sd / new.charge)
        if sd <= WORST_SD and self._overlap(new, fit) >= SIZE_OVERLAP:
            self.misfits = 0
            size = self._remember(Size(new.time_s, log, sd * self._scatter(log, sd)))
            usual = self.size_near(size)[0]
            self._keep(replace(new, usual_size=usual), fit if sd < USUAL_SD else align(curves, places, usual, USUAL_SD))
            return size
        # A charge that cannot show its size may still lengthen the curve.
        fit, (lowest, highest) = align(curves, places, usual, USUAL_SD), self._reach()
        new = replace(new, middle=fit.places[-1, 0], log_size=fit.places[-1, 1], usual_size=usual)
        is_placed = math.hypot(fit.middle_sd, gap_sd) <= WORST_PLACE_SD and fit.misfit <= WORST_MISFIT
        is_further = new.ends[0] < lowest - SAME_END or new.ends[1] > highest + SAME_END
        if is_placed and is_further and self._overlap(new, fit) >= PLACE_OVERLAP:
            self._keep(new, fit)
            return self._remember(Size(new.time_s, usual, WORST_SD))
        if len(self.parts) == 1 and (new.charge > highest - lowest or new.time_s - self.parts[0].time_s > STALE_S):
            return self._begin(new)
        if sd <= WORST_SD:
            return Declined(
                "too_little_overlap", f"under {SIZE_OVERLAP:.0%} of nominal_ah is shared with earlier charges"
            )
        reason = f"what this charge shares with earlier ones leaves its capacity uncertain by {100 * sd:.1f} %"
        return Declined("too_little_overlap", f"{reason}; {100 * WORST_SD:.0f} % is the limit")

    def size_near(self, size: Size) -> tuple[float, float]:
        """The mean and standard deviation of the recent log sizes that are near this one, in time and in value."""
        near = [other for other in self.recent if abs(other.time_s - size.time_s) <= NEAR_S]
        return mean_size([one for one in near if abs(one.log - size.log) <= SAME_SDS * math.hypot(one.sd, size.sd)])

    def positions(self) -> Floats:
        """Even steps from the lowest point seen to the top."""
        return np.linspace(self._reach()[0], float(np.mean([part.ends[1] for part in self._top()[0]])), POINTS)

    def span(self, battery: Battery) -> Span:
        """The curve from the lowest point seen to the top, at the size of the recent charges."""
        lowest = min(self.parts, key=lambda part: part.ends[0])
        at_top, is_full = self._top()
        positions = self.positions()
        # The knots are too far apart for the knee near empty, so the lowest charge's own voltage is used there.
        rows = np.vstack([lowest.foot, lowest.rows])
        settled = unloaded(rows, self.loads) + self._start_transient(lowest, rows)
        own = np.interp(positions, lowest.position(rows[:, CHARGE]), settled)
        fitted = np.interp(positions, self.knots, self.volts)
        volts = fitted + (own - fitted) * np.interp(positions - positions[0], [FOOT_REACH / 2, FOOT_REACH], [1, 0])
        c_rate = min(float(np.median(lowest.rows[:, RATE])), SPAN_C)
        return Span(
            (positions - positions[0]) * math.exp(self.size + self._apart()) * battery.nominal_ah,
            np.exp((volts + c_rate * sum(self.loads[:2])) / CELL_V),
            battery.nominal_ah,
            c_rate,
            top_is_full=is_full,
            soc=self._soc(positions, at_top, battery),
            ends_at_top=len(at_top),
            tapered=any(part.tapered for part in at_top),
            counted_ah=self._counted() * battery.nominal_ah or None,
        )

    def _top(self) -> tuple[list[Part], bool]:
        """The charges that ended at the top of the curve, and whether that is where the pack calls itself full."""
        if full := [part for part in self.parts if part.is_full]:
            return full, True
        at_top = [part for part in self.parts if part.ends[1] >= self._reach()[1] - SAME_END]
        nearly = [part for part in at_top if len(part.soc) and part.soc[-1] >= USUAL_FULL_SOC]
        return (nearly, True) if 2 * len(nearly) > len(at_top) else (at_top, False)

    def _soc(self, positions: Floats, at_top: list[Part], battery: Battery) -> ShownSoc | None:
        """The SOC at the first and the last position, by the charges nearest to them that had one."""
        if not (shown := [part for part in self.parts if len(part.soc)]) or not any(self.soc_map.crossed):
            return None
        whole, lowest = self.soc_map.whole(), min(shown, key=lambda part: part.ends[0])
        highest = [part for part in at_top if part in shown] or shown
        return ShownSoc(
            float(lowest.soc[0] - 100 * (lowest.ends[0] - positions[0]) / whole),
            float(np.mean([part.soc[-1] + 100 * (positions[-1] - part.ends[1]) / whole for part in highest])),
            whole * math.exp(self.size) * battery.nominal_ah,
        )

    def _counted(self) -> float:
        """The charge for 100 % of SOC, away from its bent ends. Zero if it is unknown."""
        charge = rise = 0.0
        for part in self.parts:
            straight = part.soc[(part.soc > 100 * RESERVE_WITHIN) & (part.soc < 100 * (1 - TOP_WITHIN))]
            if len(straight) > 1:
                charge += part.charge * (len(straight) - 1) / (len(part.soc) - 1)
                rise += float(straight[-1] - straight[0]) / 100
        return charge / rise if rise > 0 else 0.0

    def _start_transient(self, lowest: Part, rows: Floats) -> Floats:
        """What the voltage lacks in the first minutes of a charge, as those show that began higher on the curve."""
        terms, lacks = [np.eye(2) * TRANSIENT_PRIOR], [np.zeros(2)]
        for part in self.parts:
            positions = part.position(part.foot[:, CHARGE])
            if positions[0] > lowest.position(lowest.rows[:, CHARGE])[0]:
                terms.append(decays(part.foot))
                lacks.append(np.interp(positions, self.knots, self.volts) - unloaded(part.foot, self.loads))
        return np.asarray(decays(rows) @ np.linalg.lstsq(np.vstack(terms), np.concatenate(lacks))[0])

    def _apart(self) -> float:
        """How far the kept charges' sizes lie above the usual ones. Wide charges may fit differently from short."""
        weights = [np.ptp(part.rows[:, CHARGE]) ** 2 for part in self.parts]
        return float(np.average([part.log_size - part.usual_size for part in self.parts], weights=weights))

    def _reach(self) -> tuple[float, float]:
        return min(part.ends[0] for part in self.parts), max(part.ends[1] for part in self.parts)

    def _overlap(self, new: Part, fit: Fit) -> float:
        """How much of the curve a charge covers, where the fit has put it."""
        start, end = replace(new, middle=fit.places[-1, 0], log_size=fit.places[-1, 1]).ends.clip(*self._reach())
        return float(end - start)

    def _begin(self, first: Part) -> Size | Declined:
        if np.ptp(first.rows[:, CHARGE]) < FIRST_SPAN:
            return Declined("no_earlier_curve", f"the first curve must span {100 * FIRST_SPAN:.0f} % of nominal_ah")
        self.parts, self.recent, self.surprises, self.misfits, self.soc_map = [], [], [], 0, SocMap()
        self._keep(first, Fit.alone(first.rows))
        return self._remember(Size(first.time_s, 0.0, FIRST_SD))

    def _scatter(self, log: float, sd: float) -> float:
        """How many times more than their fits promise this pack's sizes have differed from one charge to the next."""
        earlier, last = self.surprises, self.recent[-1]
        factor = max(1.0, math.sqrt(np.mean([1.0, *earlier])))
        surprise = (log - last.log) ** 2 / (sd**2 + (last.sd / factor) ** 2)
        self.surprises = [*earlier, min(surprise, WORST_SURPRISE)][-SURPRISES:]
        return factor

    def _remember(self, size: Size) -> Size:
        self.recent = [*self.recent, size][-RECENT:]
        return size

    def _keep(self, new: Part, fit: Fit) -> None:
        """Keeps the lowest and the highest charge, and beside them the widest and newest."""
        places = zip([*self.parts, new], fit.places.tolist(), strict=True)
        placed = [replace(part, middle=middle, log_size=log_size) for part, (middle, log_size) in places]
        if len(placed) > KEPT:
            starts, ends = np.transpose([part.ends for part in placed])
            ages_s = np.array([new.time_s - part.time_s for part in placed]).clip(0)
            worth = (ends - starts) * np.exp(-ages_s / STALE_S)
            worth[-1] /= BETTER
            # Of two charges that reach about as far, the newer one tells more of today's pack.
            for reach in (-starts, ends + np.array([part.is_full for part in placed])):
                worth[np.argmax(np.where(ages_s < ENDS_LAST_S, reach - SAME_END * ages_s / STALE_S, -np.inf))] = np.inf
            if (dropped := int(np.argmin(worth))) == KEPT:
                return
            del placed[dropped]
        self.parts = placed
        self.knots, self.volts, self.loads = (values.round(4).tolist() for values in (fit.knots, fit.volts, fit.loads))


_ARRAYS = ("rows", "foot", "soc")


def with_rest(rests_c: list[float], features: Features) -> list[float]:
    """The latest readings of the current at rest, with this charge's if it has one."""
    return [*rests_c, *features["rest_c"].tolist()][-RESTS:]


def gap_sd_of(features: Features) -> float:
    """The share of the nominal capacity by which gaps leave a charge uncertain."""
    return math.sqrt(features["curve_gap_variance"][0]) / 100


def decays(rows: Floats) -> Floats:
    """A slow and a fast transient, from the start of the charge."""
    return np.asarray(rows[:, [START]] ** np.array([2, 6]))


def _rounded(value: Floats | float) -> object:
    return value.round(4).tolist() if isinstance(value, np.ndarray) else value


def mean_size(sizes: list[Size]) -> tuple[float, float]:
    """The weighted mean of some log sizes, and its standard deviation."""
    weights = [size.sd**-2 for size in sizes]
    return float(np.average([size.log for size in sizes], weights=weights)), sum(weights) ** -0.5
