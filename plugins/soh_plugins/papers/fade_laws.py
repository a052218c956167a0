"""A tracker that extrapolates the six laws of fade."""

import numpy as np

from soh_gateway import Floats
from soh_plugins.papers.laws import LAWS
from soh_plugins.papers.series import MONTHS_AHEAD, Predictor, SeriesForecaster

LEAST_MONTHS = 12


class FadeLaws(SeriesForecaster):
    """Takes the median of the six laws' monthly changes. For the first year it gives the trend.

    Fitted laws run away, so a change is held between none and twice the trend.
    """

    name = "fade-laws"

    def fit(self, changes: Floats, trend: float, soh: float) -> Predictor:
        ahead = np.full(MONTHS_AHEAD, trend)
        if len(changes) >= LEAST_MONTHS:
            known = soh - changes.sum() + np.cumsum(np.r_[0, changes])
            months = np.arange(len(known) + MONTHS_AHEAD, dtype=float)
            curves = [law.fit(months[: len(known)], known)(months[len(changes) :]) for law in LAWS]
            ahead = np.clip(np.median(np.diff(curves), axis=0), min(0, 2 * trend), max(0, 2 * trend))
        return lambda _: ahead


PLUGINS = (FadeLaws(),)
