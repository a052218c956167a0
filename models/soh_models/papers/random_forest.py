"""Li et al., "Random forest regression for online capacity estimation of lithium-ion batteries", and their baseline."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from soh_gateway import Bundle, Trainer, Training
from soh_models.papers.learners import GP_CHARGES, fit_gaussian_process
from soh_models.papers.windows import GRID_SETTINGS, charge_over_voltage
from soh_models.training.design import Design
from soh_models.training.regression import (
    Settings,
    fit_standardised,
    left_out_errors,
    rounded,
    score,
    train_regressor,
    with_card,
)
from soh_models.training.settings import Setting, read_settings

SETTINGS = {
    "trees": Setting(200, 20, 2000),  # the paper finds no gain beyond 200
    "leaves": Setting(128, 2, 100_000),  # the paper does not prune, which would not fit a small computer's memory
    **GRID_SETTINGS,
}
SEARCH_TREES, SEARCH_CHARGES = 25, 150  # while the window is chosen


class RandomForest(Trainer):
    """A random forest on the charge taken in over a 200 mV window, at constant current."""

    name = "random-forest"

    def train(self, training: Training) -> Bundle:
        settings, fit = read_settings(training.settings, SETTINGS), partial(_forest, training.seed)
        rows = charge_over_voltage(training, {**settings, "trees": SEARCH_TREES}, fit)
        fitted = fit_standardised(rows, partial(fit, out_of_bag=True), settings)
        bundle = fitted.bundle(self.name, training, rows, settings, left_out_errors(rows, fit, settings))
        forest: Any = fitted.model
        # Equation 3. A tree has seen other charges of the same battery, so the interval is not based on this.
        scored = forest.oob_prediction_ != 0  # which stands for a charge that every tree has seen
        out_of_bag = score(rows.take(scored), (forest.oob_prediction_ - rows.soh)[scored])
        volts = rows.parameters["low_v"] + settings["step_v"] * np.arange(1, rows.vectors.shape[1] + 1)
        training.progress(
            f"out-of-bag RMSE {out_of_bag:.2f} points; "
            f"the charge up to {volts[np.argmax(forest.feature_importances_)]:.3f} V matters most"
        )
        return with_card(
            bundle,
            error={**bundle.card["error"], "out_of_bag_rmse_points": round(out_of_bag, 4)},
            importances={"voltage_v": rounded(volts), "share": rounded(forest.feature_importances_)},
        )


def _forest(seed: int, rows: Design, settings: Settings, out_of_bag: bool = False) -> Any:
    from sklearn.ensemble import RandomForestRegressor

    forest = RandomForestRegressor(
        settings["trees"],
        max_features=1 / 3,
        max_leaf_nodes=settings["leaves"],
        oob_score=out_of_bag,
        random_state=seed,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some inputs do not have OOB scores")
        return forest.fit(rows.vectors, rows.soh)


class GaussianProcess(Trainer):
    """A Gaussian process on the charge taken in over a 200 mV window, at constant current."""

    name = "gaussian-process"

    def train(self, training: Training) -> Bundle:
        settings = read_settings(training.settings, {"charges": GP_CHARGES, **GRID_SETTINGS})
        rows = charge_over_voltage(training, {**settings, "charges": SEARCH_CHARGES}, fit_gaussian_process)
        return train_regressor(self.name, training, rows, fit_gaussian_process, [settings])


PLUGINS = (RandomForest(), GaussianProcess())
