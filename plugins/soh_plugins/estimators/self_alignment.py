"""Capacity from the pack's own curve: what its charges have covered is measured, and only the rest is inferred."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Annotated, NamedTuple, Self

import numpy as np

from soh_gateway import Battery, Declined, Estimate, Estimator, Features, MeasuredCurve, State
from soh_plugins.estimators.coulomb import PLAUSIBLE_SOH, Coulomb, miscount_sd
from soh_plugins.estimators.soc_ticks import find_ticks
from soh_plugins.pack_curve.curve import PackCurve, Part, Size, gap_sd_of, with_rest
from soh_plugins.pack_curve.unseen import SHIPPED, Capacity, GeneralModel, Span, capacity
from soh_plugins.trackers.priors import CURVE_DRIFT, DAY_S, YEAR_S

# These are assumed.
SLOPED = ("nmc", "nca", "lco")
NEARLY_WHOLE = 0.85  # the measured share from which the SOC alone may give the rest
GAIN_SD, JOIN_SD = 0.017, 0.008  # shares of the capacity: the current sensor's gain, and the joining of charges
OFFSET_SD_C, RESTED_SD_C = 0.004, 0.001  # the current sensor's offset as a C-rate, before and after rests show it
SOC_CHARGES, SOC_PERIOD_S = 10, 30 * DAY_S  # the SOC gives an anchor until either is reached, and never after
SOC_TRANSFER = 0.012  # the share by which that anchor may miss the SOC's own scale
TEST_REACH_S = 90 * DAY_S  # how long a capacity test waits for a charge that has a size
HIDDEN_FROM, HIDDEN_TO = 0.015, 0.03  # over these shares, a loss that the SOC does not show comes to be believed
HIDDEN_CHARGES, HIDDEN_STEP = 5, 0.05  # it is averaged over so many charges, each of which counts up to this share
WORST_DRIFT = 15.0  # points

UNKNOWN_CELLS = Declined("not_anchored", "set chemistry and cells_in_series, or enter a capacity test")
FLAT = Declined("curve_flat", "the voltage rose too little to show a capacity, as on the plateau of LFP")


@dataclass
class Anchor:
    """The SOH of a pack of size 1, from a capacity test or else from the SOC of the first charges."""

    time_s: float
    log_soh: float = 0.0
    sd: float = 0.0
    soc_weight: float = 0.0  # the precision of the charges that gave it; 0 for a test
    hidden: float = 0.0  # the logarithm of how far charge over SOC has lately lain above what the anchor gives


@dataclass
class Memory:
    """The estimator's state. All but `curve` and `anchor` outlasts a curve that is given up."""

    curve: PackCurve = field(default_factory=PackCurve)
    anchor: Anchor | None = None
    test: list[float] | None = None  # the latest one's time, SOH and standard deviation
    first_soc_s: float | None = None
    soc_charges: int = 0
    coulomb: State = field(default_factory=dict)
    rests_c: list[float] = field(default_factory=list)  # what the current sensor read in the latest rests
    trend_scale: float | None = None  # the trend of a pack of size 1
    trend_ratio: float = 1.0  # the latest trend over the latest SOH

    @classmethod
    def load(cls, saved: State) -> Self:
        """The inverse of `saved`."""
        if not saved:
            return cls()
        anchor = saved["anchor"] and Anchor(**saved["anchor"])
        fields: State = {**saved, "curve": PackCurve.load(saved["curve"]), "anchor": anchor}
        return cls(**fields)

    def saved(self) -> State:
        """The state as JSON."""
        return vars(self) | {"curve": self.curve.saved(), "anchor": self.anchor and vars(self.anchor)}


class _Level(NamedTuple):
    """The SOH by one charge. Without a `measured_share` it comes from the anchor."""

    soh: float
    bias: float
    uses_soc: bool
    measured_share: float | None = None


@dataclass(frozen=True)
class Settings:
    """Other general models are for benchmarks, which leave a dataset out of them."""

    general_models: Annotated[str, "a folder of general models to use instead of the shipped ones"] = ""


