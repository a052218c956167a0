"""The card of an `onnx-regressor` bundle: its domain, its error and its credit."""

import math
from typing import Any

import numpy as np

from soh_gateway import Floats, Training
from soh_models.design import Design

Z_90 = 1.6449
C_RATE_MARGIN = 0.1  # as a share
TEMPERATURE_MARGIN_C = 5.0
VECTOR_MARGIN = 0.05  # as a share of each feature's range
NOISE_MARGIN = 0.002  # of nominal capacity, for features that hardly vary
MOST_CURVES = 200
CURVE_REACH = 3.0  # times the 90th percentile of the left-out charges' distances


def regressor_card(method: str, training: Training, design: Design, errors: Floats) -> dict[str, Any]:
    """`errors` are each row's when it was left out. The graph takes the vector unscaled."""
    dataset = training.dataset
    return {
        "method": method,
        "runtime": "onnx-regressor",
        "data": {
            "name": dataset.name,
            "credit": dataset.credit,
            "licence": dataset.licence,
            "batteries": sorted(set(design.batteries.tolist())),
            "charges": len(design.soh),
            "soh_percent": _rounded(np.array([design.soh.min(), design.soh.max()])),
        },
        "seed": training.seed,
        "feature": {"name": design.feature, "parameters": dict(design.parameters)},
        "scaling": {"offset": 0.0, "scale": 1.0},
        "error": _error(design, errors),
        "domain": {"chemistry": dataset.battery_type.chemistry, **_domain(design)},
    }


def _error(design: Design, errors: Floats) -> dict[str, Any]:
    rmse = math.sqrt(np.mean(errors**2))
    offsets = np.array([errors[design.batteries == name].mean() for name in np.unique(design.batteries)])
    # The next battery is not one of these, and few batteries say little about how they differ.
    sd = max(rmse, float(np.quantile(np.abs(errors), 0.9)) / Z_90, 0.01) * math.sqrt(1 + 2 / len(offsets))
    # One battery's errors drift together over its life, so more of them repeats than its mean shows.
    bias_sd = float(np.clip(math.sqrt(np.mean(offsets**2)), 0.7 * sd, 0.95 * sd))
    return {
        "validation": design.validation,
        "rmse_points": round(rmse, 4),
        "max_error_points": round(float(np.abs(errors).max()), 4),
        "sd_points": round(sd, 4),
        "bias_sd_points": round(bias_sd, 4),
    }


def _domain(design: Design) -> dict[str, Any]:
    vectors, warmth = design.vectors, design.temperature_c[np.isfinite(design.temperature_c)]
    margin = VECTOR_MARGIN * np.ptp(vectors, axis=0) + NOISE_MARGIN
    curves = _spread_out(vectors)
    distances = [
        _distances(
            vectors[[row for row in curves if not out[row]]] if not out[curves].all() else vectors[~out], vector
        ).min()
        for out in design.folds()
        for vector in vectors[out]
    ]
    return {
        "c_rate": _rounded(
            np.array([design.c_rate.min() * (1 - C_RATE_MARGIN), design.c_rate.max() * (1 + C_RATE_MARGIN)])
        ),
        "temperature_c": _rounded(np.array([warmth.min() - TEMPERATURE_MARGIN_C, warmth.max() + TEMPERATURE_MARGIN_C]))
        if len(warmth)
        else None,
        "vector_low": _rounded(vectors.min(axis=0) - margin),
        "vector_high": _rounded(vectors.max(axis=0) + margin),
        "curve_distance": round(CURVE_REACH * float(np.quantile(distances, 0.9)) + NOISE_MARGIN, 5),
        "curves": _rounded(vectors[curves]),
    }


def _distances(vectors: Floats, vector: Floats) -> Floats:
    distances: Floats = np.sqrt(np.mean((vectors - vector) ** 2, axis=1))
    return distances


def _spread_out(vectors: Floats) -> list[int]:
    """Rows that stand for all: each is the farthest from those chosen before it."""
    chosen, nearest = [0], _distances(vectors, vectors[0])
    while len(chosen) < min(MOST_CURVES, len(vectors)):
        chosen.append(int(np.argmax(nearest)))
        nearest = np.minimum(nearest, _distances(vectors, vectors[chosen[-1]]))
    return chosen


def _rounded(values: Floats) -> Any:
    return np.round(values, 4).tolist()
