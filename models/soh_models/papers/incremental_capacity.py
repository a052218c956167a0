"""SOH straight from the incremental capacity curve: the features that She et al. compare, and Li et al.'s line."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from soh_gateway import Bundle, InputError, Trainer, Training
from soh_models.export.graphs import Rescaled
from soh_models.export.networks import Network
from soh_models.papers.learners import fit_perceptron
from soh_models.papers.polynomials import Polynomial
from soh_models.papers.windows import (
    ENOUGH_COVERED,
    WINDOW_SETTINGS,
    WINDOW_STEP_V,
    announced,
    main_peak_v,
    sampled,
    well_covered,
    window,
)
from soh_models.training.design import Design, design
from soh_models.training.regression import Settings, grid, left_out_errors, score, train_regressor
from soh_models.training.settings import Choice, Setting, read_settings

PEAK, AREA, FIRST_POINT = 0, 1, 2  # places in the vector of the feature
CURVE_SETTINGS: Mapping[str, Setting | Choice] = {
    **WINDOW_SETTINGS,
    "smoothing_v": Setting(0.01, 0.001, 0.05),
    "corrected": Choice(None, ("yes", "no")),
}
AREA_V = 0.02  # the best of the paper's five widths


def curve_design(training: Training, settings: Settings) -> Design:
    """The curves in a window that most charges cover, as nearly centred on the main peak as that allows.

    Unless `corrected` is set, they are corrected for resistance if the charges show it, and if that does not
    make a cubic in the peak's height worse on batteries left out.
    """
    if settings.get("area_v", AREA_V) > settings["width_v"]:
        raise InputError("--set: area_v must not be greater than width_v")
    if "corrected" in settings:
        return announced(training, _curves(training, settings, settings["corrected"] == "yes"))
    found = [_curves(training, settings, corrected=False)]
    with contextlib.suppress(InputError):
        if len((corrected := _curves(training, settings, corrected=True)).soh) >= ENOUGH_COVERED * len(found[0].soh):
            found.insert(0, corrected)
    best = min(found, key=lambda rows: score(rows, left_out_errors(rows, partial(_polynomial, PEAK), {"degree": 3})))
    return announced(training, best)


def _curves(training: Training, settings: Settings, corrected: bool) -> Design:
    shape = {"smoothing_v": settings["smoothing_v"], "area_v": settings.get("area_v", AREA_V), "corrected": corrected}

    def rows_from(source: Training, low_v: float) -> Design:
        return design(source, "incremental-capacity", {**window(low_v, settings), **shape})

    if "low_v" in settings:
        return rows_from(training, settings["low_v"])
    some, half_v = sampled(training), settings["width_v"] / 2
    # The correction moves the peak down by an amount that only the feature knows, so lower windows are tried too.
    offsets = np.arange(-half_v - 2 * half_v * corrected, half_v + 1e-9, WINDOW_STEP_V)
    covered = well_covered(partial(rows_from, some), (main_peak_v(some) - half_v + offsets).tolist())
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


_DEGREE = {"degree": Setting(6, 1, 8)}
PLUGINS = (
    OneFeature("ic-peak-line", PEAK, {}),
    OneFeature("ic-peak", PEAK, _DEGREE),
    OneFeature("ic-area", AREA, {**_DEGREE, "area_v": Setting(AREA_V, 0.004, 2.0)}),
    Multipoint(),
)