class SelfAlignment(Estimator):
    """Lays each charge on the pack's own curve. Needs no model of the cell type, and no SOC.

    Where the capacity outside the curve cannot be inferred, it shows changes against an anchor.
    """

    name = "self-alignment"
    title = "The pack's own voltage curve"
    feature = "loaded-curve"
    settings = Settings()

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        memory = Memory.load(state)
        memory.rests_c = with_rest(memory.rests_c, features)
        part = Part.of(features, memory.rests_c)
        join = self._alone if battery.chemistry not in SLOPED and part.is_flat else self._joined
        answer = join(part, features, battery, memory)
        state.update(memory.saved())
        return answer

    def learn(self, features: Features, measured: Estimate, battery: Battery, state: State) -> None:
        memory = Memory.load(state)
        part = Part.of(features, memory.rests_c)
        if battery.chemistry in SLOPED or not part.is_flat:
            _add(part, features, memory)
        memory.test = [part.time_s, measured.soh_percent, measured.sd_points]
        memory.anchor, memory.trend_scale, memory.trend_ratio = None, None, 1.0
        _anchor_to_test(memory)
        state.update(memory.saved())

    def read_curve(self, state: State, battery: Battery) -> tuple[Span, Capacity | Declined] | None:
        """The pack's curve in this estimator's state, and the capacity that it gives. None while there is no curve.

        The span has the points, from the lowest seen to the top. The capacity has the Ah inferred below and above.
        """
        memory = Memory.load(state)
        return self._infer(memory.curve, battery) if memory.curve.parts else None

    def curve(self, battery: Battery, state: State) -> MeasuredCurve | None:
        if not battery.cells_in_series or not (read := self.read_curve(state, battery)):
            return None
        span, found = read
        beyond = (found.below_ah, found.above_ah) if isinstance(found, Capacity) else (None, None)
        return MeasuredCurve(span.ah.tolist(), span.volts.tolist(), *beyond)

    def _joined(self, part: Part, features: Features, battery: Battery, memory: Memory) -> Estimate | Declined:
        size = _add(part, features, memory)
        if isinstance(size, Declined):
            return size
        _anchor_to_test(memory)
        _anchor_to_soc(size, features, battery, memory)
        level, found = _anchored(size, memory), self._infer(memory.curve, battery)[1]
        if isinstance(found, Capacity):
            own = _own_level(found, size, memory.curve, battery, memory)
            level = level if memory.test and isinstance(level, _Level) and level.bias < own.bias else own
        if isinstance(level, Declined):
            return level
        memory.trend_scale = memory.trend_scale or memory.trend_ratio * level.soh / math.exp(size.log)
        trend = memory.trend_scale * math.exp(size.log)
        memory.trend_ratio = trend / level.soh
        return _as_estimate(level, trend, size, features)

    def _alone(self, part: Part, features: Features, battery: Battery, memory: Memory) -> Estimate | Declined:
        """Charges cannot be joined on a plateau, but one that reaches both knees is a curve by itself."""
        curve = PackCurve()
        if not (part.is_full or part.tapered) or isinstance(size := curve.add(part, 0), Declined):
            return FLAT
        _map_soc(part, features, curve, size.log)
        found = self._infer(curve, battery)[1]
        if isinstance(found, Declined) or found.measured_share < NEARLY_WHOLE:
            return FLAT
        level = _own_level(found, size, curve, battery, memory)
        return _as_estimate(level, memory.trend_ratio * level.soh, size, features)

    def _infer(self, curve: PackCurve, battery: Battery) -> tuple[Span, Capacity | Declined]:
        span, folder = curve.span(battery), Path(self.settings.general_models or SHIPPED)
        model = GeneralModel.shipped(battery.chemistry, folder) if battery.cells_in_series else None
        by_voltage = model.unseen(span) if model else UNKNOWN_CELLS
        found = capacity(span, by_voltage)
        if isinstance(by_voltage, Declined) and isinstance(found, Capacity) and found.measured_share < NEARLY_WHOLE:
            return span, by_voltage
        return span, found


def _own_level(found: Capacity, size: Size, curve: PackCurve, battery: Battery, memory: Memory) -> _Level:
    soh = 100 * found.ah / battery.nominal_ah * math.exp(size.log - curve.size)
    offset_sd_c = math.hypot(RESTED_SD_C, median(memory.rests_c) / 2) if memory.rests_c else OFFSET_SD_C
    offset_sd = offset_sd_c * float(np.mean([1 / part.c_rate for part in curve.parts]))  # larger for slow charges
    jumps_sd = miscount_sd(memory.coulomb) if found.evidence == ("soc",) else 0.0  # no voltage is there to show them
    bias = soh * math.hypot(found.sd_ah / found.ah, JOIN_SD, GAIN_SD, offset_sd, jumps_sd)
    return _Level(soh, bias, "soc" in found.evidence, found.measured_share)


