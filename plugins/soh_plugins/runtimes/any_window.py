"""Runs a bundle of the recommended method, `any-window`: fits a charge to each typical curve, and weighs the results.

Near one curve the voltage is linear in all that is unknown: the SOH, the place on the curve, the ways in
which cells differ, and the pack's own offsets. So each fit is the conditioning of a Gaussian.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from soh_gateway import Battery, Bundle, Declined, Estimate, Features, Floats, State
from soh_plugins.features.charge_profile import LAGS_S
from soh_plugins.runtimes.bundles import SENSOR_GAIN_SD, BundleEstimator, BundleRuntime

# Assumed values, but where a measurement is named.
RESISTANCE_PER_KELVIN = 0.03  # as a share
POINTS_PER_LOG_RATE = 8.0  # laboratory cells charged at half their model's current were misjudged by 5 points
GUESS_SD = 0.1  # of the charge that went in during a gap
USUAL = 0.7  # the share of a pack's charges that must fit
DEEP = 0.4  # of the nominal capacity: shallower charges must fit as well as the model expects
# A model with such a floor hardly tells cell types apart by shape, so another current counts as misfit too.
VAGUE_POINTS, SAME_RATE, RATE_SD = 2.0, 0.15, 0.1  # the last two are logarithms of a ratio
# At another current a wrong cell type can fit for a while, so the first answer waits for a surer match.
OTHER_RATE = 0.2  # the logarithm of a ratio
OTHER_RATE_DEPTH = 2.0  # nominal capacities, where the card names none
RECENT = 30  # charges whose misfits are kept

# Assumed values for the fit to one curve.
SHAPE_LENGTH = 0.1  # the charge over which an unforeseen difference in shape changes
SEARCH_V = 0.01  # stands in for a curve's modes while its place is sought
NOISE_V = 0.0003  # that no averaging removes
PLACE_SD = 0.02  # in SOC, around the place that the search found
RESISTANCE_SD = 0.15  # as a share
TAILS = 10.0  # degrees of freedom: a charge that fits no curve well must not pick one by a hair
NEAR = 0.3  # of the spread of the curves' SOH
TEMPER = 0.7  # the power of a curve's likelihood in its weight, since the Gaussian is only nearly right

# Assumed values for a pack's offsets.
OFFSETS_SD = np.array([0.008, 0.03, 0.03, 0.015, 0.03, 0.03, 0.02, 0.05])  # between packs
PASSING_SD = np.array([0.004, 0.0005, 0.0005, 0.00025, 0.005, 0.005, 0.005, 0.01])  # between one pack's charges
START = slice(1, 4)
PASSING_LAG = 0.15  # the same, as a share of the pack's own lag at the start
FORGETTING = 0.002  # of what is known of the offsets, with each charge
# Start-up polarisation below about 10 mV per C is mostly the cell's own shape, and is treated as zero.
SLIGHT_LAG, NO_LAG = 0.012, 0.001  # volts per C
_OVERLAP = np.outer(LAGS_S, LAGS_S) / np.add.outer(LAGS_S, LAGS_S) / (LAGS_S[1] / 2)  # of two lags, over time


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


class PackOffsets:
    """How a pack's voltage differs from that of a model's cells, learnt from charge to charge in `state`.

    The offsets are a constant one in volts; then, in volts per C, its lag at the start and after a step for each time
    constant, and how far its resistance is from the model's.

    `known_v` is what they are expected to add at each point of this charge. That may be off by the columns of
    `unknown_v` for good, and of `passing_v` for this charge alone. Each column has a standard normal coefficient.
    """

    def __init__(self, features: Features, state: State) -> None:
        points = len(features["c_rate"])
        effects = np.r_[np.ones(points), features["start_lag"], features["step_lag"]].reshape(-1, points).T
        self._mean: Floats = np.array(state.get("offsets", 0 * OFFSETS_SD))
        self._root: Floats = np.linalg.cholesky(state.get("covariance", np.diag(OFFSETS_SD**2)))
        self.known_v, self.unknown_v = effects @ self._mean, effects @ self._root
        self.passing_v = np.c_[effects * PASSING_SD, PASSING_LAG * effects[:, START] @ self._mean[START]]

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


class AnyWindow(BundleEstimator):
    """Estimates SOH by matching a charge with a bundle's typical curves.

    Its state holds the pack's `offsets` with their `covariance`, and the recent charges' `misfits` and `depths`.
    """

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        card = bundle.card
        self._domain: Mapping[str, Any] = card["domain"]
        self._error = {key: float(card["error"][key]) for key in ("scale", "floor_points", "repeating")}
        self._matcher = CurveMatcher(card["curves"], self._graph)

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        if objection := self._wrong_chemistry(battery):
            return objection
        if (kelvin := self._kelvin_outside(features)) > self._domain["temperature_reach_c"]:
            return Declined("outside_domain", f"the pack's temperature was {kelvin:.0f} K from any in training")
        offsets = PackOffsets(features, state)
        warmth = RESISTANCE_PER_KELVIN * kelvin * self._matcher.resistance * features["c_rate"]
        fits = self._matcher.match(features, offsets.known_v, offsets.unknown_v, np.c_[offsets.passing_v, warmth])
        self._note_misfit(fits, features, state)
        if objection := self._mismatch(fits, self.usual_misfit(state), state["depths"]):
            return objection
        offsets.learn(fits, state)
        fits = offsets.without_slight_lag(fits)
        mean, covariance = fits.pooled()
        soh, sd = float(mean[0]), math.sqrt(covariance[0, 0] * max(fits.misfit, 1))
        return self._limited(self._with_error(soh, sd, fits, features, state), state)

    def _with_error(self, soh: float, sd: float, fits: Fits, features: Features, state: State) -> Estimate:
        own = self._error["scale"] * sd
        other_rate = POINTS_PER_LOG_RATE * math.log(fits.rate_ratio)
        unlike = max(self.usual_misfit(state), 1)
        floor = math.hypot(unlike * self._error["floor_points"], SENSOR_GAIN_SD * soh, other_rate)
        guess = GUESS_SD * features["guessed"][0] * soh
        bias = math.hypot(floor, own * math.sqrt(self._error["repeating"]))
        return Estimate(soh, math.hypot(floor, own, guess), bias, ("voltage",))

    def _kelvin_outside(self, features: Features) -> float:
        low, high = self._domain["temperature_c"]
        celsius = features["temperature_c"][0]
        return 0.0 if np.isnan(celsius) else float(max(low - celsius, celsius - high, 0))

    def _note_misfit(self, fits: Fits, features: Features, state: State) -> None:
        misfit = fits.misfit
        if self._error["floor_points"] >= VAGUE_POINTS:
            misfit += (max(abs(math.log(fits.rate_ratio)) - SAME_RATE, 0) / RATE_SD) ** 2
        state["misfits"] = [*state.get("misfits", ()), misfit][-RECENT:]
        state["depths"] = [*state.get("depths", ()), float(np.ptp(features["charge"]))][-RECENT:]

    def usual_misfit(self, state: State) -> float:
        """How badly the pack's recent charges fit. A shallow charge fits almost any model, so the deep ones decide."""
        return float(np.quantile(state["misfits"], USUAL, weights=np.square(state["depths"]), method="inverted_cdf"))

    def _mismatch(self, fits: Fits, usual: float, depths: Sequence[float]) -> Declined | None:
        if usual > (limit := self._domain["pack_misfit"]):
            return Declined(
                "other_cell_type",
                f"this pack does not charge as the model's cells do (misfit {usual:.3g}, limit {limit:.3g})",
                retracts=True,
            )
        if (depth := sum(depths)) < (limit := self._domain["least_depth"]):
            return Declined(
                "cell_type_unconfirmed",
                f"{depth:.0%} of the nominal capacity has been charged so far; {limit:.0%} must match the model first",
            )
        if usual > 1 and max(depths) < DEEP:
            return Declined(
                "cell_type_unconfirmed",
                f"the curves match loosely (misfit {usual:.3g}); a charge of {DEEP:.0%} of nominal will decide",
            )
        if fits.misfit > (limit := self._domain["charge_misfit"]):
            return Declined(
                "outside_domain", f"the curve is unlike any in training (misfit {fits.misfit:.3g}, limit {limit:.3g})"
            )
        low, high = self._domain["rate_ratio"]
        if not low <= fits.rate_ratio <= high:
            return Declined(
                "outside_domain",
                f"the current was {fits.rate_ratio:.2f} times that in training; the model allows {low:g} to {high:g}",
            )
        limit = self._domain.get("other_rate_depth", OTHER_RATE_DEPTH)
        is_confirmed = (usual <= 1 and max(depths) >= DEEP) or depth >= limit
        if abs(math.log(fits.rate_ratio)) > OTHER_RATE and not is_confirmed:
            return Declined(
                "cell_type_unconfirmed",
                f"the current was {fits.rate_ratio:.2f} times that in training; a close match over {DEEP:.0%} of "
                f"nominal will decide, or charges that add up to {limit:.0%}",
            )
        return None


_SUMMARY = "Models that match any part of a charge with the typical curves of a cell type."
PLUGINS = (BundleRuntime("any-window", AnyWindow, _SUMMARY),)
