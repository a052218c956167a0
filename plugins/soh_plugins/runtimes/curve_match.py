"""Fits a charge to each typical curve of a bundle, and weighs the results.

Near one curve the voltage is linear in all that is unknown: the SOH, the place on the curve, the ways in
which cells differ, and the pack's own offsets. So each fit is the conditioning of a Gaussian.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from soh_gateway import Features, Floats

# Assumed values.
SHAPE_LENGTH = 0.1  # the charge over which an unforeseen difference in shape changes
SEARCH_V = 0.01  # stands in for a curve's modes while its place is sought
NOISE_V = 0.0003  # that no averaging removes
PLACE_SD = 0.02  # in SOC, around the place that the search found
RESISTANCE_SD = 0.15  # as a share
TAILS = 10.0  # degrees of freedom: a charge that fits no curve well must not pick one by a hair
NEAR = 0.3  # of the spread of the curves' SOH
TEMPER = 0.7  # the power of a curve's likelihood in its weight, since the Gaussian is only nearly right


@dataclass(frozen=True)
class Fits:
    """A weight for each curve, and a Gaussian over the SOH and then the coefficients of the offsets' columns.

    `misfit` is the mean squared residual in units of its expected size. `rate_ratio` is to the curves' current.
    """

    weights: Floats
    means: Floats
    covariances: Floats
    misfit: float
    rate_ratio: float

    def pooled(self) -> tuple[Floats, Floats]:
        """The mean and the covariance over all curves."""
        mean = self.weights @ self.means
        between = ((self.means - mean).T * self.weights) @ (self.means - mean)
        return mean, np.tensordot(self.weights, self.covariances, 1) + between

    def given(self, views: Floats, values: Floats, sd: float) -> Self:
        """The fits if these sums of the unknowns had been measured, each with this standard deviation."""
        links, misses = views @ self.covariances, values - self.means @ views.T
        spreads = links @ views.T + sd**2 * np.eye(len(views))
        solved = np.linalg.solve(spreads, np.dstack([misses, links]))
        costs = np.linalg.slogdet(spreads)[1] + np.sum(misses * solved[..., 0], axis=1)
        logs = np.log(self.weights + 1e-300) - TEMPER * costs / 2
        weights, changes = np.exp(logs - logs.max()), links.mT @ solved
        return replace(
            self,
            weights=weights / weights.sum(),
            means=self.means + changes[..., 0],
            covariances=self.covariances - changes[..., 1:],
        )


class CurveMatcher:
    """`curves` is that part of a card, and `search` runs the bundle's graph."""

    def __init__(self, curves: Mapping[str, Any], search: Callable[[Floats], Floats]) -> None:
        self._search = search
        self.resistance = float(curves["resistance_v_per_c"])
        self._shape_v, self._shape_soc = float(curves["shape_v"]), float(curves["shape_soc"])
        self._soh, self._soh_sd = (np.array(curves[key], dtype=float) for key in ("soh_percent", "soh_sd_points"))
        # An age that training holds more often is no likelier for it.
        self._crowding = np.exp(-(((self._soh[:, None] - self._soh) / (NEAR * self._soh.std() + 0.1)) ** 2) / 2).sum(1)
        self._columns = int(curves["columns"])

    def match(self, features: Features, known_v: Floats, offsets: Floats, passing: Floats) -> Fits:
        """`known_v` is taken off the voltage. The columns of `offsets` and `passing` are how it may be off still."""
        charge, rate = features["charge"], features["c_rate"]
        points, volts = len(charge), features["voltage_v"] - self.resistance * rate - known_v
        apart = np.abs(charge[:, None] - charge) / SHAPE_LENGTH
        loose = np.c_[offsets, passing]
        shared = loose @ loose.T + self._shape_v**2 * (1 + apart) * np.exp(-apart)
        shared += np.diag(features["noise_v"] ** 2 + NOISE_V**2)
        rough = SEARCH_V**2 * (4 + np.exp(-apart) + 0.1 * np.eye(points))
        found = self._search(np.r_[charge, volts, np.linalg.inv(shared + rough).ravel()])
        found = found.reshape(-1, points, self._columns)
        soh, soh_sd = self._soh, self._soh_sd
        curve, slope, usual_rate, ageing, unexplained = np.moveaxis(found[..., :5], -1, 0)
        # More capacity stretches the curve, besides changing its shape.
        ageing = ageing - slope * np.outer(100 * soh_sd / soh**2, charge - charge.mean())
        other_rate = RESISTANCE_SD * self.resistance * (rate - usual_rate)
        modes = np.dstack([found[..., 5:], ageing, PLACE_SD * slope, other_rate])
        covariance = shared + modes @ modes.mT
        covariance[:, range(points), range(points)] += unexplained + (self._shape_soc * slope) ** 2
        sides = np.dstack([volts - curve, ageing, np.broadcast_to(offsets, (len(found), *offsets.shape))])
        products = sides.mT @ np.linalg.solve(covariance, sides)
        misfits = products[:, 0, 0]
        costs = np.linalg.slogdet(covariance)[1] + (TAILS + points) * np.log1p(misfits / TAILS)
        weights = np.exp(TEMPER * (costs.min() - costs) / 2) / self._crowding
        weights /= weights.sum()
        units = np.c_[soh_sd, np.ones((len(soh), offsets.shape[1]))]
        means = products[:, 0, 1:] * units
        means[:, 0] += soh
        covariances = (np.eye(units.shape[1]) - products[:, 1:, 1:]) * units[:, :, None] * units[:, None, :]
        rate_ratio = float(rate.mean() / (weights @ usual_rate).mean())
        return Fits(weights, means, covariances, float(weights @ misfits / points), rate_ratio)
