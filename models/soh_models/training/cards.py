"""The card of an ONNX bundle: its domain, its error and its credit."""

import math
from typing import Any

import numpy as np

from soh_gateway import Z_90, Floats, Training
from soh_models.export.kernels import squared_distances
from soh_models.training.design import Design

# Assumed values.
LONE_BATTERY_SD = 2.0  # points by which batteries are assumed to differ, when training has only one
C_RATE_MARGIN = 0.1  # as a share
TEMPERATURE_MARGIN_C = 5.0
FINEST_UNIT = 0.02  # of a feature's size: sensors differ by this much, however little it varied in training
MOST_CURVES = 200
CURVE_REACH = 3.0  # times the 90th percentile of the left-out charges' distances
# The least reach, in units: for any number of batteries, and what is added for one. Few show little of their kind.
LEAST_REACH, LONE_BATTERY_REACH = 0.1, 5.0
ELEMENT_REACH = 2.0  # how far one element may lie beyond its range, in reaches


def data_card(training: Training, design: Design) -> dict[str, Any]:
    """The part of a card that credits the training data."""
    credit = {key: getattr(training.dataset, key) for key in ("name", "credit", "licence")}
    return credit | {"batteries": sorted(design.names), "charges": len(design.soh)}


def regressor_card(method: str, training: Training, design: Design, errors: Floats, sensor_sd: float) -> dict[str, Any]:
    """`errors` are each row's when it was left out; another voltage sensor adds `sensor_sd`. There is no `scaling`."""
    soh = design.soh[design.credible]
    return {
        "method": method,
        "runtime": "onnx-regressor",
        "data": data_card(training, design) | {"soh_percent": rounded(np.array([soh.min(), soh.max()]))},
        "seed": training.seed,
        "feature": {"name": design.feature, "parameters": dict(design.parameters)},
        "error": _error(design, errors, sensor_sd),
        "domain": {"chemistry": training.dataset.battery_type.chemistry, **_domain(design)},
    }


def _error(design: Design, errors: Floats, sensor_sd: float) -> dict[str, Any]:
    errors, batteries = errors[design.credible], design.batteries[design.credible]
    rmse = math.sqrt(np.mean(errors**2))
    offsets = np.array([errors[batteries == name].mean() for name in np.unique(batteries)])
    sd = max(rmse, float(np.quantile(np.abs(errors), 0.9)) / Z_90, 0.01)
    # The next battery is not one of these. Few batteries say little about how they differ, and one says nothing.
    sd = sd * math.sqrt(1 + 2 / len(offsets)) if len(offsets) > 1 else math.hypot(sd, LONE_BATTERY_SD)
    # One battery's errors drift together over its life, so more of them repeats than its mean shows.
    repeating = math.sqrt(np.mean(offsets**2)) if len(offsets) > 1 else sd
    return {
        "validation": design.validation,
        "wild_labels": len(design.soh) - len(errors),
        "rmse_points": round(rmse, 4),
        "max_error_points": round(float(np.abs(errors).max()), 4),
        "voltage_sensor_sd_points": round(sensor_sd, 4),
        "sd_points": round(math.hypot(sd, sensor_sd), 4),
        "bias_sd_points": round(math.hypot(np.clip(repeating, 0.7 * sd, 0.95 * sd), sensor_sd), 4),
    }


def _domain(design: Design) -> dict[str, Any]:
    """Distances are the root mean square over the elements, each in its own unit: its spread in training."""
    vectors = design.vectors
    units = np.maximum(vectors.std(axis=0), FINEST_UNIT * np.abs(vectors).mean(axis=0))
    units[units == 0] = 1.0
    points = vectors / units
    left_out = [_distances(points[out], points[~out][_spread_out(points[~out])]).min(axis=1) for out in design.folds()]
    usual = float(np.quantile(np.concatenate(left_out), 0.9))
    reach = max(CURVE_REACH * usual, LEAST_REACH + LONE_BATTERY_REACH / len(design.names) ** 2)
    margin = ELEMENT_REACH * reach * units
    return {
        "c_rate": _range(design.c_rate, share=C_RATE_MARGIN),
        "temperature_c": _range(design.temperature_c, margin=TEMPERATURE_MARGIN_C),
        "vector_low": rounded(vectors.min(axis=0) - margin),
        "vector_high": rounded(vectors.max(axis=0) + margin),
        "units": rounded(units),
        "usual_distance": round(usual, 4),
        "curve_distance": round(reach, 4),
        # Ageing moves the features by about one unit while it moves SOH by its own spread.
        "points_per_distance": round(float(design.soh[design.credible].std()), 4),
        "curves": rounded(vectors[_spread_out(points)]),
    }


def _range(values: Floats, share: float = 0.0, margin: float = 0.0) -> Any:
    known = values[np.isfinite(values)]
    if not len(known):
        return None
    return rounded(np.array([known.min() * (1 - share) - margin, known.max() * (1 + share) + margin]))


def _distances(points: Floats, others: Floats) -> Floats:
    distances: Floats = np.sqrt(squared_distances(points, others) / points.shape[1])
    return distances


def _spread_out(points: Floats) -> list[int]:
    """Rows that stand for all: each is the farthest from those chosen before it."""
    chosen, nearest = [0], np.full(len(points), np.inf)
    while len(chosen) < min(MOST_CURVES, len(points)):
        nearest = np.minimum(nearest, _distances(points, points[chosen[-1:]])[:, 0])
        chosen.append(int(np.argmax(nearest)))
    return chosen


def rounded(values: Floats) -> Any:
    """An array as lists for a card, to five significant digits."""
    return np.vectorize(lambda value: float(f"{value:.5g}"))(values).tolist()
