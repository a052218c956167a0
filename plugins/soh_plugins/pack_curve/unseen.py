"""The capacity that lies outside the measured span of a pack's curve, inferred from the voltage and from the SOC."""

import math
from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from soh_gateway import Z_90, Bundle, Declined, Floats
from soh_plugins.runtimes.onnx_session import load_graph

SHIPPED = Path(__file__).with_name("shipped")
FAMILIES = {"nmc": "nickel", "nca": "nickel", "lco": "cobalt", "lfp": "lfp"}

# The model sees the mean voltage of each of 32 parts of the span. They are narrower near the lowest point.
PARTS, POINTS_EACH = 32, 4
POSITIONS = ((np.arange(PARTS * POINTS_EACH) + 0.5) / (PARTS * POINTS_EACH)) ** 1.3

SHORTEST_SPAN, LARGEST_SHARE = 0.1, 1.05  # of the rating; assumed
_CHECK = "Check chemistry, cells_in_series and nominal_ah"
# The chance that the top is full, before its voltage is considered. All are assumed. Charges that end at one point
# may end at a driver's limit. Such a limit stops the current abruptly, whereas the voltage limit makes it taper.
FULL_IF_SEEN_ONCE, FULL_IF_REPEATED, FULL_IF_TAPERED = 0.5, 0.8, 0.95

# How makers bend the SOC. On the ten cars of Deng et al. (2024), its first 5 to 10 % hold up to twice the charge, and
# its last few percent hold more too. The figures are assumed so as to span that, in shares of the capacity.
RESERVE, RESERVE_SD, RESERVE_WITHIN = 0.025, 0.04, 0.075
SLOPE_SD = 0.06  # of the charge for each percent, from one part of the range to another; assumed
TOP_STRETCH, TOP_STRETCH_SD, TOP_WITHIN = 0.005, 0.008, 0.03
# Assumed: the percents below the span hold at most twice what is expected, and the span is at most 2 % too short.
LARGEST_BEND, SPAN_ERROR = 2.0, 0.02
SOC_SD = 0.005  # assumed: SOC comes in whole percent
LEAST_SOC_RISE = 0.1  # assumed
# A blind BMS counts against a constant. The chances that it is the rating or another value are assumed, and so are
# how closely the count then matches the rating, and the range over which other values lie, in shares of the rating.
BLIND_TO_RATING, BLIND_TO_OTHER, BLIND_MATCH_SD, BLIND_RANGE = 0.2, 0.04, 0.008, 0.5
BLIND_NEAR_RATING, BLIND_NEAR_SD = 0.12, 0.025  # assumed: the SOC's corrections and the curve's errors blur the match
LARGEST_BLIND_SD = 0.04  # of the capacity; assumed: a wider answer from a blind SOC alone would only repeat the prior

# The prior of the capacity, over shares of the rating; assumed. It is flat where most packs in service lie, and
# nowhere zero, so that clear evidence of a ruined pack or a wrong rating prevails.
PRIOR_SHARES, PRIOR_WEIGHTS = (0.3, 0.6, 0.7, 1.0, 1.05, 1.12, 2.0), (0.05, 0.5, 1.0, 1.0, 0.4, 0.02, 0.001)
TAILS = 6  # the degrees of freedom of Student's t, which each piece of evidence follows; assumed
MODEL_FAILS = 0.03  # the chance that the voltage's answer says nothing about this pack; assumed
LARGEST_SD = 0.2  # of the capacity; assumed: a wider answer tells an operator nothing
LEAST_SD = 0.004  # of the capacity; assumed: no single piece of evidence is surer
EMPTY_SD = 0.012  # of the capacity; assumed: vehicles stop a little above or below the point that they call empty
_LOG_RATIOS = np.arange(-0.1, 2.6, 0.001)  # the candidates, as log(capacity / measured)


@dataclass(frozen=True)
class ShownSoc:
    """The SOC at the `lowest` point and at the `top` of a span, in percent, and the charge from 0 to 100 %."""

    lowest: float
    top: float
    whole_ah: float


@dataclass(frozen=True)
class Span:
    """The measured part of a pack's curve.

    `ah` ascends from the lowest point ever seen. `volts` are those of the mean cell on charge, and may keep an offset
    from `c_rate`. If the top is not known to be full, `ends_at_top` counts the charges that ended there, and `tapered`
    says that the current fell away there at a constant voltage.
    `counted_ah` is the charge for 100 % of SOC in the charges themselves, before they were stretched to today's size.
    """

    ah: Floats
    volts: Floats
    nominal_ah: float
    c_rate: float
    top_is_full: bool
    soc: ShownSoc | None = None
    ends_at_top: int = 1
    tapered: bool = False
    counted_ah: float | None = None

    @property
    def measured_ah(self) -> float:
        """The charge from the lowest point to the highest."""
        return float(self.ah[-1] - self.ah[0]) if len(self.ah) else 0.0

    @property
    def chance_of_full(self) -> float:
        """How likely the top is to be full, judged by the way in which charges ended."""
        if self.top_is_full:
            return 1.0
        return FULL_IF_TAPERED if self.tapered else FULL_IF_REPEATED if self.ends_at_top > 1 else FULL_IF_SEEN_ONCE


