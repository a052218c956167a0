"""Alerts about a battery's health. Each is raised once, and again only after its condition has cleared."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from soh_gateway.api.charge import Charge
from soh_gateway.api.formatting import describe_soh, format_soh
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.api.values import Alert, Battery, Health, Replacement
from soh_gateway.sessions.meter import GAP_S

# Assumed values.
RECOVERED_POINTS = 2.0  # above the end of life, to clear its alert
SUDDEN_POINTS, SUDDEN_S = 5.0, 30 * DAY_S
SETTLING = 5  # the first SOH values of a history move because little is known
JUDGED = 7  # charges whose median is compared with that of the first so many
IMBALANCE_V, IMBALANCE_FACTOR = 0.02, 1.5  # it must have grown by both
RESISTANCE_FACTOR = 1.4
BAND_C = 5
STEP_C = 0.1  # the least step of the current that shows the resistance


def threshold_alert(health: Health, battery: Battery) -> Alert:
    """The alert for an SOH that is below the end of life."""
    soh = describe_soh(health.soh_percent, health.interval_percent)
    return Alert("threshold_crossed", f"SOH is below {battery.end_of_life_percent:g} %: {soh}")


def replaced_alert(replacement: Replacement, number: int) -> Alert:
    """The alert for the pack that begins with a replacement. Packs are numbered from 1."""
    text = f"the history of pack {number} begins at {iso(replacement.time_s)}: {replacement.cause}"
    return Alert("pack_replaced", f"{text} (replacement {replacement.id})")


@dataclass
class AlertWatch:
    """Follows a battery's SOH and charges, and yields an alert when a condition begins."""

    active: list[str] = field(default_factory=list)  # the kinds of alert whose condition has not cleared
    updates: int = 0
    peaks: list[tuple[float, float]] = field(default_factory=list)  # time and SOH
    trends: dict[str, list[float]] = field(default_factory=dict)  # the first and the latest values of each quantity

    def add_health(self, health: Health, time_s: float, battery: Battery, *, is_test: bool) -> Iterator[Alert]:
        """Alerts for the end of life and for a sudden loss. A capacity test that corrects the SOH is no loss."""
        soh, limit = health.soh_percent, battery.end_of_life_percent
        yield from self._once(threshold_alert(health, battery), soh < limit, has_cleared=soh > limit + RECOVERED_POINTS)
        self.updates += 1
        # Only values above all later ones can be the highest of the last month, so few are kept.
        peaks = [] if is_test or self.updates <= SETTLING else self.peaks
        self.peaks = [*(peak for peak in peaks if time_s - peak[0] <= SUDDEN_S and peak[1] > soh), (time_s, soh)]
        then_s, then = self.peaks[0]
        days, loss = math.ceil((time_s - then_s) / DAY_S), then - soh
        alert = Alert("sudden_loss", f"SOH fell from {format_soh(then)} to {format_soh(soh)} % within {days} days")
        yield from self._once(alert, loss >= SUDDEN_POINTS, has_cleared=loss < SUDDEN_POINTS / 2)

    def add_charge(self, charge: Charge, battery: Battery) -> Iterator[Alert]:
        """Alerts for cell imbalance and resistance, against the battery's first charges at the same temperature."""
        rows, warmth = charge.during, charge.during.known("temp_min_c")
        band = f"{np.median(warmth) // BAND_C * BAND_C:.0f}" if len(warmth) else "unknown"
        spreads = (rows["cell_max_v"] - rows["cell_min_v"])[np.isfinite(rows["cell_max_v"] - rows["cell_min_v"])]
        if len(spreads) and (trend := self._trend(f"spread {band}", float(np.median(spreads)))):
            first, now = trend
            growth, limit = now - first, max(IMBALANCE_V, (IMBALANCE_FACTOR - 1) * first)
            text = f"the cells are {1000 * now:.0f} mV apart while charging, from {1000 * first:.0f}"
            yield from self._once(Alert("cell_imbalance", text), growth > limit, has_cleared=growth < limit / 4)
        if (ohms := _resistance_ohms(charge, battery)) and len(warmth) and (trend := self._trend(f"ohms {band}", ohms)):
            first, now = trend
            growth, limit = now / first - 1, RESISTANCE_FACTOR - 1
            text = f"the resistance near {band} °C is {1000 * now:.3g} mΩ, from {1000 * first:.3g}"
            yield from self._once(Alert("resistance_rising", text), growth > limit, has_cleared=growth < limit / 4)

    def _trend(self, name: str, value: float) -> tuple[float, float] | None:
        """The medians of the first values and of the latest, once there are enough of both."""
        values = self.trends[name] = [*self.trends.get(name, []), value]
        del values[JUDGED:-JUDGED]
        return (median(values[:JUDGED]), median(values[JUDGED:])) if len(values) == 2 * JUDGED else None

    def _once(self, alert: Alert, holds: bool, *, has_cleared: bool) -> Iterator[Alert]:
        if holds and alert.kind not in self.active:
            self.active.append(alert.kind)
            yield alert
        elif has_cleared and alert.kind in self.active:
            self.active.remove(alert.kind)


def _resistance_ohms(charge: Charge, battery: Battery) -> float | None:
    """The jump in voltage over the jump in current, where the charge starts, steps or stops."""
    rows = charge.samples
    amps, volts = np.diff(rows["current_a"]), np.diff(rows["voltage_v"])
    steps = (np.abs(amps) >= STEP_C * battery.nominal_ah) & (np.diff(rows.time_s) <= GAP_S) & (amps * volts > 0)
    return float(np.median(volts[steps] / amps[steps])) if steps.any() else None
