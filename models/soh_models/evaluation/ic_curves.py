"""Whole incremental capacity curves over a battery's life, pieced together from the feature plugin's windows."""

from typing import NamedTuple

import numpy as np

from soh_gateway import Battery, Charge, Dataset, Declined, Feature, Floats
from soh_models.training.design import thinned

FEATURE = "incremental-capacity"
MOST_CURVES = 8
POINTS, STEP_V = 11, 0.004  # the plugin gives eleven heights across a window
KEPT = slice(3, 8)  # the smoothing is lopsided near a window's ends
_WIDTH_V = (POINTS - 1) * STEP_V
_LOWS_V = np.arange(2.5, 4.5, (KEPT.stop - KEPT.start) * STEP_V)
VOLTS = (_LOWS_V[:, None] + STEP_V * np.arange(POINTS)[KEPT]).ravel()


class Curve(NamedTuple):
    """The height at each of `VOLTS`; NaN where the charge did not pass at constant current."""

    soh_percent: float
    heights: Floats


def curves_over_life(life: Dataset, feature: Feature) -> list[Curve]:
    """The curves of a few charges, spread evenly from the first to the last."""
    charges = [(example.soh_percent, example.charge) for example in life.examples if example.charge]
    curves = (Curve(soh, _heights(one, life.battery_type, feature)) for soh, one in thinned(charges, MOST_CURVES))
    return [curve for curve in curves if np.isfinite(curve.heights).any()]


def _heights(charge: Charge, battery: Battery, feature: Feature) -> Floats:
    heights = np.full((len(_LOWS_V), POINTS), np.nan)
    shape = {"smoothing_v": 0.006, "area_v": STEP_V, "corrected": False}
    for row, low_v in enumerate(_LOWS_V.tolist()):
        found = feature.extract(charge, battery, {"low_v": low_v, "high_v": low_v + _WIDTH_V, **shape})
        if not isinstance(found, Declined):
            heights[row] = found["vector"][-POINTS:]
    return heights[:, KEPT].ravel()
