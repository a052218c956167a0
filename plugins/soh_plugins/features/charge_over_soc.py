"""The charge taken in, beside the BMS's SOC."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from soh_gateway import Battery, Charge, Declined, Feature, Features

_INTERPOLATED = 1
_GAP_DOUBT = 0.1  # the share of a gap's charge that is in doubt even if the current is the same on both sides


class ChargeOverSoc(Feature):
    """Charge, in percent of the nominal capacity, at each row that has an SOC.

    Gives `charge_percent`, `soc_percent`, and `gap_variance`: the variance that interpolated gaps have
    added to `charge_percent` so far.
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
        percent = 100 * rows["charge_ah"] / battery.nominal_ah
        # The current may have stepped at any moment of a gap.
        step_percent = 100 * np.diff(rows["current_a"]) * np.diff(rows.time_s) / 3600 / battery.nominal_ah
        doubt = (step_percent**2 / 12 + (_GAP_DOUBT * np.diff(percent)) ** 2) * (rows["gap"][1:] == _INTERPOLATED)
        return {
            "charge_percent": percent[known],
            "soc_percent": rows["soc_pct"][known],
            "gap_variance": np.r_[0, np.cumsum(doubt)][known],
        }


PLUGINS = (ChargeOverSoc(),)
