"""The charge taken in, beside the BMS's SOC."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from soh_gateway import Battery, Charge, Declined, Feature, Features, Floats, Samples

_INTERPOLATED, _UNSEEN = 1, 3
# These are assumed.
_GAP_SD = 0.1  # the share of a gap's charge that is uncertain even if the current is the same on both sides
_COUNTERS_SD = 0.02  # the share of what went out unseen by which the two counters may differ
_COUNTER_STEP_AH = 0.1
_DRAIN_PERCENT_EACH_DAY = 0.1  # what a parked pack loses uncounted
COLD_C = 20.0  # a colder pack may take less than its capacity


class ChargeOverSoc(Feature):
    """Charge, in percent of the nominal capacity, at each row that has an SOC.

    Gives `charge_percent`, `soc_percent`, and `gap_variance`: the variance that interpolated gaps have
    added to `charge_percent` so far. A charge that only the BMS's counter saw has two rows, and also
    `unseen_variance`: that of its `charge_percent`. `cold_k` is how far the coldest cell lay under 20 °C.
    """

    name = "charge-over-soc"

    def extract(self, charge: Charge, battery: Battery, parameters: Mapping[str, Any]) -> Features | Declined:
        if charge.soc_scale == "counted":
            return Declined(
                "soc_not_evidence", "this BMS counts its SOC against a fixed capacity, so SOC says nothing of health"
            )
        rows = charge.during
        known = np.isfinite(rows["soc_pct"])
        if known.sum() < 2:
            return Declined("no_soc", "the charge has no SOC readings")
        return {
            "charge_percent": 100 * rows["charge_ah"][known] / battery.nominal_ah,
            "soc_percent": rows["soc_pct"][known],
            "gap_variance": gap_variance(rows, battery)[known],
            "cold_k": cold_k(rows),
            **({"unseen_variance": _unseen_variance(rows, battery)} if rows["gap"][-1] == _UNSEEN else {}),
        }


def cold_k(rows: Samples) -> Floats:
    """By how many kelvin the coldest cell was too cold, on average. Zero without a temperature."""
    celsius = rows.known("temp_min_c") if len(rows.known("temp_min_c")) else rows.known("temp_max_c")
    return np.array([np.maximum(COLD_C - celsius, 0).mean() if len(celsius) else 0.0])


def _unseen_variance(rows: Samples, battery: Battery) -> Floats:
    sd_ah = np.hypot(_COUNTERS_SD * np.nan_to_num(np.diff(rows["bms_out_ah"])), _COUNTER_STEP_AH)
    drained = _DRAIN_PERCENT_EACH_DAY * np.diff(rows.time_s) / 86_400
    variance: Floats = (100 * sd_ah / battery.nominal_ah) ** 2 + drained**2
    return variance


def gap_variance(rows: Samples, battery: Battery) -> Floats:
    """The variance that interpolated gaps have added to the charge, in percent of nominal, up to each row."""
    # The current may have stepped at any moment of a gap.
    step_ah = np.diff(rows["current_a"]) * np.diff(rows.time_s) / 3600
    variance = (step_ah**2 / 12 + (_GAP_SD * np.diff(rows["charge_ah"])) ** 2) * (rows["gap"][1:] == _INTERPOLATED)
    return np.cumsum(np.r_[0, variance] * (100 / battery.nominal_ah) ** 2)


PLUGINS = (ChargeOverSoc(),)
