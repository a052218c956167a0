"""The parts of a charge whose voltage was not measured. A counter can give their ampere-hours, but not their curve."""

import numpy as np
from numpy.typing import NDArray

from soh_gateway import Battery, Floats, Samples

# These are assumed. Charges are in shares of the nominal capacity.
SHORT_GAP = 0.02  # over so little charge, the voltage curve is nearly straight
PACE, LONGEST_STEP = 2.5, 0.05  # a step within so many of the source's usual ones, and so much charge, is no gap
SMALL_RISE = 0.004  # as a share of the voltage, which cannot have strayed further under a steady current
STEADY = 0.05  # as a share of the current


def is_gap(rows: Samples, battery: Battery) -> NDArray[np.bool_]:
    """For each step from row to row, whether rows are missing from it, judged by the source's own pace."""
    step_s, is_long = np.diff(rows.time_s), np.diff(rows["charge_ah"]) > LONGEST_STEP * battery.nominal_ah
    return (rows["gap"][1:] > 0) & (is_long | (step_s > PACE * np.median(step_s)))


def voltage_gap_ah(rows: Samples, battery: Battery) -> Floats:
    """For each step from row to row, the charge that went in during a long gap between two voltage readings."""
    volts, current = rows["voltage_v"], rows["current_a"]
    has_voltage = np.isfinite(volts)
    is_bounded = (np.abs(np.diff(volts)) < SMALL_RISE * volts[1:]) & (np.abs(np.diff(current)) < STEADY * current[1:])
    is_missing = (is_gap(rows, battery) & ~is_bounded) | ~has_voltage[1:] | ~has_voltage[:-1]
    gap_ah = np.diff(rows["charge_ah"]).clip(0) * is_missing
    last_reading = np.cumsum(has_voltage)[:-1]
    is_long = np.bincount(last_reading, gap_ah)[last_reading] > SHORT_GAP * battery.nominal_ah
    return np.where(is_long, gap_ah, 0.0)
