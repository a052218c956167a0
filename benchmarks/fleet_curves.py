"""How well the curves from a real car's odd and even charges agree: python -m benchmarks.fleet_curves

They are compared in two ways, in points of the rating.

By the SOC: `marks` is the largest difference in the charge from an SOC of 90 % down to another mark, and `mV` the
largest difference in the cell voltage at a mark.

By the voltage alone, after a shift, a stretch and an offset: `common` is the span that both have, `span` the difference
in the charge that they hold over it, and `shape` the RMS distance along the charge that is left.
"""

import csv
import math

import numpy as np
from scipy.optimize import least_squares

from benchmarks.reproduce.common import DATA
from soh_gateway import Battery, Plugins
from soh_gateway.api.samples import join
from soh_gateway.api.values import SessionRules
from soh_gateway.sessions.detector import Detector
from soh_gateway.sessions.meter import Meter
from soh_gateway.sources.tables.settings import TableSettings
from soh_gateway.sources.tables.telemetry import TelemetryTable
from soh_plugins.estimators.self_alignment import Memory

MARKS = np.arange(25, 91, 5)  # of SOC, which every half has covered


def charges_of(battery):
    meter = Meter(battery.nominal_ah, SessionRules())
    table = TelemetryTable(DATA / "fleet" / f"{battery.id}.csv.gz", TableSettings())
    rows = join([*map(meter.feed, table.samples()), meter.flush(math.inf)])
    return Detector(battery.nominal_ah, SessionRules()).feed(rows, math.inf)


def curve_of(charges, battery, plugins):
    """Rising volts, and the charge at each from the top. Then the same two at the marks of SOC."""
    estimator, state = plugins.get("estimator", "self-alignment"), {}
    for charge in charges:
        plugins.estimate(estimator, charge, battery, state)
    span, _ = estimator.read_curve(state, battery)
    volts, charge = np.maximum.accumulate(span.volts), 100 * (span.ah - span.ah[-1]) / battery.nominal_ah
    curve = Memory.load(state).curve
    lowest, top = curve.positions()[[0, -1]]
    shown = [
        np.interp(MARKS, p.soc, np.linspace(*p.ends, len(p.soc)), np.nan, np.nan) for p in curve.parts if len(p.soc)
    ]
    at_marks = charge[0] * (top - np.nanmean(shown, axis=0)) / (top - lowest)
    return (volts, charge), np.array([np.interp(at_marks, charge, volts), at_marks - at_marks[-1]])


def compared(short, long):
    """`common`, `span` and `shape`."""
    (volts, charge), (long_volts, long_charge) = short, long

    def misfit(fit):
        shift, stretch, offset_v = fit
        laid = np.interp(shift + stretch * charge, long_charge, long_volts, np.nan, np.nan)
        return np.nan_to_num(laid - volts - offset_v)

    shift, stretch, offset_v = least_squares(misfit, [0, 1, 0]).x
    places = shift + stretch * charge
    shared = (places >= long_charge[0]) & (places <= 0)
    common, apart = np.ptp(charge[shared]), np.interp(volts + offset_v, long_volts, long_charge) - places
    return common, abs(stretch - 1) * common, np.std(apart[shared])


def main():
    with (DATA / "fleet/vehicles.csv").open() as file:
        cars = [car for car in csv.DictReader(file) if car["chemistry"] == "NCM"]
    plugins = Plugins()
    for car in cars:
        battery = Battery(car["vehicle"], float(car["nominal_ah"]), int(car["cells_in_series"]), "nmc")
        charges = charges_of(battery)
        curves, marked = zip(*(curve_of(charges[parity::2], battery, plugins) for parity in (0, 1)), strict=True)
        volts, marks = np.abs(marked[0] - marked[1]).max(axis=1)
        common, span, shape = compared(*sorted(curves, key=lambda curve: np.ptp(curve[1])))
        print(f"{battery.id}  marks {marks:.2f}  mV {1000 * volts:.0f}", end="  ")
        print(f"common {common:.0f}  span {span:.2f}  shape {shape:.2f}")


if __name__ == "__main__":
    main()
