"""Changes that an operator should hear of. Each is told once, and again only after it has gone away."""

import math
from collections.abc import Iterator
from statistics import median

import numpy as np

from soh_gateway.api.charge import Charge
from soh_gateway.api.formatting import describe_soh, format_soh
from soh_gateway.api.interfaces import State
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.api.values import Alert, Battery, Health, Replacement
from soh_gateway.sessions.meter import GAP_S

RECOVERED_POINTS = 2.0
SUDDEN_POINTS, SUDDEN_S = 5.0, 30 * DAY_S
SETTLING = 5  # the first figures of a history move because little is known
JUDGED = 7  # charges whose median is compared with that of the first so many
IMBALANCE_V, IMBALANCE_FACTOR = 0.02, 1.5  # it must have grown by both
RESISTANCE_FACTOR = 1.4
BAND_C = 5
STEP_C = 0.1  # the least step of the current that shows the resistance


def threshold_alert(health: Health, battery: Battery) -> Alert:
    """For a health that is below the end of life."""
    soh = describe_soh(health.soh_percent, health.interval_percent)
    return Alert("threshold_crossed", f"SOH is below {battery.end_of_life_percent:g} %: {soh}")


def health_alerts(health: Health, time_s: float, battery: Battery, state: State, *, tested: bool) -> Iterator[Alert]:
    """The end of life, and a sudden loss. A test that corrects the figure is no loss."""
    soh, limit = health.soh_percent, battery.end_of_life_percent
    if _begins(state, "below", soh < limit, over=soh > limit + RECOVERED_POINTS):
        yield threshold_alert(health, battery)
    state["figures"] = state.get("figures", 0) + 1
    # Only figures above all later ones can be the highest of the last month, so few are kept.
    peaks = [] if tested or state["figures"] <= SETTLING else state.get("peaks", [])
    state["peaks"] = [*(peak for peak in peaks if time_s - peak[0] <= SUDDEN_S and peak[1] > soh), [time_s, soh]]
    then_s, then = state["peaks"][0]
    if _begins(state, "falling", then - soh >= SUDDEN_POINTS, over=then - soh < SUDDEN_POINTS / 2):
        days = math.ceil((time_s - then_s) / DAY_S)
        yield Alert("sudden_loss", f"SOH fell from {format_soh(then)} to {format_soh(soh)} % within {days} days")


def charge_alerts(charge: Charge, battery: Battery, state: State) -> Iterator[Alert]:
    """Cell imbalance and resistance, against the battery's own first charges at the same temperature."""
    rows, warmth = charge.during, charge.during.known("temp_min_c")
    band = f"{np.median(warmth) // BAND_C * BAND_C:.0f}" if len(warmth) else "unknown"
    spreads = (rows["cell_max_v"] - rows["cell_min_v"])[np.isfinite(rows["cell_max_v"] - rows["cell_min_v"])]
    if len(spreads) and (trend := _trend(state, f"spread {band}", float(np.median(spreads)))):
        first, now = trend
        growth, limit = now - first, max(IMBALANCE_V, (IMBALANCE_FACTOR - 1) * first)
        if _begins(state, "imbalanced", growth > limit, over=growth < limit / 4):
            yield Alert(
                "cell_imbalance", f"the cells are {1000 * now:.0f} mV apart while charging, from {1000 * first:.0f}"
            )
    if (ohms := _resistance_ohms(charge, battery)) and len(warmth) and (trend := _trend(state, f"ohms {band}", ohms)):
        first, now = trend
        growth, limit = now / first - 1, RESISTANCE_FACTOR - 1
        if _begins(state, "resisting", growth > limit, over=growth < limit / 4):
            yield Alert(
                "resistance_rising", f"the resistance near {band} °C is {1000 * now:.3g} mΩ, from {1000 * first:.3g}"
            )


def _resistance_ohms(charge: Charge, battery: Battery) -> float | None:
    """The jump in voltage over the jump in current, where the charge starts, steps or stops."""
    rows = charge.samples
    amps, volts = np.diff(rows["current_a"]), np.diff(rows["voltage_v"])
    steps = (np.abs(amps) >= STEP_C * battery.nominal_ah) & (np.diff(rows.time_s) <= GAP_S) & (amps * volts > 0)
    return float(np.median(volts[steps] / amps[steps])) if steps.any() else None


def _trend(state: State, name: str, value: float) -> tuple[float, float] | None:
    """The medians of the first values and of the latest, once there are enough of both."""
    values = state[name] = [*state.get(name, []), value]
    del values[JUDGED:-JUDGED]
    return (median(values[:JUDGED]), median(values[JUDGED:])) if len(values) == 2 * JUDGED else None


def _begins(state: State, name: str, holds: bool, *, over: bool) -> bool:
    was = bool(state.get(name))
    state[name] = bool(holds or (was and not over))
    return holds and not was


def replaced_alert(replacement: Replacement, number: int) -> Alert:
    """For the pack that begins with a replacement. They are numbered from 1."""
    text = f"the history of pack {number} begins at {iso(replacement.time_s)}: {replacement.cause}"
    return Alert("pack_replaced", f"{text} (replacement {replacement.id})")
