"""The charge taken in, beside the BMS's SOC."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from soh_gateway import Battery, Charge, Declined, Feature, Features, Floats, Samples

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
        return {
            "charge_percent": 100 * rows["charge_ah"][known] / battery.nominal_ah,
            "soc_percent": rows["soc_pct"][known],
            "gap_variance": gap_variance(rows, battery)[known],
        }


def gap_variance(rows: Samples, battery: Battery) -> Floats:
    """The variance that interpolated gaps have added to the charge, in percent of nominal, up to each row."""
    # The current may have stepped at any moment of a gap.
    step_ah = np.diff(rows["current_a"]) * np.diff(rows.time_s) / 3600
    doubt = (step_ah**2 / 12 + (_GAP_DOUBT * np.diff(rows["charge_ah"])) ** 2) * (rows["gap"][1:] == _INTERPOLATED)
    return np.cumsum(np.r_[0, doubt] * (100 / battery.nominal_ah) ** 2)


PLUGINS = (ChargeOverSoc(),)
