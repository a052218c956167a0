"""Li et al., "Random forest regression for online capacity estimation of lithium-ion batteries"."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from soh_gateway import Bundle, InputError, Trainer, Training
from soh_models.design import Design, design
from soh_models.regression import Settings, left_out_errors, score, train_regressor
from soh_models.settings import Setting, read_settings

FEATURE = "charge-over-voltage"
SETTINGS = {
    "trees": Setting(200, 20, 2000),  # the paper finds no gain beyond 200
    "leaves": Setting(128, 2, 100_000),  # the paper does not prune, which would not fit a small computer's memory
    "low_v": Setting(None, 1.0, 5.0),
    "width_v": Setting(0.2, 0.03, 2.0),
    "step_v": Setting(0.01, 0.002, 0.03),
}
WINDOW_STEP_V = 0.02
ENOUGH_COVERED = 0.97  # of the charges that the best-covered window takes
SEARCH_TREES, SEARCH_CHARGES = 25, 600


class RandomForest(Trainer):
    """A random forest on the charge taken in over a 200 mV window, at constant current."""

    name = "random-forest"

    def train(self, training: Training) -> Bundle:
        settings = read_settings(training.settings, SETTINGS)
        low_v = settings["low_v"] if "low_v" in settings else _choose_window(training, settings)
        chosen = design(training, FEATURE, _window(low_v, settings))
        training.progress(
            f"window {low_v:.2f} to {chosen.parameters['high_v']:.2f} V: "
            f"{len(chosen.soh)} of {len(training.dataset.examples)} charges cover it"
        )
        return train_regressor(self.name, training, chosen, partial(_forest, training.seed), [settings])


def _window(low_v: float, settings: Mapping[str, float]) -> dict[str, float]:
    return {"low_v": round(low_v, 4), "high_v": round(low_v + settings["width_v"], 4), "step_v": settings["step_v"]}


def _forest(seed: int, rows: Design, settings: Settings) -> Any:
    from sklearn.ensemble import RandomForestRegressor

    trees, leaves = int(settings["trees"]), int(settings["leaves"])
    return RandomForestRegressor(trees, max_features=1 / 3, max_leaf_nodes=leaves, random_state=seed).fit(
        rows.vectors, rows.soh
    )


def _choose_window(training: Training, settings: Mapping[str, float]) -> float:
    """The start of the window that does best on batteries left out, among those that most charges cover.

    The paper puts the window on the main peak of the incremental capacity curve, so the candidates
    begin from one and a half widths below that peak to half a width above it.
    """
    examples = training.dataset.examples
    some = replace(
        training, dataset=replace(training.dataset, examples=examples[:: math.ceil(len(examples) / SEARCH_CHARGES)])
    )
    peak_v, width_v = _main_peak_v(some), settings["width_v"]
    candidates = []
    for low_v in np.arange(peak_v - 1.5 * width_v, peak_v + 0.5 * width_v, WINDOW_STEP_V).tolist():
        with contextlib.suppress(InputError):
            candidates.append(design(some, FEATURE, _window(low_v, settings)))
    if not candidates:
        return peak_v - width_v / 2  # the full design then says what is wrong
    most = max(len(candidate.soh) for candidate in candidates)
    covered = [candidate for candidate in candidates if len(candidate.soh) >= ENOUGH_COVERED * most]
    training.progress(f"the main peak is near {peak_v:.2f} V; trying {len(covered)} windows")
    quick = {**settings, "trees": SEARCH_TREES}
    best = min(
        covered,
        key=lambda candidate: score(candidate, left_out_errors(candidate, partial(_forest, training.seed), quick)),
    )
    return float(best.parameters["low_v"])


def _main_peak_v(training: Training) -> float:
    """Where the training charges take in the most charge for each volt, at constant current."""
    edges = np.arange(1.0, 5.0, WINDOW_STEP_V)
    taken_ah = np.zeros(len(edges) - 1)
    for rows in (example.charge.during for example in training.dataset.examples if example.charge):
        volts = rows["voltage_v"][1:] / (training.dataset.battery_type.cells_in_series or 1)
        steady = np.isfinite(volts) & (rows["current_a"][1:] > 0.95 * np.percentile(rows["current_a"], 90))
        taken_ah += np.histogram(volts[steady], edges, weights=np.diff(rows["charge_ah"])[steady])[0]
    return float(edges[np.argmax(taken_ah)])


PLUGINS = (RandomForest(),)
