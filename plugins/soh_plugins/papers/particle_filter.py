"""A particle filter over the parameters of the Verhulst law.

After Oji et al., "Data-Driven Methods for Battery SOH Estimation: Survey and a Critical Analysis".
"""

from __future__ import annotations  # or they import numpy.random, which takes 3 MiB

import math

import numpy as np

from soh_gateway import Floats
from soh_plugins.trackers import priors
from soh_plugins.trackers.forecaster import Forecaster
from soh_plugins.trackers.fusion import Fusion
from soh_plugins.trackers.mixture import Mixture
from soh_plugins.trackers.verhulst import drift_variance, follow

# Assumed values.
PARTICLES = 300
JITTER = 0.3  # of resampled particles, as a share of their spread

# The parameters of a particle: slope, bend, and the logarithms of the drifts of SOH and of the slope.
_MEAN = np.array([priors.SLOPE, 0, math.log(priors.SOH_DRIFT), math.log(priors.SLOPE_DRIFT)])
_SD = np.array([priors.SLOPE_SD, priors.BEND_SD, *[math.log(priors.DRIFT_RATIO)] * 2])
_SLOPE, _BEND, _DRIFTS = 0, 1, slice(2, 4)


class ParticleFilter(Forecaster):
    """Samples the course of fade. Given that, SOH and the biases are Gaussian, and are computed exactly."""

    name = "particle-filter"

    def start(self) -> Mixture:
        return Mixture.alike([priors.SOH], [priors.SOH_SD], _MEAN + _SD * _draws(np.random.default_rng(0)))

    def look_ahead(self, fusion: Fusion, years: Floats) -> tuple[Floats, Floats]:
        mixture = fusion.mixture
        parameters, years = mixture.parameters, years[:, None]
        soh, _ = follow(mixture.means[:, 0], parameters[:, _SLOPE], parameters[:, _BEND], years)
        soh_drift, slope_drift = np.exp(parameters[:, _DRIFTS].T)
        return mixture.pool(soh, mixture.covariances[:, 0, 0] + drift_variance(soh_drift, slope_drift, years))

    def advance(self, fusion: Fusion, years: float) -> None:
        mixture, random = fusion.mixture, np.random.default_rng(fusion.updates)
        if 1 / np.sum(mixture.weights**2) < PARTICLES / 2:
            _resample(mixture, random)
        parameters, draws = mixture.parameters, _draws(random)
        soh, slope = follow(mixture.means[:, 0], parameters[:, _SLOPE], parameters[:, _BEND], years)
        soh_drift, slope_drift = np.exp(parameters[:, _DRIFTS].T)
        turn = slope_drift * math.sqrt(years) * draws[:, _SLOPE]
        mixture.means[:, 0] = soh + turn * years / 2
        # The turn that was drawn accounts for three quarters of the variance that the slope's walk adds.
        mixture.covariances[:, 0, 0] += drift_variance(soh_drift, slope_drift / 2, years)
        parameters[:, _SLOPE] = slope + turn
        parameters[:, _BEND] += priors.BEND_DRIFT * math.sqrt(years) * draws[:, _BEND]
        kept = math.exp(-years / priors.SWITCH_YEARS)
        parameters[:, _DRIFTS] = _renewed(parameters, _MEAN, _SD * draws, kept)[:, _DRIFTS]


def _draws(random: np.random.Generator) -> Floats:
    """Standard normal parameters, in opposite pairs so that their mean is zero."""
    half = random.standard_normal((PARTICLES // 2, len(_MEAN)))
    return np.concatenate([half, -half])


def _renewed(parameters: Floats, mean: Floats, scatter: Floats, kept: float) -> Floats:
    """Parameters blended with fresh scatter, in such shares that their variance stays."""
    return mean + kept * (parameters - mean) + math.sqrt(1 - kept**2) * scatter


def _resample(mixture: Mixture, random: np.random.Generator) -> None:
    """Systematic resampling. The copies of a particle are then moved apart."""
    mean, variance = mixture.pool(mixture.parameters.T, np.zeros(PARTICLES))
    chosen = np.searchsorted(np.cumsum(mixture.weights)[:-1], (random.random() + np.arange(PARTICLES)) / PARTICLES)
    mixture.means, mixture.covariances = mixture.means[chosen], mixture.covariances[chosen]
    scatter = np.sqrt(variance) * _draws(random)
    mixture.parameters = _renewed(mixture.parameters[chosen], mean, scatter, math.sqrt(1 - JITTER**2))
    mixture.weights = np.full(PARTICLES, 1 / PARTICLES)


PLUGINS = (ParticleFilter(),)
