"""A type's voltage curve from empty to full, and how it changes as capacity is lost.

    volts = curve(place) + (0.9 - capacity) * ageing(place) + the pack's own departure

A place is the charge above empty, with the lost capacity put back in, mostly below the middle: both ends of a curve
keep their shape. `curve` and `ageing` are values at knots, with a joint normal distribution. A test tells where its
pack's points lie. An untested pack's capacity is the one at which its points fit, so it teaches shape and not place.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from soh_gateway import Floats, State
from soh_plugins.pack_type.profile import POINTS, Profile, rounded

# All of these are assumed. They were chosen on six sets of laboratory cells, and checked on other fleets of them.
KNOTS, AGEING_KNOTS = np.linspace(-0.04, 1.04, 37), np.linspace(-0.04, 1.04, 13)
LOSS_FROM, LOSS_TO = 1.2, 2.5  # exponents that say how the lost capacity is spread from empty to full
BEND_V, RISE_V = 0.012, 0.1  # how much the curve may bend and rise at a knot; near its ends it may bend more
AGEING_V, AGEING_SD_V, AGEING_WANDER_V, AGEING_SHIFT = 0.25, 0.4, 0.07, 0.6  # for the loss of the whole capacity
REACH = 0.3  # of the capacity, over which departures are alike

# How a pack departs from its type: in volts, and in charge. Near full the charger decides, so it may depart far more.
OFFSET_V, TILT_V, WANDER_V, NOISE_V, NEAR_FULL = 0.06, 0.005, 0.008, 0.002, 20.0
SHIFT, JITTER = 0.015, 0.003
TAILS = 8  # degrees of freedom of Student's t
CAUTION = 3.0  # the likelihood counts for this many times less, since no curve ages just as the model says
# The share of the likelihood's determinant that counts. In full, it draws every pack to the SOH of the tested ones.
DETERMINANT = 0.4
LARGEST = 1.1  # a curve must fit at a capacity under this
LOWEST_TOP_V, TOP_SLOPE_V = 0.02, 1.0  # a top that is lower than the type's by more is not full; the rise up there

SIZE = len(KNOTS) + len(AGEING_KNOTS)
BELOW = np.r_[-0.02:0.3:0.02, 0.3:0.9:0.04]  # the candidates for the charge between empty and the lowest point seen


class Points:
    """One pack's points. `full_v` is the voltage at which its type is full."""

    def __init__(self, profile: Profile, full_v: float) -> None:
        guessed = min(max(full_v - profile.top_v - LOWEST_TOP_V, 0) / TOP_SLOPE_V, 0.5)
        above = guessed if profile.above is None else profile.above
        self.above_sd = above * (0.5 if profile.above is None else 0.05)
        self.depth = profile.span + above  # from the lowest point seen to full
        self.volts, self._places = profile.volts, profile.places
        apart, top = self._places[:, None] - self._places, (self._places / self.depth) ** 4
        room, shift = 1 + NEAR_FULL * top, SHIFT * profile.slopes * np.sqrt(self._places + 0.1) * (1 + top)
        self.departure = (
            OFFSET_V**2
            + TILT_V**2 * np.outer(self._places - REACH, self._places - REACH)
            + WANDER_V**2 * np.outer(room, room) * _matern(apart)
            + np.outer(shift, shift) * np.exp(-np.abs(apart) / REACH)
            + np.diag((NOISE_V * room) ** 2 + (JITTER * profile.slopes) ** 2)
        )

    def terms(self, capacity: Floats | float) -> Floats:
        """For each capacity, the matrix that gives the pack's volts from the type's values."""
        capacity = np.asarray(capacity)[..., None]
        charge = capacity - self.depth + self._places
        place = charge + (1 - capacity) * (1 - (1 - (charge / capacity).clip(0, 1) ** LOSS_FROM) ** LOSS_TO)
        return np.concatenate([hats(place, KNOTS), hats(place, AGEING_KNOTS) * (0.9 - capacity)[..., None]], axis=-1)

    def change(self, capacity: float, values: Floats) -> Floats:
        """How the expected volts change with the capacity."""
        return np.asarray((self.terms(capacity + 0.02) - self.terms(capacity - 0.02)) @ values / 0.04)

    def lesson(self, capacity: float, sd: float, values: Floats) -> Floats:
        """What the points teach if the capacity is known so well, in the form of `prior`."""
        terms, change = self.terms(capacity), self.change(capacity, values)
        weighted = np.linalg.solve(self.departure + sd**2 * np.outer(change, change), terms).T
        return np.asarray(weighted @ np.c_[terms, self.volts])


