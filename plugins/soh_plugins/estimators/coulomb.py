"""Charge over change in SOC, measured between the moments at which SOC ticks."""

import math

import numpy as np

from soh_gateway import Battery, Declined, Estimate, Estimator, Features, State
from soh_plugins.estimators.soc_ticks import Line, Ticks, find_ticks, fit_line

# These limits are assumed.
MIN_SPAN = 20.0  # points of SOC
MIN_STEADY = 8.0  # points of those in which SOC was not being corrected
STUCK, STUCK_FULL = 5.0, 15.0  # percent of charge that must move the SOC; it may show full early
MEMORY = 0.95  # what each charge leaves of the earlier ones' corrections
MISCOUNT_SDS = 1.3  # so that the interval holds the figure with the corrections counted in, and some room
REMEMBERED, FEWEST_REMEMBERED = 10, 5  # charges
RISE_SDS = 3.0
PLAUSIBLE_SOH = (5.0, 150.0)

SCATTER = 0.015  # share of the estimate that differs from charge to charge, whatever the span; measured on cars
# The share that repeats: the current sensor, and how the maker bends the SOC. Measured on the ten cars of Deng et al.
BIAS = 0.04

# A charge that nobody saw has only its two ends, and the BMS's corrections of SOC cannot be told from charge.
UNSEEN_MIN_SPAN = 10.0
UNSEEN_SOC_SD, UNSEEN_BIAS = 1.5, 0.03  # points, and a share beside BIAS; assumed


class Coulomb(Estimator):
    """Charge over change in SOC. Needs no model, but is only as good as the BMS's SOC."""

    name = "coulomb"
    title = "Charge counted against SOC"
    feature = "charge-over-soc"

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        if "unseen_variance" in features:
            return _between_ends(features, battery, state)
        ticks = find_ticks(features)
        if ticks.span < MIN_SPAN:
            return _stuck(features, battery) or Declined(
                "soc_span_too_small",
                f"SOC rose by {ticks.span:.1f} points between its first and last tick; {MIN_SPAN:.0f} are needed",
            )
        line = fit_line(ticks)
        if line is None:
            return Declined("soc_jump", "SOC rose while no charge went in")
        if line.steady < MIN_STEADY:
            return Declined(
                "soc_jump",
                f"SOC followed the charge for {line.steady:.0f} of its {ticks.span:.0f} points; "
                f"{MIN_STEADY:.0f} are needed",
            )
        soh = 100 * line.slope
        if not PLAUSIBLE_SOH[0] <= soh <= PLAUSIBLE_SOH[1]:
            return _implausible(soh, battery)
        _note_corrections(ticks, line, state)
        bias = soh * math.hypot(BIAS, miscount_sd(state))
        return _unless_risen(soh, math.hypot(100 * line.sd, SCATTER * soh), bias, features, state)


def _stuck(features: Features, battery: Battery) -> Declined | None:
    """Declines if SOC reached no new high while much charge went in."""
    charge, soc = features["charge_percent"], features["soc_percent"]
    highs, first = np.unique(np.maximum.accumulate(soc), return_index=True)
    last = np.r_[first[1:], len(soc)] - 1
    longest = np.argmax(charge[last] - charge[first])
    taken, stalled = charge[last[longest]] - charge[first[longest]], soc[first[longest] : last[longest] + 1]
    if np.count_nonzero(np.diff(stalled) < 0) > 1:
        behaviour, needed = f"went back and forth between {stalled.min():g} and {stalled.max():g} %", STUCK
    else:  # an SOC that moves in coarse steps stands still between them
        behaviour = f"stood at {stalled[0]:g} %"
        needed = max(STUCK_FULL if stalled[0] >= 99 else STUCK, 2 * np.diff(highs).min() if len(highs) > 1 else 0)
    text = f"SOC {behaviour} while {taken * battery.nominal_ah / 100:.3g} Ah went in; check the source of soc_pct"
    return Declined("soc_stuck", text) if taken >= needed else None


def _between_ends(features: Features, battery: Battery, state: State) -> Estimate | Declined:
    charge, span = (float(features[name][-1] - features[name][0]) for name in ("charge_percent", "soc_percent"))
    if span < UNSEEN_MIN_SPAN:
        reason = f"SOC rose by {span:.1f} points while the gateway heard nothing; {UNSEEN_MIN_SPAN:.0f} are needed"
        return Declined("soc_span_too_small", reason)
    soh = 100 * charge / span
    if not PLAUSIBLE_SOH[0] <= soh <= PLAUSIBLE_SOH[1]:
        return _implausible(soh, battery)
    scatter = soh * math.hypot(SCATTER, UNSEEN_SOC_SD / span, math.sqrt(features["unseen_variance"][0]) / charge)
    return _unless_risen(soh, scatter, soh * math.hypot(BIAS, UNSEEN_BIAS, miscount_sd(state)), features, state)


def _implausible(soh: float, battery: Battery) -> Declined:
    return Declined(
        "implausible",
        f"charge over SOC gives {soh * battery.nominal_ah / 100:.4g} Ah, which is {soh:.0f} % of "
        "nominal_ah; check that setting and the unit of the current",
    )


def _unless_risen(soh: float, scatter: float, bias: float, features: Features, state: State) -> Estimate | Declined:
    """A pack can lose capacity overnight, but gains it only by repair, which the next charge confirms."""
    earlier = state.get("lately", [])
    state["lately"] = [*earlier, round(soh, 2)][-REMEMBERED:]
    if len(earlier) >= FEWEST_REMEMBERED and soh > max(earlier) + RISE_SDS * scatter:
        return Declined(
            "unconfirmed_rise",
            f"charge over SOC gives {soh:.0f} %, and the last {len(earlier)} charges gave at most "
            f"{max(earlier):.0f} %; a second such charge will be believed",
        )
    return Estimate(soh, math.hypot(scatter, bias), bias, ("soc",), cold_k=float(features["cold_k"][0]))


def miscount_sd(state: State) -> float:
    """The share by which the SOC may be off, by how much of its rise has lately come from corrections."""
    return abs(float(state.get("corrected", 0) / state.get("span", 1))) / MISCOUNT_SDS


def _note_corrections(ticks: Ticks, line: Line, state: State) -> None:
    """Adds up the BMS's corrections, and the rise of SOC in which they came.

    A BMS that keeps correcting its SOC one way miscounts in between. A charge that ends before the SOC at
    which that happens is no sign that it has stopped.
    """
    if line.corrected or ticks.soc[-1] >= state.get("corrected_at", 0):
        state["corrected"] = MEMORY * state.get("corrected", 0) + line.corrected
        state["span"] = MEMORY * state.get("span", 0) + ticks.span
        state["corrected_at"] = line.corrected_at


PLUGINS = (Coulomb(),)
