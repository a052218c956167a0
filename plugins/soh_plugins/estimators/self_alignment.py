"""Capacity from how far a charge's voltage curve must be stretched to match the pack's own earlier ones."""

import math

from soh_gateway import Battery, Declined, Estimate, Estimator, Features, State
from soh_plugins.estimators.coulomb import PLAUSIBLE_SOH, Coulomb
from soh_plugins.estimators.own_curves import DAY_S, Size, level, measure, recent

YEAR_S = 365.25 * DAY_S
# These are assumed, but for DRIFT, which was measured on cells that aged fast in a laboratory.
SOC_CHARGES, SOC_PERIOD_S = 10, 30 * DAY_S  # the SOC gives the scale until either is reached, and never after
SOC_TRANSFER = 0.012  # the share by which that scale may miss the SOC's own
TEST_REACH_S = 90 * DAY_S  # how long a calibration waits for a charge that has a size
NEAR_S = 14 * DAY_S
SAME_SDS = 2.5  # sizes that differ by more are of different capacities

DRIFT = 15.0  # points a year. Much of ageing cuts the curve short rather than squeezing it, and so goes unseen
DRIFT_SHOWN_S = 90 * DAY_S  # calibrations this far apart show whether a pack drifts faster
WORST_DRIFT = 30.0  # points


class SelfAlignment(Estimator):
    """Needs no model and does not follow the SOC, but sees only changes, and sudden ones best.

    Its state has the pack's `own` curves, and with them an `anchor` whose `log_scale` turns a size into SOH.
    The last `test`, and how far the scale was taken `by_soc`, outlast the curves.
    """

    name = "self-alignment"
    title = "Voltage curve against this pack's earlier ones"
    feature = "loaded-curve"

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        own = state.setdefault("own", {})
        size = measure(features, battery, own)
        if isinstance(size, Declined):
            return size
        _anchor_to_test(state)
        _anchor_to_soc(size, features, battery, state)
        if len(recent(own)) == 1:
            return Declined("no_earlier_curve", "this is the pack's first curve; later ones are measured against it")
        if "anchor" not in own:
            return Declined("not_anchored", "the curve shows only changes; a calibration must give the scale")
        anchor = own["anchor"]
        age_s = max(size.time_s - anchor["time_s"], 0)
        if (drift := anchor["drift"] * age_s / YEAR_S) > WORST_DRIFT:
            return Declined("anchor_too_old", f"the scale is {age_s / DAY_S:.0f} days old; a calibration renews it")
        soh = math.exp(size.log + anchor["log_scale"])
        if not PLAUSIBLE_SOH[0] <= soh <= PLAUSIBLE_SOH[1]:
            return Declined("implausible", f"the curve gives {soh:.0f} % of nominal_ah")
        bias = math.hypot(anchor["sd"], drift)
        evidence = ("voltage",) if "test" in anchor else ("voltage", "soc")
        return Estimate(soh, math.hypot(size.sd * soh, bias), bias, evidence, relative=True)

    def learn(self, features: Features, measured: Estimate, battery: Battery, state: State) -> None:
        measure(features, battery, state.setdefault("own", {}))
        state["test"] = [float(features["end_s"][0]), measured.soh_percent, measured.sd_points]
        _anchor_to_test(state)


def _anchor_to_test(state: State) -> None:
    """Ties a calibration to the charges around it, as soon as there is one that has a size."""
    own, test = state["own"], state.get("test")
    sizes, before = recent(own), own.get("anchor", {})
    if not test or not sizes or before.get("test") == test:
        return
    time_s, soh, sd_points = test
    nearest = min(sizes, key=lambda size: abs(size.time_s - time_s))
    if (apart_s := abs(nearest.time_s - time_s)) > TEST_REACH_S:
        return
    alike = [size for size in sizes if abs(size.log - nearest.log) <= SAME_SDS * math.hypot(size.sd, nearest.sd)]
    log, sd = level([size for size in alike if abs(size.time_s - nearest.time_s) <= NEAR_S])
    drift = DRIFT
    if "test" in before and (since_s := time_s - before["time_s"]) >= DRIFT_SHOWN_S:
        drift = max(drift, abs(math.exp(log + before["log_scale"]) - soh) * YEAR_S / since_s)
    error = math.hypot(sd_points, sd * soh, drift * apart_s / YEAR_S)
    own["anchor"] = {"time_s": time_s, "log_scale": math.log(soh) - log, "sd": error, "drift": drift, "test": test}


def _anchor_to_soc(size: Size, features: Features, battery: Battery, state: State) -> None:
    """Takes the scale from the first charges' charge over SOC. Later ones can only cast doubt on it."""
    if "test" in state or "soc_percent" not in features:
        return
    own, first = state["own"], state.setdefault("by_soc", {"charges": 0, "coulomb": {}})
    counted = Coulomb().estimate(features, battery, first["coulomb"])
    if isinstance(counted, Declined):
        return
    soh = counted.soh_percent
    if first["charges"] < SOC_CHARGES and size.time_s <= first.setdefault("until_s", size.time_s + SOC_PERIOD_S):
        first["charges"] += 1
        empty = {"time_s": size.time_s, "log_scale": 0.0, "sd": 0.0, "drift": DRIFT, "weight": 0.0}
        anchor = own.setdefault("anchor", empty)
        weight = 1 / (size.sd**2 + (counted.sd_points**2 - counted.bias_sd_points**2) / soh**2)
        anchor["weight"] += weight
        anchor["log_scale"] += weight / anchor["weight"] * (math.log(soh) - size.log - anchor["log_scale"])
    if "anchor" in own:
        own["anchor"]["sd"] = max(own["anchor"]["sd"], math.hypot(counted.bias_sd_points, SOC_TRANSFER * soh))


PLUGINS = (SelfAlignment(),)
