"""Gaussian processes with a Matérn 5/2 kernel.

Li et al. compare one with their forest. The other is this project's own method for a battery that has capacity tests.
"""

import math

import numpy as np

from soh_gateway import Bundle, Floats, Trainer, Training
from soh_models.export.kernels import Kernel, KernelMachine
from soh_models.papers.incremental_capacity import CURVE_SETTINGS, curve_design
from soh_models.papers.windows import GRID_SETTINGS, charge_over_voltage
from soh_models.training.design import Design
from soh_models.training.regression import Settings, train_regressor, with_card
from soh_models.training.settings import Setting, read_settings

CHARGES = Setting(600, 10, 5000)  # the cost grows with their cube
SEARCH_CHARGES = 150
WIDTHS = np.geomspace(0.5, 128, 9)  # in standard deviations of the vectors
NOISES = np.geomspace(1e-9, 1, 28)  # variances, as shares of the kernel's

ANCHORED_SETTINGS = {"charges": CHARGES, "memory_points": Setting(8.0, 0.1, 1000.0), **CURVE_SETTINGS}


class GaussianProcess(Trainer):
    """A Gaussian process on the charge taken in over a 200 mV window, at constant current."""

    name = "gaussian-process"

    def train(self, training: Training) -> Bundle:
        settings = read_settings(training.settings, {"charges": CHARGES, **GRID_SETTINGS})
        rows = charge_over_voltage(training, {**settings, "charges": SEARCH_CHARGES}, fit_gaussian_process)
        return train_regressor(self.name, training, rows, fit_gaussian_process, [settings])


def fit_gaussian_process(rows: Design, settings: Settings) -> KernelMachine:
    """The posterior mean, with the width and the noise that make the labels likeliest."""
    rows = rows.thinned(settings["charges"])
    mean = float(rows.soh.mean())
    kernels = [Kernel("matern52", width * math.sqrt(rows.vectors.shape[1])) for width in WIDTHS]
    fits = [_likeliest(kernel(rows.vectors, rows.vectors), rows.soh - mean) for kernel in kernels]
    best = int(np.argmin([cost for cost, _ in fits]))
    return KernelMachine([kernels[best]], rows.vectors, fits[best][1], mean)


def _likeliest(covariance: Floats, labels: Floats) -> tuple[float, Floats]:
    """The least negative log likelihood over `NOISES`, and its weights. The kernel's variance has a closed form."""
    values, axes = np.linalg.eigh(covariance)
    along, spectra = axes.T @ labels, values.clip(0) + NOISES[:, None]
    costs = len(labels) * np.log((along**2 / spectra).mean(axis=1) + 1e-12) + np.log(spectra).sum(axis=1)
    return float(costs.min()), axes @ (along / spectra[np.argmin(costs)])


class Anchored(Trainer):
    """A Gaussian process on the incremental capacity curve, whose error the gateway learns from capacity tests."""

    name = "ic-anchored"

    def train(self, training: Training) -> Bundle:
        settings = read_settings(training.settings, ANCHORED_SETTINGS)
        rows = curve_design(training, settings)
        bundle = train_regressor(self.name, training, rows, fit_gaussian_process, [settings])
        return with_card(bundle, runtime="onnx-anchored")


PLUGINS = (GaussianProcess(), Anchored())
