"""The feature of Shu et al.'s method for short charges: a whole curve, completed from a few minutes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from soh_gateway import Battery, Charge, Declined, Feature, Features, Floats
from soh_plugins.papers.charge_over_voltage import SETTLE_S, STEADY, ChargeOverVoltage

# Assumed values.
ENOUGH = 0.8  # of the window's length


class CompletedCurve(Feature):
    """The seconds in three spans of voltage, on a curve completed from one short window at constant current.

    An extreme learning machine from voltage to counted charge is fitted to the window. `hidden` has the
    rise of each of its nodes over each step of a grid of `step_v`, which starts at the first of the four
    `edges_v`. The output weights come from one of the `priors`, each a `mean` plus a `factor` times white noise,
    and the charge of each step has the standard deviation `noise`.

    Of a longer charge it takes `minutes`, at a place drawn from `seed` and the charge itself.
    """

    name = "completed-curve"

    def extract(self, charge: Charge, battery: Battery, parameters: Mapping[str, Any]) -> Features | Declined:
        if battery.cells_in_series is None:
            return Declined("cells_in_series_unknown", "set cells_in_series, so that volts per cell are known")
        edges_v, step_v = np.array(parameters["edges_v"]), parameters["step_v"]
        volts = charge.samples["voltage_v"] / battery.cells_in_series
        if isinstance(rows := _window(charge, volts, parameters), Declined):
            return rows
        first = int((volts[rows[0]] - edges_v[0]) / step_v) + 1
        stop = int(np.ceil((volts[rows].max() - edges_v[0]) / step_v)) - 1
        if stop <= first:
            return Declined(
                "window_too_flat", f"the voltage rose by under {2000 * step_v:.0f} mV per cell in the window"
            )
        grid = {"low_v": edges_v[0] + first * step_v, "high_v": edges_v[0] + stop * step_v, "step_v": step_v}
        # Nothing outside the window may count, so it becomes a charge of its own, with a minute that is blank.
        lead = int(np.searchsorted(charge.samples.time_s, charge.samples.time_s[rows[0]] - SETTLE_S, side="right")) - 1
        seen = np.where(np.arange(len(volts)) >= rows[0], charge.samples["voltage_v"], np.nan)
        short = replace(charge, samples=charge.samples.with_columns(voltage_v=seen), first=lead, last=int(rows[-1]))
        if isinstance(window := ChargeOverVoltage().extract(short, battery, grid), Declined):
            return window
        curve = _complete(np.diff(window["vector"], prepend=0), slice(first, stop), parameters)
        at_edges = np.r_[0, np.cumsum(curve)][np.round((edges_v - edges_v[0]) / step_v).astype(int)]
        return {**window, "vector": np.diff(at_edges) * 3600 / parameters["c_rate"]}


def _window(charge: Charge, volts: Floats, parameters: Mapping[str, Any]) -> Any:
    """The rows of the window, within the longest run of one current between the outer edges."""
    (low_v, *_, high_v), length_s = parameters["edges_v"], 60 * parameters["minutes"]
    time_s, current = charge.samples.time_s, charge.samples["current_a"]
    rows = np.flatnonzero(
        (time_s >= charge.start_s + SETTLE_S) & (time_s <= charge.end_s) & (volts >= low_v) & (volts <= high_v)
    )
    breaks = (np.abs(np.diff(current[rows])) > STEADY * np.abs(current[rows][1:])) | (current[rows][1:] <= 0)
    run = max(np.split(rows, np.flatnonzero(breaks) + 1), key=len)
    run_s = float(np.ptp(time_s[run])) if len(run) else 0.0
    if run_s < ENOUGH * length_s:
        return Declined(
            "window_not_covered",
            f"the charge has {run_s / 60:.0f} minutes at one current between {low_v:.2f} and {high_v:.2f} V per "
            f"cell; {ENOUGH * length_s / 60:.0f} are needed",
        )
    place = np.random.default_rng([parameters["seed"], len(rows), round(abs(volts[rows].sum()) * 1000)]).random()
    start_s = time_s[run[0]] + place * max(run_s - length_s, 0)
    return run[(time_s[run] >= start_s) & (time_s[run] <= start_s + length_s)]


def _complete(measured: Floats, steps: slice, parameters: Mapping[str, Any]) -> Floats:
    """The charge of every step of the grid, from that of some. Each prior counts by how well it explains them."""
    hidden, noise = np.array(parameters["hidden"]), np.array(parameters["noise"])[steps]
    fits, evidence = [], []
    for prior in parameters["priors"]:
        mean, factor = np.array(prior["mean"]), np.array(prior["factor"])
        basis, surprise = hidden[steps] @ factor / noise[:, None], (measured - hidden[steps] @ mean) / noise
        precision = basis.T @ basis + np.eye(basis.shape[1])
        shift = np.linalg.solve(precision, basis.T @ surprise)
        fits.append(mean + factor @ shift)
        evidence.append(-(surprise @ (surprise - basis @ shift) + np.linalg.slogdet(precision)[1]) / 2)
    curve: Floats = hidden @ np.average(fits, axis=0, weights=np.exp(np.array(evidence) - max(evidence)))
    return curve


PLUGINS = (CompletedCurve(),)