@dataclass(frozen=True)
class Unseen:
    """The charge from empty to the lowest point seen, and from the highest to full."""

    below_ah: float
    below_sd_ah: float
    above_ah: float
    above_sd_ah: float


@dataclass(frozen=True)
class Capacity:
    """The span and what lies outside it. `sd_ah` leaves out the error of the span itself, such as the sensor's.

    `chance_of_blind` is the probability that the SOC is counted against a constant, and so says nothing of ageing.
    """

    ah: float
    sd_ah: float
    measured_share: float
    below_ah: float
    above_ah: float
    evidence: tuple[str, ...]
    chance_of_blind: float = 0.0


def model_inputs(volts: Floats, c_rate: Floats, chance_of_full: Floats) -> Floats:
    """A row for each row of `volts`, which are taken at `POSITIONS`. No Ah enter, so the rating cannot pull."""
    return np.column_stack([volts.reshape(-1, PARTS, POINTS_EACH).mean(axis=2), np.sqrt(c_rate), chance_of_full])


class GeneralModel:
    """A network for one family of chemistry.

    Its graph gives log(1 + unseen / measured) below and above, and then the logarithms of their standard deviations.
    """

    def __init__(self, bundle: Bundle) -> None:
        self._run = load_graph(bundle.files["model.onnx"]) if find_spec("onnxruntime") else None
        self._card = bundle.card

    @staticmethod
    @cache
    def shipped(chemistry: str | None, folder: Path = SHIPPED) -> "GeneralModel | None":
        """The model for a chemistry, loaded once. `folder` has a bundle for each family."""
        return GeneralModel(Bundle.read(folder / FAMILIES[chemistry])) if chemistry in FAMILIES else None

    def unseen(self, span: Span) -> Unseen | Declined:
        """What the voltage alone says."""
        measured, known = span.measured_ah, np.isfinite(span.volts)
        if self._run is None:
            return Declined("no_runtime", "the general model needs onnxruntime, which is not installed")
        if not measured >= SHORTEST_SPAN * span.nominal_ah:
            return Declined("too_shallow", f"the charges so far cover less than {SHORTEST_SPAN:.0%} of the rating")
        if not known.any() or np.ptp(span.ah[known]) < (1 - SHORTEST_SPAN) * measured:
            return Declined("no_voltage", "the voltage is missing from a part of the pack's curve")
        if not 0 <= span.c_rate <= self._card["highest_c_rate"]:
            return Declined("outside_domain", f"the model knows no charges as fast as {span.c_rate:.1f} C")
        volts = np.interp(span.ah[0] + POSITIONS * measured, span.ah[known], span.volts[known])
        inputs = model_inputs(volts, np.array([span.c_rate]), np.array([span.chance_of_full]))[0]
        if not self._card["top_v"][0] <= (top_v := inputs[PARTS - 1]) <= self._card["top_v"][1]:
            return Declined("curve_differs", f"the general model knows no curve that ends at {top_v:.2f} V. {_CHECK}")
        outputs = self._run(inputs)
        ratios = np.exp(outputs[:2].clip(0))
        below, above = (measured * (ratios - 1)).tolist()
        below_sd, above_sd = (measured * ratios * np.exp(outputs[2:4]) * self._card["sd_factor"]).tolist()
        if span.top_is_full:
            above = above_sd = 0.0
        total, sd = below + measured + above, math.hypot(below_sd, above_sd)
        if sd > self._card["largest_sd"] * total:
            reason = "the charges so far show no knee or step of the curve that tells how much lies outside them"
            return Declined("curve_flat", reason)
        # A cell of high resistance looks like the top of a far larger one.
        if total - Z_90 * sd > max(LARGEST_SHARE * span.nominal_ah, measured):
            return Declined("curve_differs", f"the voltage's shape implies far more capacity than the rating. {_CHECK}")
        return Unseen(below, below_sd, above, above_sd)


