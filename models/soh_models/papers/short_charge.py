"""Shu et al.'s method: SOH from fifteen minutes of a charge, wherever they lie.

Its learner is a fixed-size least-squares support vector machine with a mixed kernel.
"""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from soh_gateway import Bundle, Floats, InputError, Trainer, Training
from soh_models.data.datasets import subset
from soh_models.export.kernels import Kernel, KernelMachine, gram
from soh_models.export.networks import ridge
from soh_models.papers.learners import random_layer
from soh_models.training.design import Design, design
from soh_models.training.regression import Settings, left_out_errors, train_regressor
from soh_models.training.settings import Choice, Setting, read_settings

SWAPS_FOR_EACH = 25  # support vector, in the selection by entropy
# The logarithms of the width and of the penalty, the polynomial's degree and offset, and its share.
_BOUNDS = ((-0.5, 1.0), (-9.0, -1.0), (0.5, 3.49), (0.0, 3.0), (0.0, 1.0))
_ENTROPY_KERNEL = Kernel("gaussian")

FEATURE = "completed-curve"
SETTINGS: dict[str, Setting | Choice] = {
    "minutes": Setting(15, 3, 600),
    "nodes": Setting(23, 3, 200),
    "support_vectors": Setting(30, 3, 500),
    "trials": Setting(150, 10, 10_000),
    "prior": Choice("training", ("training", "none")),
}
PAPER_EDGES_V = np.array([3.4, 3.8, 4.0, 4.15])
# Assumed values.
STEP_V = 0.01
STEEPEST = 100.0  # a node rises within about 4 / STEEPEST volts
VOLTAGE_NOISE_V = 0.0005
STAGES = 8
WINDOWS = 3  # of each training charge


def renyi_entropy(points: Floats) -> float:
    """The paper's equation 15: high for points that are spread out."""
    return -math.log10(_ENTROPY_KERNEL(points, points).mean())


def select_by_entropy(vectors: Floats, size: int, seed: int) -> Floats:
    """Starts from random vectors, and keeps each random swap that raises their entropy."""
    random = np.random.default_rng(seed)
    chosen = random.permutation(vectors)[:size]
    entropy = renyi_entropy(chosen)
    for _ in range(SWAPS_FOR_EACH * len(chosen)):
        trial = chosen.copy()
        trial[random.integers(len(trial))] = vectors[random.integers(len(vectors))]
        if (higher := renyi_entropy(trial)) > entropy:
            chosen, entropy = trial, higher
    return chosen


class FixedSizeLsSvm:
    """A `Fit`. The selection depends on no other setting, so it is made once for each set of rows."""

    def __init__(self, size: int, seed: int) -> None:
        self._size = size
        self._seed = seed
        self._selected: dict[bytes, Floats] = {}

    def __call__(self, rows: Design, settings: Settings) -> KernelMachine:
        if (key := rows.vectors.tobytes()) not in self._selected:
            self._selected[key] = select_by_entropy(rows.vectors, self._size, self._seed)
        centres, share = self._selected[key], settings["polynomial_share"]
        kernels = [
            Kernel("polynomial", weight=share, degree=settings["degree"], offset=settings["offset"]),
            Kernel("gaussian", settings["width"], weight=1 - share),
        ]
        # The support vectors span an approximate feature space (Nyström's), in which every row is fitted.
        values, directions = np.linalg.eigh(gram(kernels, centres, centres))
        kept = values > 1e-9 * values.max()
        mapping = directions[:, kept] / np.sqrt(values[kept])
        weights, bias = ridge(gram(kernels, rows.vectors, centres) @ mapping, rows.soh, settings["penalty"])
        return KernelMachine(kernels, centres, mapping @ weights, bias)

    def anneal(self, rows: Design, trials: int) -> Settings:
        """The settings with the least mean absolute error on rows left out, by simulated annealing."""
        from scipy.optimize import dual_annealing

        def cost(point: Sequence[float]) -> float:
            return float(np.abs(left_out_errors(rows, self, _settings(point))[rows.credible]).mean())

        return _settings(dual_annealing(cost, _BOUNDS, maxfun=trials, no_local_search=True, seed=self._seed).x)


def _settings(point: Sequence[float]) -> Settings:
    width, penalty, degree, offset, share = map(float, point)
    polynomial = {"degree": round(degree), "offset": offset, "polynomial_share": share}
    return {"width": 10**width, "penalty": 10**penalty, **polynomial}


class ShortCharge(Trainer):
    """A fixed-size LS-SVM on a curve that is completed from 15 minutes at constant current."""

    name = "short-charge"

    def train(self, training: Training) -> Bundle:
        settings = read_settings(training.settings, SETTINGS)
        edges_v = _edges_v(training)
        curves = design(training, "charge-over-voltage", {"low_v": edges_v[0], "high_v": edges_v[-1], "step_v": STEP_V})
        training.progress(f"{len(curves.soh)} charges cover the spans between {edges_v} V")
        shared = {"edges_v": edges_v, "step_v": STEP_V, "minutes": settings["minutes"], "seed": training.seed}
        rows = _windows(training, curves, shared, settings)
        rows = replace(rows, parameters=shared | _machine(curves, settings, training.seed))
        fit = FixedSizeLsSvm(settings["support_vectors"], training.seed)
        training.progress(f"annealing on {len(rows.soh)} windows")
        return train_regressor(self.name, training, rows, fit, [{**settings, **fit.anneal(rows, settings["trials"])}])


