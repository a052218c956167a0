"""Keeps a pack's recent charges, and makes its profile from them: alike for a summary and for the estimator."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from soh_gateway import Battery, Declined, Features, Floats, State
from soh_plugins.features.loaded_curve import CELL_V, CHARGE, RATE
from soh_plugins.pack_curve.alignment import LOAD_V, load_terms, unloaded
from soh_plugins.pack_curve.curve import SPAN_C, PackCurve, Part, decays, gap_sd_of, with_rest
from soh_plugins.pack_type.ageing_curve import hats
from soh_plugins.pack_type.profile import BANDS, POINTS, Profile, rounded
from soh_plugins.trackers.priors import DAY_S

# All of these are assumed. They were checked on laboratory cells, and on a month of three cars.
FEWEST, KEPT = 3, 24  # charges
STALE_S, OLDEST_S = 45 * DAY_S, 90 * DAY_S  # a charge of the first age counts 1/e as much as a new one
LEAST_SPAN = 0.2
SCATTER, TICK_SD = 0.015, 0.005  # of one charge's count against SOC: as a share of it, and of the capacity
OUTLIER, STEP_SDS, LEAST_STEP = 2.5, 2.5, 0.04  # the last few charges are a step if they all lie so far from the rest
KNOTS, NOISE_V, BEND_V = 64, 0.004, 0.6  # the curve's rise may change by the last, times the step, from knot to knot
LOAD_SD_V, OFFSET_V = (0.02, 0.02, 0.06, 0.06, 0.02, 0.02), 0.004  # of `load_terms` and `decays`; of each charge

_EDGES = np.linspace(0, 100, BANDS + 1)
TOO_FEW = Declined("too_few_charges", f"the type is used from {FEWEST} charges on that cover a fifth of the rating")
FLAT = Declined("curve_flat", "without an SOC, charges cannot be placed on a flat voltage curve")


@dataclass
class Counted:
    """A charge with an SOC. `rows` are those of `loaded-curve`, with the first minutes."""

    time_s: float
    charge: float
    gap_sd: float
    cold_k: float
    soc: list[float]
    rows: list[list[float]]

    def bands(self) -> Floats:
        """The charge that went in within each band of SOC, and the share of the whole SOC that it rose by there."""
        soc = np.maximum.accumulate(self.soc) + np.linspace(-1e-3, 0, len(self.soc))
        edges = _EDGES.clip(soc[0], soc[-1])
        return np.diff([np.interp(edges, soc, np.linspace(0, self.charge, len(soc))), edges / 100])


@dataclass
class Recent:
    """Charges with an SOC are placed by that, since even a blind one says how far full is. Others are aligned."""

    counted: list[Counted] = field(default_factory=list)
    curve: PackCurve = field(default_factory=PackCurve)
    without_soc: int = 0  # charges in a row
    rests_c: list[float] = field(default_factory=list)

    @classmethod
    def load(cls, saved: State) -> Self:
        """The inverse of `saved`."""
        if not saved:
            return cls()
        counted = [Counted(**one) for one in saved["counted"]]
        return cls(counted, PackCurve.load(saved["curve"]), saved["without_soc"], saved["rests_c"])

    def saved(self) -> State:
        """The charges as JSON."""
        return vars(self) | {"counted": [vars(one) for one in self.counted], "curve": self.curve.saved()}

    def add(self, features: Features, battery: Battery) -> None:
        """Takes the next charge."""
        self.rests_c = with_rest(self.rests_c, features)
        part, gap_sd = Part.of(features, self.rests_c), gap_sd_of(features)
        self.counted = [one for one in self.counted if part.time_s - one.time_s <= OLDEST_S]
        self.without_soc = 0 if len(part.soc) else self.without_soc + 1
        if len(part.soc):
            rows, cold_k = rounded(np.vstack([part.foot, part.rows])), float(features["cold_k"][0])
            self._keep(Counted(part.time_s, part.charge, gap_sd, cold_k, rounded(part.soc, 2), rows))
        elif battery.chemistry != "lfp" and (battery.chemistry or not part.is_flat):
            self.curve.add(part, gap_sd)

    def profile(self, battery: Battery) -> Profile | Declined:
        """The profile, rounded as in a summary."""
        if len(self.counted) >= FEWEST and self.without_soc < FEWEST:
            found = self._by_soc()
        elif len(self.curve.parts) >= FEWEST and self.without_soc:
            span = self.curve.span(battery)
            above = 0.0 if span.top_is_full or span.tapered else None
            volts = _sampled(span.ah / battery.nominal_ah, CELL_V * np.log(span.volts))
            found = Profile(span.measured_ah / battery.nominal_ah, above, *volts, np.empty(0), np.empty(0), 0, 0)
        else:
            return FLAT if self.without_soc and battery.chemistry == "lfp" else TOO_FEW
        try:
            return Profile.load(found.saved()) if found.span >= LEAST_SPAN else TOO_FEW
        except ValueError:
            return Declined("implausible", "the charges fit no pack of this rating. Check nominal_ah and the current")

    def _keep(self, new: Counted) -> None:
        """Keeps the deepest charge, and the widest and newest. After a step in capacity, only those since then."""
        kept = self.counted = [*self.counted, new]
        if len(kept) >= 2 * FEWEST + 1:
            apart, sds = self._count()[2:4]
            steps = (apart[-FEWEST:] - np.median(apart[:-FEWEST])) / np.maximum(STEP_SDS * sds[-FEWEST:], LEAST_STEP)
            if steps.min() > 1 or steps.max() < -1:
                del kept[:-FEWEST]
        if len(kept) > KEPT:
            worth = np.array([one.charge for one in kept]) * self._freshness()
            worth[-FEWEST:] = worth[np.argmin([one.soc[0] for one in kept])] = np.inf
            del kept[np.argmin(worth)]

    def _freshness(self) -> Floats:
        return np.exp([min(one.time_s - self.counted[-1].time_s, 0) / STALE_S for one in self.counted])

    def _count(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """`per_soc` and `crossed`; then each charge's departure from them, its standard deviation and its weight."""
        charge, rise = np.transpose([one.bands() for one in self.counted], (1, 0, 2))
        totals = charge.sum(axis=1)
        sds = np.hypot(SCATTER, np.hypot(TICK_SD, [one.gap_sd for one in self.counted]) / totals)
        weights = usual = self._freshness() * (SCATTER / sds) ** 2
        for _ in range(3):
            mean = weights @ totals / (weights @ rise.sum(axis=1))
            per_soc = ((weights @ charge + 0.002 * mean) / (weights @ rise + 0.002)).clip(0.01)  # unseen: the mean
            apart = np.log(totals / (rise @ per_soc))
            apart -= np.median(apart)
            scale = max(1.0, 1.48 * float(np.median(np.abs(apart / sds))))
            weights = usual / (1 + (apart / sds / scale / OUTLIER) ** 4)
        return per_soc, BANDS * weights @ rise, apart, sds * scale, weights

    def _by_soc(self) -> Profile:
        per_soc, crossed, _, sds, weights = self._count()
        to_full = np.r_[np.cumsum(per_soc[::-1])[::-1], 0] / BANDS
        curves, starts = [np.array(one.rows) for one in self.counted], []
        for one, rows in zip(self.counted, curves, strict=True):
            shown = np.interp(one.soc, _EDGES, to_full) + np.linspace(0, one.charge, len(one.soc))
            starts.append(float(shown[len(shown) // 2 :].mean()))
            rows[:, CHARGE] -= starts[-1]
        above = max(min(start - one.charge for start, one in zip(starts, self.counted, strict=True)), 0)
        knots = np.linspace(-max(starts), -above, KNOTS)
        volts = _sampled(knots, _open_circuit(curves, knots, curves[np.argmax(starts)]))
        soc_sd = float(np.linalg.norm(weights * sds) / weights.sum())
        cold_k = float(np.average([one.cold_k for one in self.counted], weights=weights))
        return Profile(float(np.ptp(knots)), above, *volts, per_soc, crossed, soc_sd, cold_k)


def _open_circuit(curves: list[Floats], knots: Floats, lowest: Floats) -> Floats:
    """The voltage at the knots under a light load, by least squares over charges that have their place."""
    rows, step = np.vstack(curves), knots[1] - knots[0]
    owned = np.repeat(np.eye(len(curves)), [len(curve) for curve in curves], axis=0)
    terms = np.hstack([hats(rows[:, CHARGE], knots), load_terms(rows), decays(rows), owned]) / NOISE_V
    volts = unloaded(rows)
    bends = np.diff(np.eye(KNOTS, terms.shape[1]), 2, axis=0) / (BEND_V * step)
    prior = bends.T @ bends + np.diag(np.r_[[10] * KNOTS, LOAD_SD_V, [OFFSET_V] * len(curves)] ** -2.0)
    values = np.linalg.solve(terms.T @ terms + prior, terms.T @ (volts - volts.mean()) / NOISE_V)
    load_v = min(np.median(lowest[:, RATE]), SPAN_C) * (values[KNOTS : KNOTS + 2] + LOAD_V[:2]).sum()
    return np.asarray(values[:KNOTS] + volts.mean() + load_v)


def _sampled(charge: Floats, volts: Floats) -> tuple[float, Floats, Floats]:
    """A profile's `top_v`, `volts` and `slopes`."""
    places = charge[0] + (np.arange(POINTS) + 0.5) / POINTS * np.ptp(charge)
    return float(volts[-1]), np.interp(places, charge, volts), np.interp(places, charge, np.gradient(volts, charge))