def capacity(span: Span, by_voltage: Unseen | Declined) -> Capacity | Declined:
    """The measured span plus the rest, by Bayes' rule from the voltage, the SOC and the rating."""
    measured, reading = span.measured_ah, _read_soc(span)
    totals = measured * np.exp(_LOG_RATIOS)
    prior = np.interp(totals / span.nominal_ah, PRIOR_SHARES, PRIOR_WEIGHTS)
    # Even a blind BMS resets its count at full, so the SOC places the top far better than the voltage does.
    top = reading or by_voltage
    if isinstance(top, Declined):
        return top
    # Without the voltage, any lowest point is as likely as any other.
    shape = anywhere = (totals >= (1 - 2 * SOC_SD) * (measured + top.above_ah)) * measured / totals
    if isinstance(by_voltage, Unseen):
        below = replace(top, below_ah=by_voltage.below_ah, below_sd_ah=by_voltage.below_sd_ah)
        shape = _likelihood(measured, below) + MODEL_FAILS * anywhere
    weights = centring = prior * shape
    chance_of_blind = 0.0
    if span.soc and reading:
        apart = np.log((span.counted_ah or span.soc.whole_ah) / span.nominal_ah)
        match = BLIND_TO_RATING * _student(apart, BLIND_MATCH_SD) + BLIND_NEAR_RATING * _student(apart, BLIND_NEAR_SD)
        # A blind BMS hides fade, so the pack holds no more than its SOC says.
        most_ah = reading.below_ah + 2 * reading.below_sd_ah + measured + top.above_ah
        blind = weights * (match + BLIND_TO_OTHER / BLIND_RANGE) * (totals <= most_ah)
        by_soc = (1 - BLIND_TO_RATING - BLIND_NEAR_RATING - BLIND_TO_OTHER) * _likelihood(measured, reading)
        sighted, alone = weights * by_soc, prior * anywhere * by_soc
        weights = blind + sighted
        chance_of_blind = float(blind.sum() / weights.sum())
        # On real charges, the voltage's answer moves by several points with each lowest one. So it judges whether
        # the SOC is blind, and shapes the interval, but does not move the figure that a sighted SOC gives.
        centring = blind + alone * sighted.sum() / alone.sum()
    total = max(float(np.quantile(totals, 0.5, weights=centring, method="inverted_cdf")), measured)
    # The standard deviation is that of the normal distribution with the same 90 % interval.
    sd = float(np.quantile(abs(totals - total), 0.9, weights=weights, method="inverted_cdf")) / Z_90
    if isinstance(by_voltage, Declined) and chance_of_blind > 0.5 and sd > LARGEST_BLIND_SD * total:
        return Declined(by_voltage.code, f"{by_voltage.reason}, and the SOC may be counted against the rating")
    if sd > LARGEST_SD * total:
        return Declined("too_shallow", "the charges so far leave too much of the capacity unknown")
    above = min(top.above_ah, total - measured)
    evidence = ("soc",) * bool(reading) + ("voltage",) * isinstance(by_voltage, Unseen)
    sd = math.hypot(sd, EMPTY_SD * total)
    return Capacity(total, sd, measured / total, total - measured - above, above, evidence, chance_of_blind)


def _likelihood(measured_ah: float, unseen: Unseen) -> Floats:
    """The density of each candidate, by one piece of evidence."""
    total = unseen.below_ah + measured_ah + unseen.above_ah
    sd = max(math.hypot(unseen.below_sd_ah, unseen.above_sd_ah) / total, LEAST_SD)
    return _student(_LOG_RATIOS - math.log(total / measured_ah), sd)


def _student(differences: Floats, sd: float) -> Floats:
    """The density of Student's t with this standard deviation."""
    spread = (TAILS - 2) * sd**2
    peak = math.gamma((TAILS + 1) / 2) / math.gamma(TAILS / 2) / math.sqrt(math.pi * spread)
    return np.asarray(peak * (1 + differences**2 / spread) ** (-(TAILS + 1) / 2))


def _read_soc(span: Span) -> Unseen | None:
    """What the SOC says if it follows the capacity. None if it hardly rises."""
    if not (soc := span.soc) or soc.top - soc.lowest < 100 * LEAST_SOC_RISE:
        return None
    low, high = max(soc.lowest / 100, 0), 0.0 if span.top_is_full else max(1 - soc.top / 100, 0)
    reserve, stretch = min(low / RESERVE_WITHIN, 1), min(high / TOP_WITHIN, 1)
    # The total is taken from all charges, because the span's length scatters with the few that are kept.
    below = 1 - high + reserve * RESERVE - span.measured_ah / soc.whole_ah
    return Unseen(
        min(max(below, 0), LARGEST_BEND * (low + reserve * RESERVE) + SPAN_ERROR) * soc.whole_ah,
        math.hypot(SOC_SD, low * SLOPE_SD, reserve * RESERVE_SD) * soc.whole_ah,
        (high + stretch * TOP_STRETCH) * soc.whole_ah,
        0.0 if span.top_is_full else math.hypot(SOC_SD, high * SLOPE_SD, stretch * TOP_STRETCH_SD) * soc.whole_ah,
    )
