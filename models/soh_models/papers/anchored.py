"""This project's own method for a battery that is calibrated now and then."""

from soh_gateway import Bundle, Trainer, Training
from soh_models.papers.gaussian_process import CHARGES, fit_gaussian_process
from soh_models.papers.incremental_capacity import CURVE_SETTINGS, curve_design
from soh_models.training.regression import train_regressor, with_card
from soh_models.training.settings import Setting, read_settings

SETTINGS = {"charges": CHARGES, "memory_points": Setting(8.0, 0.1, 1000.0), **CURVE_SETTINGS}


class Anchored(Trainer):
    """A Gaussian process on the incremental capacity curve, whose error the gateway learns from calibrations."""

    name = "ic-anchored"

    def train(self, training: Training) -> Bundle:
        settings = read_settings(training.settings, SETTINGS)
        rows = curve_design(training, settings)
        bundle = train_regressor(self.name, training, rows, fit_gaussian_process, [settings])
        return with_card(bundle, runtime="onnx-anchored")


PLUGINS = (Anchored(),)
