"""The few charges of a pack that are kept to measure its later ones against."""

import math
from dataclasses import dataclass

import numpy as np

from soh_gateway import Battery, Declined, Features, Floats, State
from soh_plugins.estimators.alignment import align, unloaded
from soh_plugins.features.loaded_curve import CHARGE

DAY_S = 86_400
# All of these are assumed.
KEPT = 8  # curves
STALE_S = 90 * DAY_S  # a curve of this age is worth 1/e of a new one as wide
BETTER = 1.2  # how much more a new curve must be worth, since each exchange passes a little error on
SLOPED = ("nmc", "nca", "lco")
FLAT_V = 0.45  # a rise over the nominal capacity that the LFP plateau stays well below
FIRST_SPAN = 0.2  # of the nominal capacity
FIRST_SD = 0.015
WORST_SD = 0.04
WORST_MISFIT = 2.5
PATIENCE = 10  # charges in a row that do not fit, after which the kept curves are given up
RECENT = 6  # sizes
SURPRISES, WORST_SURPRISE = 20, 9.0  # how many are kept, and the most that one real step adds


@dataclass(frozen=True)
class Size:
    """The logarithm of the capacity that a charge shows, on the scale of the pack's first curve."""

    time_s: float
    log: float
    sd: float


def measure(features: Features, battery: Battery, state: State) -> Size | Declined:
    """The size of a charge, whose curve is kept if it is worth it. A charge that comes twice counts once.

    When the kept curves no longer serve, all of `state` is cleared and sizes start on a new scale.
    """
    curve, time_s = features["curve"], float(features["end_s"][0])
    if battery.chemistry not in SLOPED and _rise(curve) < FLAT_V:
        return Declined("curve_flat", "the voltage rose too little to show a capacity, as on the plateau of LFP")
    if again := [size for size in recent(state) if size.time_s == time_s]:
        return again[0]
    new = {"rows": curve.round(4).tolist(), "time_s": time_s, "place": [0.0, 0.0]}
    if "curves" not in state:
        return _begin(new, state)
    kept = state["curves"]
    curves = [*(np.array(old["rows"]) for old in kept), curve]
    fit = align(curves, np.array([old["place"] for old in kept]), level(recent(state))[0])
    if fit.misfit > WORST_MISFIT:
        state["misfits"] += 1
        if state["misfits"] >= min(PATIENCE, len(kept) + 1):
            return _begin(new, state)
        return Declined("curve_differs", "the voltage curve does not have the shape of this pack's earlier ones")
    sd = math.hypot(fit.sd, math.sqrt(features["curve_gap_variance"][0]) / 100 / _span(new))
    if sd > WORST_SD:
        if len(kept) == 1 and (_span(new) > _span(kept[0]) or time_s - kept[0]["time_s"] > STALE_S):
            return _begin(new, state)
        return Declined(
            "too_little_overlap",
            f"what this charge shares with earlier ones leaves {100 * sd:.1f} % of doubt; "
            f"{100 * WORST_SD:.0f} % is the limit",
        )
    state["misfits"] = 0
    _keep([*kept, new], fit.places, state)
    log = float(fit.places[-1, 1])
    return _remember(Size(time_s, log, sd * _restlessness(log, sd, state)), state)


def recent(state: State) -> list[Size]:
    """The last few sizes, oldest first."""
    return [Size(*size) for size in state.get("recent", [])]


def level(sizes: list[Size]) -> tuple[float, float]:
    """The weighted mean of some log sizes, and its standard deviation."""
    weights = [size.sd**-2 for size in sizes]
    return float(np.average([size.log for size in sizes], weights=weights)), sum(weights) ** -0.5


def _rise(curve: Floats) -> float:
    """The slope of the flatter part, so that a steep end does not make up for a plateau."""
    lag, volts = len(curve) // 3, unloaded(curve)
    return float(np.quantile((volts[lag:] - volts[:-lag]) / (curve[lag:, CHARGE] - curve[:-lag, CHARGE]), 0.25))


def _span(curve: State) -> float:
    return float(curve["rows"][-1][CHARGE] - curve["rows"][0][CHARGE])


def _begin(curve: State, state: State) -> Size | Declined:
    if _span(curve) < FIRST_SPAN:
        return Declined("no_earlier_curve", f"the first curve must span {100 * FIRST_SPAN:.0f} % of nominal_ah")
    state.clear()
    state.update(curves=[curve], misfits=0, last=[0.0, FIRST_SD], surprises=[])
    return _remember(Size(curve["time_s"], 0.0, FIRST_SD), state)


def _restlessness(log: float, sd: float, state: State) -> float:
    """How many times more than their fits promise this pack's sizes have differed from one charge to the next."""
    (last_log, last_sd), earlier = state["last"], state["surprises"]
    state["last"] = [log, sd]
    state["surprises"] = [*earlier, min((log - last_log) ** 2 / (sd**2 + last_sd**2), WORST_SURPRISE)][-SURPRISES:]
    return max(1.0, math.sqrt(np.mean([1.0, *earlier])))


def _remember(size: Size, state: State) -> Size:
    state["recent"] = [*state.get("recent", []), [size.time_s, size.log, size.sd]][-RECENT:]
    return size


def _keep(curves: list[State], places: Floats, state: State) -> None:
    """Keeps the widest and newest curves. The last one is the candidate."""
    ages_s = np.array([curves[-1]["time_s"] - curve["time_s"] for curve in curves]).clip(0)
    spans = np.array([_span(curve) for curve in curves])
    worth = spans / np.exp(places[:, 1]) * np.exp(-ages_s / STALE_S)
    worth[-1] /= BETTER
    dropped = int(np.argmin(worth)) if len(curves) > KEPT else None
    if dropped != len(curves) - 1:
        state["curves"] = [curve | {"place": places[k].tolist()} for k, curve in enumerate(curves) if k != dropped]
