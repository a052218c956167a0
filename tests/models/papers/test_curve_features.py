"""The charge over a voltage grid and the incremental capacity curve, on charges whose answers are known."""

import numpy as np
import pytest
from scipy.stats import norm

from soh_gateway import Battery, Samples, find_charges
from soh_plugins.papers.charge_over_voltage import ChargeOverVoltage
from soh_plugins.papers.incremental_capacity import IncrementalCapacity, resistance_ohms

CELL, PACK = Battery("cell", 2.0, 1, "nmc"), Battery("pack", 100.0, 96, "nmc")
GRID = {"low_v": 3.7, "high_v": 3.9, "step_v": 0.02}
CURVE = {"low_v": 3.7, "high_v": 3.9, "smoothing_v": 0.01, "area_v": 0.02, "corrected": False}
PEAK_SD_V = np.hypot(0.02, 0.01)  # after smoothing


def taken(volts):
    """Charge over nominal capacity: 1 for each volt, and a peak of 0.2 at 3.8 V."""
    return volts - 3.5 + 0.2 * norm.cdf(volts, 3.8, 0.02)


def charge(battery=CELL, volts_per_c=0.0, rest=False, noise_v=0.0, spoil=lambda rows: rows):
    """At 0.5C, from 3.5 to 4.1 V at open circuit."""
    time_s, volts = np.arange(-60.0 * rest, 5760, 5), np.linspace(3.5, 4.1, 6001)
    rate = 0.5 * (time_s >= 0)
    cell_v = np.interp(time_s / 7200, taken(volts), volts) + volts_per_c * rate
    cell_v += np.random.default_rng(0).normal(0, noise_v, len(time_s))
    columns = {"voltage_v": cell_v * (battery.cells_in_series or 1), "current_a": rate * battery.nominal_ah}
    (found,) = find_charges(spoil(Samples(time_s, columns)), battery)
    return found


@pytest.mark.parametrize("battery", [CELL, PACK])
@pytest.mark.parametrize("step_v", [0.002, 0.02, 0.03])
def test_a_cell_and_a_pack_give_the_charge_between_the_voltages(battery, step_v):
    features = ChargeOverVoltage().extract(charge(battery), battery, {**GRID, "step_v": step_v})
    assert features["vector"] == pytest.approx(taken(np.arange(3.7, 3.9001, step_v)[1:]) - taken(3.7), abs=1e-4)
    assert features["c_rate"] == pytest.approx([0.5])
    assert np.isnan(features["temperature_c"][0])


def test_noise_does_not_bias_the_charge():
    exact, noisy = (ChargeOverVoltage().extract(charge(noise_v=sd), CELL, GRID)["vector"] for sd in (0, 0.002))
    assert noisy == pytest.approx(exact, abs=0.003)


@pytest.mark.parametrize(
    ("code", "spoil"),
    [
        ("window_not_covered", lambda rows: rows.take(rows["voltage_v"] > 3.72)),
        ("window_not_covered", lambda rows: rows.take(rows["voltage_v"] > 3.697)),  # not yet settled at 3.7 V
        ("window_not_covered", lambda rows: rows.take(rows["voltage_v"] < 3.88)),
        ("current_not_constant", lambda rows: rows.with_columns(current_a=np.where(rows["voltage_v"] > 3.8, 0.7, 1))),
        ("gap_in_window", lambda rows: rows.take(np.abs(rows.time_s - 2800) > 100)),
    ],
)
def test_an_unfit_charge_is_declined_by_both_features(code, spoil):
    assert ChargeOverVoltage().extract(charge(spoil=spoil), CELL, GRID).code == code
    assert IncrementalCapacity().extract(charge(spoil=spoil), CELL, CURVE).code == code


def test_volts_per_cell_need_the_number_of_cells():
    assert ChargeOverVoltage().extract(charge(), Battery("pack", 2.0), GRID).code == "cells_in_series_unknown"


@pytest.mark.parametrize("battery", [CELL, PACK])
def test_peak_area_and_points(battery):
    peak, area, *points = IncrementalCapacity().extract(charge(battery), battery, CURVE)["vector"]
    assert peak == pytest.approx(1 + 0.2 * norm.pdf(0, 0, PEAK_SD_V), rel=0.005)
    assert area == pytest.approx(0.02 + 0.2 * (2 * norm.cdf(0.01, 0, PEAK_SD_V) - 1), rel=0.005)
    assert points == pytest.approx(1 + 0.2 * norm.pdf(np.linspace(3.701, 3.899, 11), 3.8, PEAK_SD_V), rel=0.005)


def test_smoothing_finds_the_peak_under_noise():
    exact, noisy = (IncrementalCapacity().extract(charge(noise_v=sd), CELL, CURVE)["vector"] for sd in (0, 0.002))
    assert noisy[0] == pytest.approx(exact[0], rel=0.02)


def test_the_correction_takes_the_resistance_out_of_the_curve():
    resistive = charge(PACK, volts_per_c=0.08, rest=True)
    assert resistance_ohms(resistive) == pytest.approx(0.08 * 96 / 100, rel=0.01)
    open_circuit = IncrementalCapacity().extract(charge(PACK), PACK, CURVE)["vector"]
    corrected, raw = (IncrementalCapacity().extract(resistive, PACK, {**CURVE, "corrected": c}) for c in (True, False))
    assert corrected["vector"] == pytest.approx(open_circuit, rel=0.01)
    assert raw["vector"] != pytest.approx(open_circuit, rel=0.2)


def test_without_a_step_of_current_the_correction_is_declined():
    assert IncrementalCapacity().extract(charge(), CELL, {**CURVE, "corrected": True}).code == "resistance_unknown"
