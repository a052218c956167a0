"""Charge over change in SOC, measured between the moments at which SOC ticks."""

import math

import numpy as np

from soh_gateway import Battery, Declined, Estimate, Estimator, Features, Floats, State

MIN_SPAN = 20.0  # points of SOC
JUMP = 3.0  # points that SOC may stray from the charge within JUMP_WINDOW, beside its own resolution
JUMP_WINDOW = 8.0
REMEMBERED = 10  # charges
PLAUSIBLE_SOH = (5.0, 150.0)

SOC_SD = 0.6  # points of error in a BMS's SOC at either end of the span
SCATTER = 0.015  # share of the estimate that differs from charge to charge, whatever the span
BIAS = 0.03  # share that repeats: the gain of the current sensor, and the BMS's idea of empty and full


class Coulomb(Estimator):
    """Charge over change in SOC. Needs no model, but is only as good as the BMS's SOC."""

    name = "coulomb"
    feature = "charge-over-soc"

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        # Once SOC shows full it cannot rise, however much goes in.
        full = np.flatnonzero(features["soc_percent"] >= 100)
        rows = slice(full[0] + 1 if len(full) else None)
        charge, soc = features["charge_percent"][rows], features["soc_percent"][rows]
        # SOC is rounded, so only a tick tells where it stands: between the two rows on either side.
        highest = np.maximum.accumulate(soc)
        ticks = np.flatnonzero(np.diff(highest) > 0)
        tick_charge, tick_soc = ((charge[ticks] + charge[ticks + 1]) / 2, (highest[ticks] + highest[ticks + 1]) / 2)
        span = float(np.ptp(tick_soc)) if len(ticks) else 0.0
        if span < MIN_SPAN:
            return Declined(
                "soc_span_too_small",
                f"SOC rose by {span:.1f} points between its first and last tick; {MIN_SPAN:.0f} are needed",
            )
        jump = _unexplained_jump(charge, soc, tick_charge, tick_soc)
        jumped = state["jumped"] = [*state.get("jumped", []), jump is not None][-REMEMBERED:]
        if jump:
            return jump
        # A BMS that keeps correcting its SOC miscounts in between, also in a charge that ends before the jump.
        if sum(jumped) > len(jumped) / 2:
            return Declined(
                "soc_unreliable", f"SOC jumped in {sum(jumped)} of the last {len(jumped)} charges, so its count is off"
            )
        soh = 100 * float(np.polyfit(tick_soc, tick_charge, 1)[0])
        if not PLAUSIBLE_SOH[0] <= soh <= PLAUSIBLE_SOH[1]:
            return Declined(
                "implausible",
                f"charge over SOC gives {soh * battery.nominal_ah / 100:.4g} Ah, which is {soh:.0f} % of "
                "nominal_ah; check that setting and the unit of the current",
            )
        gap_variance = features["gap_variance"][ticks[-1] + 1] - features["gap_variance"][ticks[0]]
        scatter_variance = 2 * (SOC_SD * soh / span) ** 2 + (SCATTER * soh) ** 2 + gap_variance * (100 / span) ** 2
        return Estimate(soh, math.sqrt(scatter_variance + (BIAS * soh) ** 2), BIAS * soh, ("soc",))


def _unexplained_jump(charge: Floats, soc: Floats, tick_charge: Floats, tick_soc: Floats) -> Declined | None:
    """Looks for a short part of the charge in which SOC races, stalls or falls."""
    lag = max(1, len(tick_soc) // 5)
    per_point = float(np.median((tick_charge[lag:] - tick_charge[:-lag]) / (tick_soc[lag:] - tick_soc[:-lag])))
    if per_point <= 0:
        return Declined("soc_jump", "SOC rose while no charge went in")
    explained = np.maximum.accumulate(charge) / per_point
    start = np.arange(len(soc) - 1)
    end = np.maximum(np.searchsorted(explained, explained[:-1] + JUMP_WINDOW) - 1, start + 1)
    stray = np.abs((soc[end] - soc[start]) - (explained[end] - explained[start]))
    steps = np.abs(np.diff(soc))
    worst = int(np.argmax(stray))
    if stray[worst] <= JUMP + min(steps[steps > 0].min(), 1.0):
        return None
    return Declined(
        "soc_jump",
        f"SOC went from {soc[worst]:g} to {soc[end[worst]]:g} % while the charge explains "
        f"{explained[end[worst]] - explained[worst]:.1f} points",
    )


PLUGINS = (Coulomb(),)
