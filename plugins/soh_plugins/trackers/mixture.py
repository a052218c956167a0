"""Weighted Gaussian hypotheses about one vector, whose first element is SOH."""

import base64
from dataclasses import dataclass
from typing import Self

import numpy as np

from soh_gateway import Floats, State

OUTLIER, WILD = 3.5, 6.0  # standard deviations; assumed
TAILS = 6  # degrees of freedom of the Student's t by which hypotheses are weighed; assumed


@dataclass
class Mixture:
    """Each array has a row for each hypothesis. `parameters` are what a hypothesis takes as given."""

    weights: Floats
    means: Floats
    covariances: Floats
    parameters: Floats

    @classmethod
    def alike(cls, mean: list[float], sd: list[float], parameters: Floats) -> Self:
        """Equally likely hypotheses that differ only in their parameters."""
        count = len(parameters)
        covariances = np.tile(np.diag(np.square(sd)), (count, 1, 1))
        return cls(np.full(count, 1 / count), np.tile(mean, (count, 1)), covariances, parameters)

    @classmethod
    def load(cls, saved: State) -> Self:
        """The inverse of `saved`."""
        flat = {name: np.frombuffer(base64.b64decode(text), "<f8") for name, (_, text) in saved.items()}
        return cls(**{name: flat[name].reshape(shape).copy() for name, (shape, _) in saved.items()})

    def saved(self) -> State:
        """Shapes and base64. The state is copied at every charge, which is slow for long lists of numbers."""
        return {
            name: [list(array.shape), base64.b64encode(array.astype("<f8").tobytes()).decode()]
            for name, array in vars(self).items()
        }

    @property
    def mean(self) -> Floats:
        return self.weights @ self.means

    def pool(self, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance over all hypotheses, which are the last axis."""
        mean = means @ self.weights
        return mean, (variances + (means - mean[..., None]) ** 2) @ self.weights

    def sum_of(self, *elements: int) -> Floats:
        """The vector that picks the sum of these elements."""
        picked = np.zeros(self.means.shape[1])
        picked[list(elements)] = 1
        return picked

    def residual(self, observed: Floats, value: float, noise: float) -> tuple[float, float]:
        """How far a measurement of `observed @ state` is from what was expected, and the standard deviation of that."""
        mean, variance = self.pool(self.means @ observed, self.covariances @ observed @ observed)
        return float(value - mean), float(np.sqrt(variance + noise))

    def append(self, variance: float) -> None:
        """Adds an element of mean zero that is independent of the others."""
        self.means = np.pad(self.means, ((0, 0), (0, 1)))
        self.covariances = np.pad(self.covariances, ((0, 0), (0, 1), (0, 1)))
        self.covariances[:, -1, -1] = variance

    def inflate(self, direction: Floats, variance: float) -> None:
        """Inflates the covariance, to allow for a step of unknown size in this direction."""
        self.covariances += variance * np.outer(direction, direction)

    def forget(self, element: int, kept: float, variance: float) -> None:
        """Keeps this share of an element, and fills the rest in with an unknown of mean zero and this variance."""
        self.means[:, element] *= kept
        self.covariances[:, element] *= kept
        self.covariances[:, :, element] *= kept
        self.covariances[:, element, element] += (1 - kept**2) * variance

    def correct(self, observed: Floats, value: float, noise: float, *, robust: bool) -> None:
        """A Kalman update of each hypothesis, and Bayes' rule between them. If `robust`, an outlier moves little."""
        cross = self.covariances @ observed
        residual, variance = value - self.means @ observed, cross @ observed + noise
        # A wild value would give all the weight to the wildest hypothesis.
        overall, sd = self.residual(observed, value, noise)
        clipped = residual - overall + np.clip(overall, -WILD * sd, WILD * sd)
        weights = self.weights * (1 + clipped**2 / variance / TAILS) ** (-(TAILS + 1) / 2) / np.sqrt(variance)
        self.weights = weights / weights.sum()
        if robust:
            variance = variance * np.maximum(1, residual**2 / variance / OUTLIER**2)
        self.means += cross * (residual / variance)[:, None]
        self.covariances -= cross[:, :, None] * cross[:, None, :] / variance[:, None, None]
