"""Lays several charges of one pack on one open-circuit curve, by shifting and stretching each along its charge.

    voltage = open_circuit(middle + charge / size) + resistance * rate + polarisation * lagged rate

The open-circuit curve, both resistances and their change with temperature are shared. What else differs
between charges counts as correlated noise. Curves are those of `loaded-curve`; voltages are those of one cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from soh_gateway import Floats
from soh_plugins.features.loaded_curve import CHARGE, LAGGED, RATE, ROOM_C, START, TEMPERATURE, VOLTS

# All of these are assumed. They were checked on a month of five cars, and on laboratory cells.
KNOT = 0.03  # of the nominal capacity
BEND_V = 0.01  # how much the curve's rise may change from one knot to the next
LOAD_V = (0.04, 0.03, 0.0, 0.0)  # expected at 1 C: resistance, polarisation, and what cold adds to each
LOAD_SD_V = (0.05, 0.05, 0.06, 0.06)
COLD_K = 30.0  # over which resistance grows by a factor of e

# How one charge may differ from the others.
NOISE_V = 0.002
WANDER_V, WANDER_LENGTH = 0.0015, 0.2  # a smooth departure from the curve, and how far it reaches
OFFSET_V = 0.005
RESISTANCE_V = 0.005  # at 1 C
START_V = 0.02  # the RC term's voltage when the charge begins

HELD, FREE = (0.02, 0.008), 0.5  # how far an earlier curve, and the new one, may move from where they start
STEPS, LONGEST_STEP, SETTLED = 15, 0.1, 5e-4


@dataclass(frozen=True)
class Fit:
    """`places` has the middle and the log size of each curve. The open-circuit curve has `volts` at `knots`.

    The last three are of the last curve: the standard deviations of its place against the others,
    and a `misfit` that is 1 if it departs from them as much as is allowed for.
    """

    places: Floats
    knots: Floats
    volts: Floats
    loads: Floats
    middle_sd: float = 0.0
    size_sd: float = 0.0
    misfit: float = 0.0

    @classmethod
    def alone(cls, curve: Floats) -> Self:
        """A single curve, with the load of a typical cell taken off."""
        return cls(np.zeros((1, 2)), _centred(curve), unloaded(curve), np.array(LOAD_V))


def align(curves: Sequence[Floats], places: Floats, log_size: float, size_sd: float = FREE) -> Fit:
    """Adds the last curve, whose size is guessed, to those that have a place. By Gauss-Newton steps."""
    places = laid = np.vstack([places, [_guess_middle(curves, places, log_size), log_size]])
    rows, charge = np.vstack(curves), np.concatenate([_centred(curve) for curve in curves])
    owner = np.repeat(np.arange(len(curves)), [len(curve) for curve in curves])
    owned = owner[:, None] == np.arange(len(curves))
    whiteners = [_whitener(curve) for curve in curves]

    def whitened(columns: Floats) -> Floats:
        return np.concatenate([matrix @ columns[own] for matrix, own in zip(whiteners, owned.T, strict=True)])

    loads, volts = whitened(load_terms(rows)), whitened(unloaded(rows) - rows[:, VOLTS].mean())
    held = np.r_[np.tile(HELD, len(curves) - 1), FREE, size_sd] ** -2.0
    for _ in range(STEPS):
        stretched = charge / np.exp(places[owner, 1])
        position = places[owner, 0] + stretched
        knots = KNOT * np.arange(np.floor(position.min() / KNOT) - 1, position.max() / KNOT + 2)
        shared = np.hstack([whitened((1 - np.abs(position[:, None] - knots) / KNOT).clip(0)), loads])
        inverse = np.linalg.inv(shared.T @ shared + _prior(len(knots)))
        values = inverse @ (shared.T @ volts)
        residual = volts - shared @ values
        slope = np.interp(position, knots, np.gradient(values[: len(knots)], KNOT))
        moves = whitened((owned[:, :, None] * np.c_[slope, -slope * stretched][:, None, :]).reshape(len(rows), -1))
        coupling = shared.T @ moves
        covariance = np.linalg.inv(moves.T @ moves - coupling.T @ inverse @ coupling + np.diag(held))
        step = covariance @ (moves.T @ residual - held * (places - laid).ravel())
        places = places + step.reshape(-1, 2) / max(1, np.abs(step).max() / LONGEST_STEP)
        if np.abs(step).max() < SETTLED:
            break
    # Only ratios of sizes are seen, so the earlier curves keep theirs on average.
    weights = np.array([np.ptp(curve[:, CHARGE]) ** 2 for curve in curves[:-1]])
    contrast = np.r_[-weights / weights.sum(), 1]
    grown = -contrast[:-1] @ (places - laid)[:-1, 1]
    return Fit(
        np.c_[places[:, 0] * np.exp(grown), places[:, 1] - grown],
        knots * np.exp(grown),
        values[: len(knots)] + rows[:, VOLTS].mean(),
        values[len(knots) :] + LOAD_V,
        float(np.sqrt(contrast @ covariance[::2, ::2] @ contrast)),
        float(np.sqrt(contrast @ covariance[1::2, 1::2] @ contrast)),
        float(np.sqrt(np.mean(residual[owned[:, -1]] ** 2))),
    )


def unloaded(rows: Floats, loads: Sequence[float] = LOAD_V) -> Floats:
    """The voltage less what the load adds, by default in a typical cell."""
    volts: Floats = rows[:, VOLTS] - load_terms(rows) @ np.array(loads)
    return volts


def _centred(curve: Floats) -> Floats:
    charge: Floats = curve[:, CHARGE] - curve[:, CHARGE].mean()
    return charge


def load_terms(rows: Floats) -> Floats:
    """What multiplies the resistance, the polarisation, and what the cold adds to each."""
    rates = rows[:, [RATE, LAGGED]]
    return np.hstack([rates, rates * np.expm1((ROOM_C - rows[:, [TEMPERATURE]]) / COLD_K)])


def _guess_middle(curves: Sequence[Floats], places: Floats, log_size: float) -> float:
    *earlier, new = curves
    known = [middle + _centred(curve) / np.exp(size) for curve, (middle, size) in zip(earlier, places, strict=True)]
    volts, own = np.sort(unloaded(np.vstack(earlier))), unloaded(new)
    middles = np.interp(own, volts, np.sort(np.concatenate(known))) - _centred(new) / np.exp(log_size)
    inside = (own > volts[0]) & (own < volts[-1])
    return float(np.median(middles[inside] if inside.any() else middles))


def _whitener(curve: Floats) -> Floats:
    """The matrix that turns a curve's departures into independent ones of size 1."""
    apart = np.abs(curve[:, [CHARGE]] - curve[:, CHARGE]) / WANDER_LENGTH
    own = curve[:, [RATE, LAGGED, START]] * (RESISTANCE_V, RESISTANCE_V, START_V)
    covariance = NOISE_V**2 * np.eye(len(curve)) + WANDER_V**2 * np.exp(-apart) + OFFSET_V**2 + own @ own.T
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)), dtype=float)


def _prior(knots: int) -> Floats:
    """The precision of the shared values before any curve is seen."""
    bends = np.diff(np.eye(knots, knots + len(LOAD_V)), 2, axis=0) / BEND_V
    precision: Floats = bends.T @ bends + np.diag(np.r_[np.ones(knots), LOAD_SD_V] ** -2.0)
    return precision
