"""Which capacity tests are believable, and which charges are deep enough to count as one."""

from dataclasses import dataclass, replace

import numpy as np

from soh_gateway.api.charge import INTERPOLATED, Charge
from soh_gateway.api.errors import InputError
from soh_gateway.api.samples import Floats, Samples
from soh_gateway.api.values import CHARGING_C, Battery, Calibration, Estimate

# Assumed limits.
LOWEST_SOH, HIGHEST_SOH = 12.0, 130.0  # a slipped decimal point lands outside
SURPRISING_SOH, SURPRISING_FALL = 50.0, 25.0
RANGES = {"uncertainty_percent": (0.05, 25), "temperature_c": (-40, 80), "c_rate": (0.001, 20)}  # assumed
CLEARABLE = (*RANGES, "note")  # in a correction
CONFIRM_IT = 'If it is right, enter it again with --confirm, or "confirm": true over MQTT'


def check_calibration(calibration: Calibration, battery: Battery) -> None:
    """Raises InputError for a value that no test of this battery can have given."""
    soh = calibration.estimate(battery).soh_percent
    if not LOWEST_SOH <= soh <= HIGHEST_SOH:
        raise InputError(
            f"{_as_share(calibration, battery)}, which is implausible: a capacity must lie between "
            f"{LOWEST_SOH:.0f} and {HIGHEST_SOH:.0f} %. Check that it is in Ah, and that nominal_ah is right"
        )
    for name, (low, high) in RANGES.items():
        value = getattr(calibration, name)
        if value is not None and not low <= value <= high:
            raise InputError(f"{name} is {value:g}, but must lie between {low} and {high}")


def check_not_surprising(calibration: Calibration, battery: Battery, present_soh: float | None) -> None:
    """Raises InputError for a capacity so low that kWh, or a partial test, is the likelier cause."""
    soh = calibration.estimate(battery).soh_percent
    if soh < SURPRISING_SOH and (present_soh is None or present_soh - soh > SURPRISING_FALL):
        raise InputError(
            f"{_as_share(calibration, battery)}, which is implausible: nothing so far points to so great a "
            f"loss. Check that it is in Ah, not kWh, and from a full test. {CONFIRM_IT}"
        )


def _as_share(calibration: Calibration, battery: Battery) -> str:
    soh = calibration.estimate(battery).soh_percent
    return f"capacity_ah {calibration.capacity_ah:g} is {soh:.4g} % of the nominal {battery.nominal_ah:g} Ah"


# Assumed values. Volts per cell: at rest, with at most about 3 % left; and at the end of a full charge.
EMPTY_AND_FULL_V = {"nmc": (3.3, 4.17), "nca": (3.15, 4.17), "lco": (3.45, 4.17), "lfp": (3.0, 3.5)}
REST_S = 600
TAPERED_C = 0.1
UNSEEN = 0.025  # the share of the capacity that is taken to lie beyond the two ends
MOST_INTERPOLATED = 0.05
UNCERTAINTY_PERCENT = 4.0  # the unseen share, and the pack's own current sensor
PLAUSIBLE_SOH = (30, 130)


@dataclass(frozen=True)
class ReferenceCharge(Calibration):
    """A charge from empty to full, taken as a capacity test. Its error repeats from one to the next."""

    def estimate(self, battery: Battery) -> Estimate:
        measured = super().estimate(battery)
        return replace(measured, bias_sd_points=measured.sd_points, evidence=("reference_charge",))


def as_reference(session: str, charge: Charge, battery: Battery) -> ReferenceCharge | None:
    """The capacity that a charge shows, if it ran from rested and nearly empty to full."""
    if battery.chemistry is None or battery.cells_in_series is None:
        return None
    empty_v, full_v = EMPTY_AND_FULL_V[battery.chemistry]
    rows, flows_a = charge.during, CHARGING_C * battery.nominal_ah
    before = charge.samples.take(slice(charge.first + 1))
    rest = before.take(slice(int(np.flatnonzero(np.r_[True, np.abs(before["current_a"]) >= flows_a])[-1]), None))
    if not len(rest) or np.ptp(rest.time_s) < REST_S:
        return None
    flowing = rows.take(rows["current_a"] >= flows_a)
    tail = flowing.take(flowing.time_s >= flowing.time_s[-1] - 60)
    start_v = _cell_v(rest.take(rest.time_s >= rest.time_s[-1] - 60), "cell_min_v", battery.cells_in_series)
    end_v = _cell_v(tail, "cell_max_v", battery.cells_in_series)
    is_full = end_v >= full_v and np.median(tail["current_a"]) <= TAPERED_C * battery.nominal_ah
    guessed_ah = np.diff(rows["charge_ah"])[rows["gap"][1:] == INTERPOLATED].sum()
    capacity_ah = charge.charge_ah / (1 - UNSEEN)
    is_plausible = PLAUSIBLE_SOH[0] <= 100 * capacity_ah / battery.nominal_ah <= PLAUSIBLE_SOH[1]
    if not (start_v <= empty_v and is_full and guessed_ah <= MOST_INTERPOLATED * charge.charge_ah and is_plausible):
        return None
    warmth = rows.known("temp_min_c")
    temperature_c = float(np.median(warmth)) if len(warmth) else None
    return ReferenceCharge(session, charge.end_s, capacity_ah, UNCERTAINTY_PERCENT, temperature_c)


def _cell_v(rows: Samples, extreme: str, cells: int) -> float:
    """The voltage of the cell that sets the limit or, if the BMS does not give it, of the mean cell."""
    volts: Floats = rows.known(extreme) if len(rows.known(extreme)) else rows.known("voltage_v") / cells
    return float(np.median(volts)) if len(volts) else np.nan
