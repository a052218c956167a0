"""Laboratory lives as a gateway would see them, and the error that a model makes on those."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from soh_gateway import Z_90, Battery, Charge, Estimate, Features, Floats, State
from soh_plugins.runtimes.any_window import AnyWindow

# Assumed values for a pack's voltage sensor, its start-up polarisation and its partial charges.
OFFSET_SD_V, NOISE_SD_V = 0.003, 0.001
MOST_LAG_V_PER_C, LAG_S = 0.05, (50.0, 200.0)
LATEST_START, LEAST_SHARE = 0.7, 0.2  # of a charge
TAILS = 4.0  # degrees of freedom: a few outliers must not widen every interval


class HeldOutError(NamedTuple):
    """The error of one estimate for a battery that was left out. `usual_misfit` is that of its recent charges."""

    life: int
    error: float
    sd: float
    usual_misfit: float


def as_in_a_pack(charges: Sequence[Charge], battery: Battery, rng: np.random.Generator) -> Iterator[Charge]:
    """A random part of each charge, with a simulated voltage sensor and start-up lag that stay for life."""
    offset_v, lag_v, lag_s = rng.normal(0, OFFSET_SD_V), rng.uniform(0, MOST_LAG_V_PER_C), rng.uniform(*LAG_S)
    for charge in charges:
        low = rng.uniform(0, LATEST_START)
        high = rng.uniform(low + LEAST_SHARE, 1.2)  # many charges run to the end
        taken = np.maximum.accumulate(charge.during["charge_ah"]) / charge.charge_ah
        first, stop = np.searchsorted(taken, [low, high])
        rows = charge.during.take(slice(first, max(stop, first + 1)))
        lag = lag_v * rows["current_a"][0] / battery.nominal_ah * np.exp((rows.time_s[0] - rows.time_s) / lag_s)
        error_v = (offset_v - lag + rng.normal(0, NOISE_SD_V, len(rows))) * (battery.cells_in_series or 1)
        samples = rows.with_columns(
            voltage_v=rows["voltage_v"] + error_v, charge_ah=rows["charge_ah"] - rows["charge_ah"][0]
        )
        yield replace(charge, samples=samples, first=0, last=len(rows) - 1)


def held_out_errors(
    estimator: AnyWindow, battery: Battery, number: int, life: Sequence[tuple[Features, float]]
) -> Iterator[HeldOutError]:
    """Takes an `any-window` estimator through one life of features with their true SOH."""
    state: State = {}
    for features, soh in life:
        if isinstance(answer := estimator.estimate(features, battery, state), Estimate):
            own_sd = math.sqrt(answer.sd_points**2 - answer.bias_sd_points**2)
            yield HeldOutError(number, answer.soh_percent - soh, own_sd, estimator.usual_misfit(state))


def last_as_good(candidates: Sequence[Sequence[HeldOutError]], standard_errors: float) -> int:
    """The place of the last candidate that is within so many standard errors, over the batteries, of the best."""
    costs = [error_model(results)[0] for results in candidates]
    lives = sorted(set.intersection(*map(set, costs)))
    if len(lives) < 2:
        return len(candidates) - 1
    table = np.array([[cost[life] for life in lives] for cost in costs])
    worse = table - table[table.mean(axis=1).argmin()]
    margin = standard_errors * worse.std(axis=1, ddof=1) / math.sqrt(len(lives))
    return int(np.flatnonzero(worse.mean(axis=1) <= margin)[-1])


def error_model(results: Sequence[HeldOutError]) -> tuple[dict[float, float], dict[str, Any]]:
    """The likeliest `scale` and `floor_points` of the stated deviations, after each life's cost in log likelihood.

    `repeating` is the share of the scaled variance that neighbouring charges have in common.
    """
    lives, errors, sds, *_ = np.array(results).T
    scales, floors = (grid.ravel() for grid in np.meshgrid(np.geomspace(0.4, 8, 30), np.geomspace(0.1, 10, 30)))
    spreads = np.hypot(np.outer(scales, sds), floors[:, None])
    costs = np.log(spreads) + (TAILS + 1) / 2 * np.log1p((errors / spreads) ** 2 / TAILS)
    best = int(np.argmin(costs.mean(axis=1)))
    widening = float(np.quantile(np.abs(errors) / spreads[best], 0.9)) / Z_90
    standard: Floats = (errors / spreads[best]).clip(-3 * widening, 3 * widening)
    widening = max(widening, 1.0)
    same = lives[1:] == lives[:-1]
    shared = np.sum((standard[1:] * standard[:-1])[same]) / (np.sum(standard[1:][same] ** 2) + 1e-9)
    floor_share = np.mean((floors[best] / spreads[best]) ** 2)
    # That a few batteries show no bias may be luck, so the floor is at least the standard error of their mean.
    squares = [np.average(errors**2, weights=(lives == life) / sds**2) for life in np.unique(lives)]
    floor = max(float(floors[best] * widening), math.sqrt(np.mean(squares) / len(squares)))
    return {life: float(costs[best, lives == life].mean()) for life in set(lives)}, {
        "rmse_points": round(math.sqrt(np.mean(errors**2)), 4),
        "max_error_points": round(float(np.abs(errors).max()), 4),
        "scale": round(float(scales[best] * widening), 4),
        "floor_points": round(floor, 4),
        "repeating": round(float(np.clip((shared - floor_share) / (1 - floor_share), 0.1, 0.9)), 4),
    }
