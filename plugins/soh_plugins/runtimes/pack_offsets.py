"""How a pack's voltage differs from that of a model's cells, learnt from charge to charge.

The offsets are a constant one in volts; then, in volts per C, its lag at the start and after a step for each time
constant, and how far its resistance is from the model's.
"""

import numpy as np

from soh_gateway import Features, Floats, State
from soh_plugins.features.charge_profile import LAGS_S
from soh_plugins.runtimes.curve_match import Fits

# Assumed values.
OFFSETS_SD = np.array([0.008, 0.03, 0.03, 0.015, 0.03, 0.03, 0.02, 0.05])  # between packs
PASSING_SD = np.array([0.004, 0.0005, 0.0005, 0.00025, 0.005, 0.005, 0.005, 0.01])  # between one pack's charges
START = slice(1, 4)
PASSING_LAG = 0.15  # the same, as a share of the pack's own lag at the start
FORGETTING = 0.002  # of what is known of the offsets, with each charge
# Start-up polarisation below about 10 mV per C is mostly the cell's own shape, and is treated as zero.
SLIGHT_LAG, NO_LAG = 0.012, 0.001  # volts per C
_OVERLAP = np.outer(LAGS_S, LAGS_S) / np.add.outer(LAGS_S, LAGS_S) / (LAGS_S[1] / 2)  # of two lags, over time


class PackOffsets:
    """What `state` knows of a pack's offsets, and their effects on each point of one charge."""

    def __init__(self, features: Features, state: State) -> None:
        points = len(features["c_rate"])
        rows = np.r_[np.ones(points), features["start_lag"], features["step_lag"]]
        self._effects: Floats = rows.reshape(-1, points).T
        self._mean: Floats = np.array(state.get("offsets", 0 * OFFSETS_SD))
        self._root: Floats = np.linalg.cholesky(state.get("covariance", np.diag(OFFSETS_SD**2)))

    @property
    def known_v(self) -> Floats:
        """What they are expected to add to the voltage."""
        return self._effects @ self._mean

    @property
    def unknown_v(self) -> Floats:
        """Columns by which that may be off for good, each with a standard normal coefficient."""
        return self._effects @ self._root

    @property
    def passing_v(self) -> Floats:
        """The same, for this charge alone."""
        passing: Floats = np.c_[self._effects * PASSING_SD, PASSING_LAG * self._effects[:, START] @ self._mean[START]]
        return passing

    def _after(self, fits: Fits) -> tuple[Floats, Floats]:
        """Their mean and covariance, given the fits of this charge."""
        mean, covariance = fits.pooled()
        return self._mean + self._root @ mean[1:], self._root @ covariance[1:, 1:] @ self._root.T

    def learn(self, fits: Fits, state: State) -> None:
        mean, covariance = self._after(fits)
        state["offsets"] = mean.tolist()
        state["covariance"] = (covariance + FORGETTING * (np.diag(OFFSETS_SD**2) - covariance)).tolist()

    def without_slight_lag(self, fits: Fits) -> Fits:
        """The fits as they are if the lag is nil, the more so the slighter it has proved."""
        mean, covariance = self._after(fits)
        square = np.sum(_OVERLAP * (np.outer(mean, mean) + covariance)[START, START])
        sd = NO_LAG * (0.2 + (square / SLIGHT_LAG**2) ** 2)
        return fits.given(np.c_[np.zeros(len(LAGS_S)), self._root[START]], -self._mean[START], float(sd))