def _edges_v(training: Training) -> list[float]:
    """The paper's voltages, moved and squeezed into what nearly all training charges cover at constant current."""
    ends = []
    for charge in (example.charge for example in training.dataset.examples if example.charge):
        rows = charge.during
        is_steady = rows["current_a"] > 0.95 * np.percentile(rows["current_a"], 95)
        if len(volts := rows.take(is_steady & (rows.time_s >= charge.start_s + 60)).known("voltage_v")):
            ends.append((volts[0], volts.max()))
    if not ends:
        raise InputError(f"{training.dataset.name}: no charge has voltages. Check the column voltage_v")
    first_v, last_v = np.array(ends).T / (training.dataset.battery_type.cells_in_series or 1)
    high_v = min(PAPER_EDGES_V[-1], np.quantile(last_v, 0.03) - 2 * STEP_V)
    low_v = max(high_v - np.ptp(PAPER_EDGES_V), np.quantile(first_v, 0.97) + STEP_V)
    if high_v - low_v < 10 * STEP_V:
        raise InputError(
            f"{training.dataset.name}: the charges share under 0.1 V at constant current. Train on whole ones"
        )
    edges_v: list[float] = np.interp(PAPER_EDGES_V, PAPER_EDGES_V[[0, -1]], [low_v, high_v]).round(2).tolist()
    return edges_v


def _machine(curves: Design, settings: Settings, seed: int) -> dict[str, Any]:
    """The hidden layer, and the priors of the output weights, from these whole curves."""
    steps = np.diff(curves.vectors, prepend=0)
    mean = steps.mean(axis=0)
    grid_v = curves.parameters["low_v"] + STEP_V * np.arange(len(mean) + 1)
    # Half of the nodes lie where the charge goes in, since the curve has its detail there.
    places_v = np.r_[grid_v, np.interp(np.linspace(0, mean.sum(), len(grid_v)), np.r_[0, np.cumsum(mean)], grid_v)]
    layer = random_layer(places_v[:, None], settings["nodes"], STEEPEST, "sigmoid", seed)
    hidden = np.diff(layer(grid_v[:, None]), axis=0)
    weights = np.linalg.solve(hidden.T @ hidden + 1e-7 * np.eye(hidden.shape[1]), hidden.T @ steps.T).T
    misfit = np.sqrt(np.mean((weights @ hidden.T - steps) ** 2, axis=0))
    blank = {"mean": [0.0] * hidden.shape[1], "factor": np.eye(hidden.shape[1]).tolist()}
    return {
        "c_rate": float(np.median(curves.c_rate)),
        "hidden": hidden.tolist(),
        "priors": [blank] if settings["prior"] == "none" else _priors(weights[np.argsort(steps.sum(axis=1))]),
        "noise": (np.hypot(misfit, mean * VOLTAGE_NOISE_V / STEP_V) + 1e-7).tolist(),
    }


def _priors(weights: NDArray[Any]) -> list[dict[str, Any]]:
    """A Gaussian for each stage of life, with its neighbours: a curve's shape does not change linearly with age."""
    stages, priors = np.array_split(weights, min(STAGES, len(weights))), []
    for stage in range(len(stages)):
        near = np.vstack(stages[max(0, stage - 1) : stage + 2])
        _, sizes, directions = np.linalg.svd(near - near.mean(axis=0), full_matrices=False)
        factor = directions.T * sizes / np.sqrt(len(near))
        priors.append({"mean": near.mean(axis=0).tolist(), "factor": factor.tolist()})
    return priors


def _windows(training: Training, curves: Design, shared: dict[str, Any], settings: Settings) -> Design:
    """Several windows of each charge. Where there are other batteries, the prior is theirs, as it will be in use."""
    parts = []
    for out in curves.folds() if len(curves.names) > 1 else [np.ones(len(curves.soh), dtype=bool)]:
        machine = _machine(curves if out.all() else curves.take(~out), settings, training.seed)
        own = replace(training, dataset=subset(training.dataset, curves.take(out).names))
        parts += [design(own, FEATURE, shared | machine | {"seed": training.seed + 1 + n}, 1) for n in range(WINDOWS)]
    columns = [field.name for field in fields(Design) if field.name not in ("feature", "parameters")]
    joined: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in columns}
    in_time_order = np.argsort(np.concatenate([np.linspace(0, 1, len(part.soh)) for part in parts]), kind="stable")
    return replace(parts[0], **joined).take(in_time_order)


PLUGINS = (ShortCharge(),)
