"""The voltage window of a method, chosen from the incremental capacity curves of the training charges."""

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from soh_gateway import InputError, Training
from soh_models.training.design import Design, design
from soh_models.training.regression import Fit, Settings, left_out_errors, score
from soh_models.training.settings import Setting

WINDOW_SETTINGS = {"low_v": Setting(None, 1.0, 5.0), "width_v": Setting(0.2, 0.03, 2.0)}
GRID_SETTINGS = {**WINDOW_SETTINGS, "step_v": Setting(0.01, 0.002, 0.03)}
# Assumed values.
WINDOW_STEP_V = 0.02
ENOUGH_COVERED = 0.98  # of the charges that the best-covered window takes
FEW_BATTERIES, SPARE_STEPS = 3, 2
SEARCH_CHARGES = 600


def charge_over_voltage(training: Training, settings: Settings, fit: Fit) -> Design:
    """Li et al.'s features in the window of `GRID_SETTINGS` or, without `low_v`, the one in which `fit` does best.

    The paper puts the window on the main peak, so the candidates begin from one and a half widths
    below that peak to half a width above it.
    """

    def rows_from(source: Training, low_v: float) -> Design:
        return design(source, "charge-over-voltage", {**window(low_v, settings), "step_v": settings["step_v"]})

    low_v, width_v = settings.get("low_v"), settings["width_v"]
    if low_v is None:
        some = sampled(training)
        peak_v = main_peak_v(some)
        starts = np.arange(peak_v - 1.5 * width_v, peak_v + 0.5 * width_v, WINDOW_STEP_V).tolist()
        candidates = well_covered(lambda start: rows_from(some, start), starts)
        training.progress(f"the main peak is near {peak_v:.2f} V; trying {len(candidates)} windows")
        low_v = min(candidates, key=lambda rows: score(rows, left_out_errors(rows, fit, settings))).parameters["low_v"]
    return announced(training, rows_from(training, low_v))


def window(low_v: float, settings: Settings) -> dict[str, float]:
    """A window as the parameters of a feature."""
    return {"low_v": round(low_v, 4), "high_v": round(low_v + settings["width_v"], 4)}


def announced(training: Training, rows: Design) -> Design:
    """Tells the user which window was taken."""
    training.progress(
        f"window {rows.parameters['low_v']:.2f} to {rows.parameters['high_v']:.2f} V: "
        f"{len(rows.soh)} of {len(training.dataset.examples)} charges cover it"
    )
    return rows


def sampled(training: Training) -> Training:
    """Few enough charges for a search."""
    examples = training.dataset.examples
    some = examples[:: math.ceil(len(examples) / SEARCH_CHARGES)]
    return replace(training, dataset=replace(training.dataset, examples=some))


def well_covered(rows_from: Callable[[float], Design], starts: Iterable[float]) -> list[Design]:
    """The designs, in order, of those windows that nearly as many charges cover as the best-covered.

    An older battery than any in training starts its charges at a higher voltage. So with few
    batteries the lowest of these windows are passed over, if still lower ones were poorly covered.
    """
    starts, found = list(starts), []
    for start in starts:
        with contextlib.suppress(InputError):
            found.append(rows_from(start))
    found = found or [rows_from(float(np.median(starts)))]  # which says what is wrong
    most = max(len(rows.soh) for rows in found)
    covered = [rows for rows in found if len(rows.soh) >= ENOUGH_COVERED * most]
    is_at_edge = covered[0].parameters["low_v"] > starts[0] + WINDOW_STEP_V / 2
    spare = SPARE_STEPS if is_at_edge and len(covered[0].names) <= FEW_BATTERIES else 0
    return covered[min(spare, len(covered) - 1) :]


def main_peak_v(training: Training) -> float:
    """Where the training charges take in the most charge for each volt, at constant current."""
    edges = np.arange(1.0, 5.0, WINDOW_STEP_V)
    taken_ah = np.zeros(len(edges) - 1)
    for rows in (example.charge.during for example in training.dataset.examples if example.charge):
        volts = rows["voltage_v"][1:] / (training.dataset.battery_type.cells_in_series or 1)
        steady = np.isfinite(volts) & (rows["current_a"][1:] > 0.95 * np.percentile(rows["current_a"], 90))
        taken_ah += np.histogram(volts[steady], edges, weights=np.diff(rows["charge_ah"])[steady])[0]
    return float(edges[np.argmax(taken_ah)])
