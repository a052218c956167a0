"""An extended Kalman filter over the parameters of the Verhulst law.

After Oji et al., "Data-Driven Methods for Battery SOH Estimation: Survey and a Critical Analysis".
"""

import itertools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from soh_gateway import Floats
from soh_plugins.trackers import priors
from soh_plugins.trackers.forecaster import Forecaster
from soh_plugins.trackers.fusion import Fusion
from soh_plugins.trackers.mixture import Mixture
from soh_plugins.trackers.verhulst import drift_variance, follow

_SOH, _SLOPE, _BEND, _SIZE = 0, 1, 2, 3
# These are assumed. They were checked on the lives of laboratory cells.
_STEEP = 2.0  # years of drift that make the spread of the first slope
_CALM, _UNREST = 4.0, 2.0  # fade beyond the first, in points a year, makes the slope drift by the second times that
_GOES_ON = 0.5  # of fade that only a test found: it may as well have been one sudden loss
_NUDGE = 1e-5
_LEVELS = np.array(list(itertools.product([-1.0, 0, 1, 2], repeat=2)))
_ODDS = np.exp(-np.sum(_LEVELS**2, axis=1) / 6)

_Law: TypeAlias = Callable[[Floats, Floats, Floats, Floats], tuple[Floats, Floats]]


class Ekf(Forecaster):
    """Runs one filter for each pair of drifts, of SOH and of its slope, and weighs them by how well they predict."""

    name = "ekf"

    def __init__(self, step: _Law = follow) -> None:
        """`step` is the law from one piece of evidence to the next."""
        self._step = step

    def start(self) -> Mixture:
        drifts = priors.DRIFT_RATIO**_LEVELS * [priors.SOH_DRIFT, priors.SLOPE_DRIFT]
        mixture = Mixture.alike([priors.SOH, priors.SLOPE, 0], [priors.SOH_SD, priors.SLOPE_SD, priors.BEND_SD], drifts)
        mixture.weights = _ODDS / _ODDS.sum()
        # A battery whose slope changes fast may also start with a steep one.
        mixture.covariances[:, _SLOPE, _SLOPE] = np.maximum(priors.SLOPE_SD, _STEEP * drifts[:, 1]) ** 2
        return mixture

    def look_ahead(self, fusion: Fusion, years: Floats) -> tuple[Floats, Floats]:
        mixture = fusion.mixture
        (soh, _), (gradient, _) = _linearised(follow, mixture, years)
        variance = np.einsum("thi,hij,thj->th", gradient, mixture.covariances[:, :_SIZE, :_SIZE], gradient)
        soh_drift, slope_drift = _drifts(mixture)
        return mixture.pool(soh, variance + drift_variance(soh_drift, slope_drift, years[:, None]))

    def advance(self, fusion: Fusion, years: float) -> None:
        mixture = fusion.mixture
        values, gradients = _linearised(self._step, mixture, np.array([years]))
        count, size = mixture.means.shape
        move = np.tile(np.eye(size), (count, 1, 1))
        move[:, :_BEND, :_SIZE] = gradients[:, 0].swapaxes(0, 1)
        mixture.means[:, :_BEND] = values[:, 0].T
        covariances = move @ mixture.covariances @ move.mT
        soh_drift, slope_drift = _drifts(mixture)
        covariances[:, _SOH, _SOH] += drift_variance(soh_drift, slope_drift, years)
        covariances[:, [_SOH, _SLOPE], [_SLOPE, _SOH]] += slope_drift[:, None] ** 2 * years**2 / 2
        covariances[:, _SLOPE, _SLOPE] += slope_drift**2 * years
        covariances[:, _BEND, _BEND] += priors.BEND_DRIFT**2 * years
        mixture.covariances = (covariances + covariances.mT) / 2
        mixture.weights += -math.expm1(-years / priors.SWITCH_YEARS) * (_ODDS / _ODDS.sum() - mixture.weights)

    def review(self, fusion: Fusion) -> None:
        faster, fusion.new_fade = _GOES_ON * fusion.new_fade, 0.0
        fusion.mixture.means[:, _SLOPE] -= faster
        fusion.mixture.inflate(fusion.mixture.sum_of(_SLOPE), faster**2)


def _drifts(mixture: Mixture) -> tuple[Floats, Floats]:
    """Each hypothesis's drift of SOH and of its slope. Fast fade is seldom steady: it may be the start of a knee."""
    soh_drift, slope_drift = mixture.parameters.T
    return soh_drift, np.hypot(slope_drift, _UNREST * np.maximum(np.abs(mixture.means[:, _SLOPE]) - _CALM, 0))


def _linearised(law: _Law, mixture: Mixture, years: Floats) -> tuple[Floats, Floats]:
    """SOH and slope by time and hypothesis, and their gradients over the three parameters."""
    nudged = mixture.means[:, None, :_SIZE] + _NUDGE * np.eye(_SIZE + 1, _SIZE, -1)
    values = np.array(law(nudged[..., _SOH], nudged[..., _SLOPE], nudged[..., _BEND], years[:, None, None]))
    return values[..., 0], (values[..., 1:] - values[..., :1]) / _NUDGE


PLUGINS = (Ekf(),)
