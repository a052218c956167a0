"""SOH straight from the incremental capacity curve: the features that She et al. compare, and Li et al.'s line.

`ic-anchored` is this project's own method, for a battery that has capacity tests.
"""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from soh_gateway import Bundle, Floats, InputError, Trainer, Training
from soh_models.export.checked import GraphModel, Rescaled
from soh_models.export.networks import Network
from soh_models.papers import windows
from soh_models.papers.learners import GP_CHARGES, fit_gaussian_process, fit_perceptron
from soh_models.training.design import Design, design
from soh_models.training.regression import Settings, grid, left_out_errors, score, train_regressor, with_card
from soh_models.training.settings import Choice, Setting, read_settings

PEAK, AREA, FIRST_POINT = 0, 1, 2  # places in the vector of the feature
CURVE_SETTINGS: Mapping[str, Setting | Choice] = {
    **windows.WINDOW_SETTINGS,
    "smoothing_v": Setting(0.01, 0.001, 0.05),
    "corrected": Choice(None, ("yes", "no")),
}
AREA_V = 0.02  # the best of the paper's five widths


@dataclass(frozen=True)
class Polynomial(GraphModel):
    """A polynomial of one element of the vector. Beyond `low` and `high` it goes straight on, and so cannot turn."""

    selector: Floats  # 1 at that element, and 0 at the others
    coefficients: Floats  # the highest power first
    low: float
    high: float

    @classmethod
    def fit(cls, vectors: Floats, labels: Floats, element: int, degree: int) -> "Polynomial":
        """By least squares."""
        x = vectors[:, element]
        coefficients = np.linalg.lstsq(np.vander(x, degree + 1), labels)[0].astype(float)
        return cls(np.eye(vectors.shape[1])[element], coefficients, float(x.min()), float(x.max()))

    def slope(self, x: Floats) -> Floats:
        """The derivative at each value."""
        return _horner(np.polyder(self.coefficients), self._inside(x))

    def at(self, x: Floats) -> Floats:
        """The function at each value."""
        inside = self._inside(x)
        return _horner(self.coefficients, inside) + self.slope(x) * (x - inside)

    def predict(self, vectors: Floats) -> Floats:
        return self.at(vectors @ self.selector)

    def _inside(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.low), self.high)


def _horner(coefficients: Iterable[Any], x: Floats) -> Floats:
    """`np.polyval`, in steps that a graph can take."""
    return reduce(lambda value, coefficient: value * x + coefficient, coefficients, 0 * x)


def curve_design(training: Training, settings: Settings) -> Design:
    """The curves in a window that most charges cover, as nearly centred on the main peak as that allows.

    Unless `corrected` is set, they are corrected for resistance if the charges show it, and if that does not
    make a cubic in the peak's height worse on batteries left out.
    """
    if settings.get("area_v", AREA_V) > settings["width_v"]:
        raise InputError("--set: area_v must not be greater than width_v")
    if "corrected" in settings:
        return windows.announced(training, _curves(training, settings, settings["corrected"] == "yes"))
    found = [_curves(training, settings, corrected=False)]
    with contextlib.suppress(InputError):
        corrected = _curves(training, settings, corrected=True)
        if len(corrected.soh) >= windows.ENOUGH_COVERED * len(found[0].soh):
            found.insert(0, corrected)
    best = min(found, key=lambda rows: score(rows, left_out_errors(rows, partial(_polynomial, PEAK), {"degree": 3})))
    return windows.announced(training, best)


def _curves(training: Training, settings: Settings, corrected: bool) -> Design:
    shape = {"smoothing_v": settings["smoothing_v"], "area_v": settings.get("area_v", AREA_V), "corrected": corrected}

    def rows_from(source: Training, low_v: float) -> Design:
        return design(source, "incremental-capacity", {**windows.window(low_v, settings), **shape})

    if "low_v" in settings:
        return rows_from(training, settings["low_v"])
    some, half_v = windows.sampled(training), settings["width_v"] / 2
    # The correction moves the peak down by an amount that only the feature knows, so lower windows are tried too.
    offsets = np.arange(-half_v - 2 * half_v * corrected, half_v + 1e-9, windows.WINDOW_STEP_V)
    covered = windows.well_covered(partial(rows_from, some), (windows.main_peak_v(some) - half_v + offsets).tolist())
    return rows_from(training, min(covered, key=_off_centre).parameters["low_v"])


def _off_centre(rows: Design) -> float:
    """How far from the window's middle the charges' peaks lie."""
    points = rows.vectors[:, FIRST_POINT:]
    return float(np.mean((points.argmax(axis=1) - (points.shape[1] - 1) / 2) ** 2))


def _polynomial(element: int, rows: Design, settings: Settings) -> Polynomial:
    return Polynomial.fit(rows.vectors, rows.soh, element, settings["degree"])


@dataclass
class OneFeature(Trainer):
    """A polynomial in one feature of the curve."""

    name: str
    element: int
    own_settings: Mapping[str, Setting]

    def train(self, training: Training) -> Bundle:
        settings = {"degree": 1} | read_settings(training.settings, {**self.own_settings, **CURVE_SETTINGS})
        rows = curve_design(training, settings)
        return train_regressor(self.name, training, rows, partial(_polynomial, self.element), [settings])


class Multipoint(Trainer):
    """A small network on the five of eleven points of the curve that correlate best with SOH."""

    name = "ic-multipoint"

    def train(self, training: Training) -> Bundle:
        own = {"points": Setting(5, 1, 11), "nodes": Setting(10, 1, 200), "penalty": Setting(None, 0.0, 100.0)}
        settings = read_settings(training.settings, {**own, **CURVE_SETTINGS})
        candidates = grid(settings, penalty=(0.01, 0.1, 1.0))
        rows = curve_design(training, settings)
        return train_regressor(self.name, training, rows, partial(_network, training.seed), candidates)


def _network(seed: int, rows: Design, settings: Settings) -> Rescaled:
    mean, spread = float(rows.soh.mean()), float(rows.soh.std()) or 1.0
    labels = (rows.soh - mean) / spread
    correlations = np.abs(labels @ rows.vectors[:, FIRST_POINT:])  # Pearson's, but for a factor
    chosen = np.eye(rows.vectors.shape[1])[:, FIRST_POINT + np.argsort(-correlations)[: settings["points"]]]
    hidden, output = fit_perceptron(rows.vectors @ chosen, labels, settings["nodes"], settings["penalty"], seed)
    return Rescaled(Network([replace(hidden, weights=chosen @ hidden.weights), output]), spread, mean)


class Anchored(Trainer):
    """A Gaussian process on the incremental capacity curve, whose error the gateway learns from capacity tests."""

    name = "ic-anchored"

    def train(self, training: Training) -> Bundle:
        own = {"charges": GP_CHARGES, "memory_points": Setting(8.0, 0.1, 1000.0)}
        settings = read_settings(training.settings, {**own, **CURVE_SETTINGS})
        rows = curve_design(training, settings)
        bundle = train_regressor(self.name, training, rows, fit_gaussian_process, [settings])
        return with_card(bundle, runtime="onnx-anchored")


_DEGREE = {"degree": Setting(6, 1, 8)}
PLUGINS = (
    OneFeature("ic-peak-line", PEAK, {}),
    OneFeature("ic-peak", PEAK, _DEGREE),
    OneFeature("ic-area", AREA, {**_DEGREE, "area_v": Setting(AREA_V, 0.004, 2.0)}),
    Multipoint(),
    Anchored(),
)
