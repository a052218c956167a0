"""The parts of a charge whose voltage was not measured. A counter can give their ampere-hours, but not their curve."""

import numpy as np

from soh_gateway import Battery, Floats, Samples

SHORT_GAP = 0.02  # of the nominal capacity; assumed: over so little charge, the voltage curve is nearly straight


def voltage_gap_ah(rows: Samples, battery: Battery) -> Floats:
    """For each step from row to row, the charge that went in during a long gap between two voltage readings."""
    has_voltage = np.isfinite(rows["voltage_v"])
    is_gap = (rows["gap"][1:] > 0) | ~has_voltage[1:] | ~has_voltage[:-1]
    gap_ah = np.diff(rows["charge_ah"]).clip(0) * is_gap
    last_reading = np.cumsum(has_voltage)[:-1]
    is_long = np.bincount(last_reading, gap_ah)[last_reading] > SHORT_GAP * battery.nominal_ah
    return np.where(is_long, gap_ah, 0.0)
