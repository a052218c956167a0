"""Weighted Gaussian hypotheses about one vector, whose first element is SOH."""

import base64
from dataclasses import dataclass
from typing import Self

import numpy as np

from soh_gateway import Floats, State

OUTLIER, WILD = 3.5, 6.0  # standard deviations
TAILS = 6  # degrees of freedom of the Student's t by which hypotheses are weighed


@dataclass
class Mixture:
    """Each array has a row for each hypothesis. `traits` are what a hypothesis takes as given."""

    weights: Floats
    means: Floats
    covariances: Floats
    traits: Floats

    @classmethod
    def alike(cls, mean: list[float], sd: list[float], traits: Floats) -> Self:
        """Equally likely hypotheses that differ only in their traits."""
        count = len(traits)
        covariances = np.tile(np.diag(np.square(sd)), (count, 1, 1))
        return cls(np.full(count, 1 / count), np.tile(mean, (count, 1)), covariances, traits)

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

    def view(self, *elements: int) -> Floats:
        """The vector that picks the sum of these elements."""
        view = np.zeros(self.means.shape[1])
        view[list(elements)] = 1
        return view

    def miss(self, view: Floats, value: float, noise: float) -> tuple[float, float]:
        """How far a measurement is from what was expected, and the standard deviation of that."""
        mean, variance = self.pool(self.means @ view, self.covariances @ view @ view)
        return float(value - mean), float(np.sqrt(variance + noise))

    def append(self, variance: float) -> None:
        """Adds an element of mean zero that is independent of the others."""
        self.means = np.pad(self.means, ((0, 0), (0, 1)))
        self.covariances = np.pad(self.covariances, ((0, 0), (0, 1), (0, 1)))
        self.covariances[:, -1, -1] = variance

    def loosen(self, direction: Floats, variance: float) -> None:
        """Allows for a step of unknown size in this direction."""
        self.covariances += variance * np.outer(direction, direction)

    def forget(self, element: int, kept: float, variance: float) -> None:
        """Keeps this share of an element, and fills the rest in with an unknown of mean zero and this variance."""
        self.means[:, element] *= kept
        self.covariances[:, element] *= kept
        self.covariances[:, :, element] *= kept
        self.covariances[:, element, element] += (1 - kept**2) * variance

    def correct(self, view: Floats, value: float, noise: float, *, robust: bool) -> None:
        """A Kalman update of each hypothesis, and Bayes' rule between them. If `robust`, an outlier moves little."""
        link = self.covariances @ view
        miss, variance = value - self.means @ view, link @ view + noise
        # A wild value would give all the weight to the wildest hypothesis.
        overall, sd = self.miss(view, value, noise)
        tamed = miss - overall + np.clip(overall, -WILD * sd, WILD * sd)
        weights = self.weights * (1 + tamed**2 / variance / TAILS) ** (-(TAILS + 1) / 2) / np.sqrt(variance)
        self.weights = weights / weights.sum()
        if robust:
            variance = variance * np.maximum(1, miss**2 / variance / OUTLIER**2)
        self.means += link * (miss / variance)[:, None]
        self.covariances -= link[:, :, None] * link[:, None, :] / variance[:, None, None]
