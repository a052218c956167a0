"""The Verhulst law, C = a·C1 / (b·C1 + (a - b·C1)·exp(a·k)), as the filters use it.

The law can be started again from any point of its curve. So its parameters are held as today's SOH (C1),
today's slope (b·C1² - a·C1) and the bend (a), which the data tell apart far better than a and b.
"""

import numpy as np

from soh_gateway import Floats
from soh_plugins.trackers.priors import BEND_LIMIT

_LEAST_SOH, _MOST_GROWTH, _LONGEST_YEARS = 1.0, 2.0, 30.0  # assumed: they only keep the law finite


def follow(soh: Floats, slope: Floats, bend: Floats, years: Floats | float) -> tuple[Floats, Floats]:
    """SOH and its slope after `years`. The arguments are broadcast."""
    fade, later_slope = _bent(slope, bend, years)
    # A rising curve has a pole, which no battery follows.
    ratio = 1 / np.maximum(1 - fade / np.maximum(soh, _LEAST_SOH), 1 / _MOST_GROWTH)
    return soh * ratio, later_slope * ratio**2


def follow_unbraked(soh: Floats, slope: Floats, bend: Floats, years: Floats | float) -> tuple[Floats, Floats]:
    """The same, but fade does not slow down as SOH falls. Under the law it does, and lags behind a collapse."""
    fade, later_slope = _bent(slope, bend, years)
    return soh + fade, later_slope


def _bent(slope: Floats, bend: Floats, years: Floats | float) -> tuple[Floats, Floats]:
    """The change of SOH, and the slope at the end, if the slope grows at the rate `bend`."""
    years = np.minimum(years, _LONGEST_YEARS)
    exponent = np.clip(bend, -BEND_LIMIT, BEND_LIMIT) * years
    exponent = np.where(np.abs(exponent) < 1e-9, 1e-9, exponent)
    growth = np.expm1(exponent)
    return slope * years * growth / exponent, slope * (1 + growth)


def drift_variance(soh_drift: Floats | float, slope_drift: Floats | float, years: Floats | float) -> Floats:
    """What random walks of SOH and of its slope add to the variance of SOH."""
    return np.asarray(soh_drift**2 * years + slope_drift**2 * years**3 / 3)