def _as_estimate(level: _Level, trend: float, size: Size, features: Features) -> Estimate | Declined:
    if not PLAUSIBLE_SOH[0] <= level.soh <= PLAUSIBLE_SOH[1]:
        return Declined("implausible", f"the curve gives {level.soh:.0f} % of nominal_ah")
    return Estimate(
        level.soh,
        math.hypot(size.sd * level.soh, level.bias),
        level.bias,
        ("voltage", "soc") if level.uses_soc else ("voltage",),
        relative=level.measured_share is None,
        trend_percent=trend,
        measured_share=level.measured_share,
        cold_k=float(features["cold_k"][0]),
    )


def _add(part: Part, features: Features, memory: Memory) -> Size | Declined:
    size = memory.curve.add(part, gap_sd_of(features))
    if isinstance(size, Size):
        if memory.curve.is_new:
            memory.anchor = memory.trend_scale = None
        # The SOC was right at first, if ever. Taken as it is now, it would give back the loss that it hides.
        hidden = memory.anchor.hidden if memory.anchor else 0.0
        hidden *= float(np.interp(hidden, (HIDDEN_FROM, HIDDEN_TO), (0, 1)))
        _map_soc(part, features, memory.curve, size.log + hidden)
    return size


def _map_soc(part: Part, features: Features, curve: PackCurve, log_size: float) -> None:
    if not len(part.soc):
        return
    ticks = find_ticks(features)
    soc, shares = ticks.soc, ticks.charge / (100 * features["whole"][0])
    # At either end of its range, the SOC may stand still while much charge goes in.
    if part.soc[0] <= 0:
        soc, shares = np.r_[0, soc], np.r_[0, shares]
    if part.is_full:
        soc, shares = np.r_[soc, 100], np.r_[shares, 1]
    curve.soc_map.add(part.time_s, soc, shares * part.charge / math.exp(log_size))


def _anchored(size: Size, memory: Memory) -> _Level | Declined:
    if memory.curve.is_new:
        return Declined("no_earlier_curve", "this is the pack's first curve; later ones are measured against it")
    if not (anchor := memory.anchor):
        return Declined("not_anchored", "the curve shows only changes; a capacity test must give the scale")
    age_s = max(size.time_s - anchor.time_s, 0)
    if (drift := CURVE_DRIFT * age_s / YEAR_S) > WORST_DRIFT:
        return Declined("anchor_too_old", f"the scale is {age_s / DAY_S:.0f} days old; a capacity test renews it")
    return _Level(math.exp(size.log + anchor.log_soh), math.hypot(anchor.sd, drift), not memory.test)


def _anchor_to_test(memory: Memory) -> None:
    """Ties a capacity test to the charges around it, as soon as there is one that has a size."""
    if not memory.test or memory.anchor or not (sizes := memory.curve.recent):
        return
    time_s, soh, sd_points = memory.test
    nearest = min(sizes, key=lambda size: abs(size.time_s - time_s))
    if (apart_s := abs(nearest.time_s - time_s)) > TEST_REACH_S:
        return
    log, sd = memory.curve.size_near(nearest)
    memory.anchor = Anchor(time_s, math.log(soh) - log, math.hypot(sd_points, sd * soh, CURVE_DRIFT * apart_s / YEAR_S))


def _anchor_to_soc(size: Size, features: Features, battery: Battery, memory: Memory) -> None:
    """Takes the anchor from the first charges' charge over SOC. Later ones can only make it less certain."""
    if memory.test or "soc_percent" not in features:
        return
    counted = Coulomb().estimate(features, battery, memory.coulomb)
    if isinstance(counted, Declined):
        return
    soh, memory.first_soc_s = counted.soh_percent, memory.first_soc_s or size.time_s
    if memory.soc_charges < SOC_CHARGES and size.time_s <= memory.first_soc_s + SOC_PERIOD_S:
        memory.soc_charges += 1
        anchor = memory.anchor = memory.anchor or Anchor(size.time_s)
        weight = 1 / (size.sd**2 + (counted.sd_points**2 - counted.bias_sd_points**2) / soh**2)
        anchor.soc_weight += weight
        anchor.log_soh += weight / anchor.soc_weight * (math.log(soh) - size.log - anchor.log_soh)
    elif memory.anchor:
        apart = math.log(soh) - size.log - memory.anchor.log_soh - memory.anchor.hidden
        memory.anchor.hidden += float(np.clip(apart, -HIDDEN_STEP, HIDDEN_STEP)) / HIDDEN_CHARGES
    if memory.anchor:
        memory.anchor.sd = max(memory.anchor.sd, math.hypot(counted.bias_sd_points, SOC_TRANSFER * soh))


PLUGINS = (SelfAlignment(),)