def prior(profiles: list[Profile]) -> Floats:
    """What is known before any lesson: a precision matrix, and beside it its product with the mean. Lessons add."""
    inner, count = KNOTS[1:-1].clip(0, 1), len(KNOTS)
    bend_v = BEND_V * (1 + 4 * np.exp(-inner / 0.08) + 2 * np.exp((inner - 1) / 0.06))
    bends, rises = np.diff(np.eye(count), 2, axis=0) / bend_v[:, None], np.diff(np.eye(count), axis=0) / RISE_V
    slopes = np.median([np.abs(one.slopes) for one in profiles], axis=0)
    shift = (
        AGEING_SHIFT * np.interp(AGEING_KNOTS, np.linspace(0.17, 0.98, POINTS), slopes) * AGEING_KNOTS.clip(0) ** 0.5
    )
    ageing = (AGEING_WANDER_V**2 + np.outer(shift, shift)) * _matern(AGEING_KNOTS[:, None] - AGEING_KNOTS)
    precision = np.zeros((SIZE, SIZE))
    precision[:count, :count] = bends.T @ bends + rises.T @ rises + 0.1 * np.eye(count)
    precision[count:, count:] = np.linalg.inv(AGEING_SD_V**2 + ageing + 1e-4 * np.eye(len(shift)))
    mean = np.r_[[np.median([one.volts.mean() for one in profiles])] * count, [AGEING_V] * len(shift)]
    return np.asarray(np.c_[precision, precision @ mean])


@dataclass(frozen=True, eq=False)
class AgeingCurve:
    """The mean of the type's values, and a root of their covariance."""

    values: Floats
    root: Floats

    @classmethod
    def taught(cls, lessons: Floats) -> Self:
        """From the sum of the prior and of lessons."""
        root = np.linalg.inv(np.linalg.cholesky(lessons[:, :-1])).T
        return cls(root @ root.T @ lessons[:, -1], root)

    @classmethod
    def load(cls, saved: State) -> Self:
        """The inverse of `saved`."""
        return cls(np.array(saved["values"], float).reshape(SIZE), np.array(saved["root"], float).reshape(SIZE, SIZE))

    def saved(self) -> State:
        """The curve as JSON."""
        return {"values": rounded(self.values, 5), "root": rounded(self.root, 5)}

    def fit(self, points: Points) -> tuple[Floats, float]:
        """The log likelihood of each of `BELOW`, and the least misfit, which is 1 if it is as large as allowed for."""
        terms = points.terms(points.depth + BELOW)
        shared = terms @ self.root
        roots = np.linalg.cholesky(shared @ shared.mT + points.departure)
        squares = np.sum(np.linalg.solve(roots, (points.volts - terms @ self.values)[..., None]) ** 2, axis=(1, 2))
        spread = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        likelihood = -(DETERMINANT * spread + (TAILS + POINTS) / 2 * np.log1p(squares / TAILS)) / CAUTION
        possible = max(LARGEST - points.depth, 0.1) >= BELOW
        return likelihood - likelihood.max(), float(np.sqrt(squares[possible].min() / POINTS))

    def shared_error(self, points: Points, capacity: float) -> Floats:
        """How the error of a pack's capacity correlates with each independent error of the type's values."""
        change = points.change(capacity, self.values)
        weighted = np.linalg.solve(points.departure, change)
        shared = weighted @ points.terms(capacity) @ self.root
        return np.asarray(shared / np.sqrt(shared @ shared + weighted @ change + 1e-9))


def hats(places: Floats, knots: Floats) -> Floats:
    """The weight of each of some even knots in the linear interpolation at each place."""
    apart = np.abs(places.clip(knots[0], knots[-1])[..., None] - knots)
    return np.asarray((1 - apart / (knots[1] - knots[0])).clip(0))


def _matern(apart: Floats) -> Floats:
    scaled = np.sqrt(3) * np.abs(apart) / REACH
    return np.asarray((1 + scaled) * np.exp(-scaled))
