"""Ma et al.'s extreme learning machine with the improved Blinex loss, and the learners that they compare it with."""

from typing import Any

import numpy as np

from soh_gateway import Bundle, Floats, InputError, Trainer, Training
from soh_models.papers import learners
from soh_models.training.design import design
from soh_models.training.regression import with_card
from soh_models.training.settings import Setting, read_settings

FEATURE = "constant-voltage"
ELEMENTS = ("cv_duration_s", "cv_charge", "peak_time_s")
SETTINGS = {"keep": Setting(3, 1, 3), "cut_off_c": Setting(None, 0.01, 5.0)}
# Assumed values.
LOWEST_CUT_OFF_C = 0.025  # the paper has 0.01, which the charges of aged cells time out before reaching
EMPTY_MARGIN_V = 0.15  # an older cell starts higher, by its resistance
FOOT_SHARE = 0.8
DISTINGUISHING = 0.5  # the customary coefficient of grey relational analysis


class ConstantVoltageMethod(Trainer):
    """A learner on the constant-voltage phase and the peak of temperature."""

    def __init__(self, name: str, learner: learners.Learner) -> None:
        self.name = name
        self.__doc__ = f"{learner.summary}, on the constant-voltage phase and the peak of temperature."
        self._learner = learner

    def train(self, training: Training) -> Bundle:
        settings = read_settings(training.settings, {**SETTINGS, **self._learner.settings})
        parameters = _parameters(training, settings)
        rows = design(training, FEATURE, parameters)
        values = grey_relational_grades(rows.vectors[rows.credible], rows.soh[rows.credible])
        grades = dict(zip(parameters["elements"], values.round(4).tolist(), strict=True))
        ranked = sorted(grades, key=grades.__getitem__, reverse=True)
        training.progress("grey relational grades: " + ", ".join(f"{name} {grades[name]:.2f}" for name in ranked))
        if settings["keep"] < len(ranked):
            rows = design(training, FEATURE, parameters | {"elements": ranked[: settings["keep"]]})
        return with_card(self._learner.train(self.name, training, rows, settings), grey_relational_grades=grades)


def _parameters(training: Training, settings: dict[str, Any]) -> dict[str, Any]:
    """Where the training charges start, at what voltage they are held, and to what current nearly all go."""
    battery, ends, has_warmth = training.dataset.battery_type, [], False
    for charge in (example.charge for example in training.dataset.examples if example.charge):
        is_settled = (charge.during.time_s >= charge.start_s + 60) & (charge.during["current_a"] > 0)
        rows = charge.during.take(is_settled & np.isfinite(charge.during["voltage_v"]))
        if len(rows):
            volts = rows["voltage_v"] / (battery.cells_in_series or 1)
            rise_v = np.interp(rows.time_s[0] + 180, rows.time_s, volts) - volts[0]
            ends.append((volts[0], rise_v, volts[-1], rows["current_a"][-1] / battery.nominal_ah))
            has_warmth |= len(rows.known("temp_max_c")) > 0
    if not ends:
        raise InputError(f"{training.dataset.name}: no charge has voltages. Check the column voltage_v")
    if not has_warmth:
        training.progress("the dataset has no temperatures, so the time to their peak is left out")
    start_v, foot_v, full_v, end_c = np.array(ends).T
    return {
        "elements": list(ELEMENTS if has_warmth else ELEMENTS[:2]),
        "empty_v": round(float(np.quantile(start_v, 0.97)) + EMPTY_MARGIN_V, 3),
        "foot_v": round(FOOT_SHARE * float(np.quantile(foot_v, 0.03)), 4),
        "full_v": round(float(np.median(full_v)), 3),
        "cut_off_c": settings.get("cut_off_c", round(max(LOWEST_CUT_OFF_C, 1.2 * float(np.quantile(end_c, 0.97))), 3)),
    }


def grey_relational_grades(vectors: Floats, reference: Floats) -> Floats:
    """How closely each column follows the reference, from 1/3 to 1, with all scaled to run from 0 to 1.

    As in the paper, a column that moves the other way gets a low grade, however much it tells.
    """
    table = np.c_[reference, vectors]
    table = (table - table.min(axis=0)) / np.maximum(np.ptp(table, axis=0), 1e-12)
    distances = np.abs(table[:, 1:] - table[:, :1])
    reach = max(DISTINGUISHING * distances.max(), 1e-12)
    grades: Floats = ((distances.min() + reach) / (distances + reach)).mean(axis=0)
    return grades


PLUGINS = (
    ConstantVoltageMethod("ib-elm", learners.IB_ELM),
    ConstantVoltageMethod("elm", learners.ELM),
    ConstantVoltageMethod("mlp", learners.MLP),
    ConstantVoltageMethod("rbfnn", learners.RBFNN),
    ConstantVoltageMethod("svr", learners.SVR),
    ConstantVoltageMethod("rvm", learners.RVM),
)
