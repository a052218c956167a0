"""A tracker that fits six laws of capacity fade to a battery's history, and extrapolates them.

They are from Table 2 of Oji et al., "Data-Driven Methods for Battery SOH Estimation: Survey and a Critical Analysis".
Given its exponents a law is linear in its other parameters, so only the exponents are searched for.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from soh_gateway import Floats
from soh_plugins.papers.series import MONTHS_AHEAD, Predictor, SeriesForecaster

# In e-foldings over the known span.
_EXPONENTS = np.r_[-np.geomspace(8, 0.02, 24), np.geomspace(0.02, 3, 20)]
_CLOSER = (1.1, 1.03, 1.01, 1.003, 1.0)  # the steps of each further search, around the best of the last

# Assumed values.
LEAST_MONTHS = 12


@dataclass(frozen=True)
class Law:
    """A sum of `exponentials` terms exp(b·k) and of the `powers` of k. It gives C, or 1/C if `reciprocal`."""

    name: str
    exponentials: int
    powers: tuple[int, ...]
    reciprocal: bool = False

    @property
    def parameters(self) -> int:
        return 2 * self.exponentials + len(self.powers)

    def fit(self, ages: Floats, capacities: Floats) -> Callable[[Floats], Floats]:
        """Capacity by age, from at least as many rising `ages`, in any unit, as the law has parameters."""
        exponents = np.array(list(itertools.combinations(_EXPONENTS, self.exponentials)))

        def terms(at: Floats, rates: Floats) -> Floats:
            k = ((at - ages[0]) / (ages[-1] - ages[0]))[:, None]
            powers = np.broadcast_to(k ** np.array(self.powers), (len(rates), len(k), len(self.powers)))
            return np.concatenate([np.exp(np.minimum(k * rates[:, None, :], 100)), powers], axis=2)

        # An error in 1/C, times C², is to first order the error in C.
        weights = capacities**2 if self.reciprocal else np.ones(len(ages))
        for closer in _CLOSER:
            design = terms(ages, exponents) * weights[:, None]
            factors = np.linalg.pinv(design) @ capacities
            best = int(np.argmin(np.sum(((design @ factors[..., None])[..., 0] - capacities) ** 2, axis=1)))
            rates = exponents[best]
            exponents = rates * closer ** np.array(list(itertools.product(range(-3, 4), repeat=self.exponentials)))

        def curve(at: Floats) -> Floats:
            value: Floats = terms(at, rates[None])[0] @ factors[best]
            return 1 / np.maximum(value, 1e-9) if self.reciprocal else value

        return curve


LAWS = (
    Law("quadratic", 0, (2, 1, 0)),  # a·k² + b·k + c
    Law("exponential + linear", 1, (1, 0)),  # a·exp(b·k) + c·k + d
    Law("exponential + square", 1, (2, 0)),  # a·exp(b·k) + c·k² + d
    Law("exponential + quadratic", 1, (2, 1, 0)),  # a·exp(b·k) + c·k² + d·k + e
    Law("double exponential", 2, ()),  # a·exp(b·k) + c·exp(d·k)
    Law("Verhulst", 1, (0,), reciprocal=True),  # 1/C = b/a + (1/C1 - b/a)·exp(a·k)
)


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
