"""The `forecast` of a health message."""

from typing import Any

import numpy as np

from soh_gateway import Floats
from soh_plugins.trackers.basis import day
from soh_plugins.trackers.priors import YEAR_S, Z_90

HORIZON_YEARS = 10
_PER_YEAR = 4
YEARS_AHEAD = np.arange(HORIZON_YEARS * _PER_YEAR + 1) / _PER_YEAR


def interval(soh: float, sd: float) -> tuple[float, float]:
    """The 90 % interval. No capacity is negative."""
    return max(float(soh - Z_90 * sd), 0.0), float(soh + Z_90 * sd)


def forecast(time_s: float, soh: Floats, sd: Floats, limit: float) -> dict[str, Any]:
    """The fields, from SOH and its standard deviation at each of `YEARS_AHEAD` after `time_s`."""
    return {
        "end_of_life_percent": limit,
        "end_of_life": _end_of_life(time_s, soh, limit),
        "end_of_life_interval": [_end_of_life(time_s, soh + side * Z_90 * sd, limit) for side in (-1, 1)],
        "soh_in_1_year_percent": round(float(soh[_PER_YEAR]), 2),
        "soh_in_1_year_interval_percent": [round(end, 2) for end in interval(soh[_PER_YEAR], sd[_PER_YEAR])],
    }


def _end_of_life(time_s: float, soh: Floats, limit: float) -> str | None:
    """The first day at or under the limit: today if that is so already, and None beyond the horizon."""
    reached = np.flatnonzero(soh <= limit)
    if not len(reached):
        return None
    around = [reached[0], max(reached[0] - 1, 0)]
    return day(time_s + YEAR_S * float(np.interp(limit, soh[around], YEARS_AHEAD[around])))
