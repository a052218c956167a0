"""Capacity from how far a charge's voltage curve must be stretched to match the pack's own earlier ones."""

import math

from soh_gateway import Battery, Declined, Estimate, Estimator, Features, State
from soh_plugins.estimators.coulomb import PLAUSIBLE_SOH, Coulomb
from soh_plugins.estimators.own_curves import DAY_S, Size, is_lost, level, measure, recent

YEAR_S = 365.25 * DAY_S
SOC_CHARGES, SOC_PERIOD_S = 10, 30 * DAY_S  # the SOC gives the scale until either is reached, and never after
SOC_TRANSFER = 0.012  # the share by which that scale may miss the SOC's own
TEST_REACH_S = 90 * DAY_S  # how long a calibration waits for a charge that has a size
NEAR_S = 14 * DAY_S
SAME_SDS = 2.5  # sizes that differ by more are of different capacities

DRIFT = 4.0  # points a year
UNSEEN = 1.2  # points of fade that the curve may hide for each that it shows
FASTEST_AGEING = 15.0  # points a year; a faster change is not ageing, and leaves the curve's shape alone


class SelfAlignment(Estimator):
    """Needs no model and does not follow the SOC, but sees only changes, and those less well as the pack ages.

    The `anchor` in its state has `log_scale`, which turns a size into SOH, and what is known of its error.
    """

    name = "self-alignment"
    feature = "loaded-curve"

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        size = _measure(features, battery, state)
        if isinstance(size, Declined):
            return size
        _anchor_to_test(state)
        _anchor_to_soc(size, features, battery, state)
        if len(recent(state)) == 1:
            return Declined("no_earlier_curve", "this is the pack's first curve; later ones are measured against it")
        if "anchor" not in state:
            return Declined("not_anchored", "the curve shows only changes; a calibration must give the scale")
        anchor = state["anchor"]
        soh = math.exp(size.log + anchor["log_scale"])
        if not PLAUSIBLE_SOH[0] <= soh <= PLAUSIBLE_SOH[1]:
            return Declined("implausible", f"the curve gives {soh:.0f} % of nominal_ah")
        bias = _grow_bias(anchor, recent(state))
        evidence = ("voltage",) if "test" in anchor else ("voltage", "soc")
        return Estimate(soh, math.hypot(size.sd * soh, bias), bias, evidence)

    def learn(self, features: Features, measured: Estimate, battery: Battery, state: State) -> None:
        _measure(features, battery, state)
        state["test"] = [float(features["end_s"][0]), measured.soh_percent, measured.sd_points]
        _anchor_to_test(state)


def _measure(features: Features, battery: Battery, state: State) -> Size | Declined:
    size = measure(features, battery, state)
    if is_lost(state):
        for key in ("curves", "recent", "misfits", "anchor"):
            state.pop(key, None)
        return measure(features, battery, state)
    return size


def _anchor_to_test(state: State) -> None:
    """Ties a calibration to the charges around it, as soon as there is one that has a size."""
    test, sizes = state.get("test"), recent(state)
    if not test or not sizes or state.get("anchor", {}).get("test") == test:
        return
    time_s, soh, sd_points = test
    nearest = min(sizes, key=lambda size: abs(size.time_s - time_s))
    if (apart_s := abs(nearest.time_s - time_s)) > TEST_REACH_S:
        return
    alike = [size for size in sizes if abs(size.log - nearest.log) <= SAME_SDS * math.hypot(size.sd, nearest.sd)]
    log, sd = level([size for size in alike if abs(size.time_s - nearest.time_s) <= NEAR_S])
    error = math.hypot(sd_points, sd * soh, FASTEST_AGEING * apart_s / YEAR_S)
    state["anchor"] = _anchor(time_s, soh, log, error) | {"test": test}


def _anchor_to_soc(size: Size, features: Features, battery: Battery, state: State) -> None:
    """Takes the scale from the first charges' charge over SOC."""
    first = state.setdefault("by_soc", {"charges": 0, "weight": 0.0, "coulomb": {}})
    anchor = state.get("anchor")
    if "test" in state or (anchor and size.time_s - anchor["time_s"] > SOC_PERIOD_S):
        first["charges"] = SOC_CHARGES
    if first["charges"] >= SOC_CHARGES or "soc_percent" not in features:
        return
    counted = Coulomb().estimate(features, battery, first["coulomb"])
    if isinstance(counted, Declined):
        return
    soh = counted.soh_percent
    if anchor is None:
        anchor = state["anchor"] = _anchor(size.time_s, soh, size.log, 0.0)
        first["weight"] = 0.0
    weight = 1 / (size.sd**2 + (counted.sd_points**2 - counted.bias_sd_points**2) / soh**2)
    first["charges"] += 1
    first["weight"] += weight
    anchor["log_scale"] += weight / first["weight"] * (math.log(soh) - size.log - anchor["log_scale"])
    anchor["sd"] = max(anchor["sd"], math.hypot(counted.bias_sd_points, SOC_TRANSFER * soh))


def _anchor(time_s: float, soh: float, log_size: float, sd: float) -> State:
    log_scale = math.log(soh) - log_size
    return {"time_s": time_s, "log_size": log_size, "log_scale": log_scale, "sd": sd, "drift": 0.0}


def _grow_bias(anchor: State, sizes: list[Size]) -> float:
    """The bias in points, which never falls while the anchor stands."""
    years = abs(sizes[-1].time_s - anchor["time_s"]) / YEAR_S
    shown = abs(math.exp(level(sizes)[0]) - math.exp(anchor["log_size"])) * math.exp(anchor["log_scale"])
    anchor["drift"] = max(anchor["drift"], math.hypot(DRIFT * years, UNSEEN * min(shown, FASTEST_AGEING * years)))
    return math.hypot(anchor["sd"], anchor["drift"])


PLUGINS = (SelfAlignment(),)
