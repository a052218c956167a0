#!/usr/bin/env python3
"""Scores the SOH of real cars whose telemetry is disturbed as it is in the field.

Nobody measured these packs, so the SOH from the untouched month stands in for the truth.

Disturbances:
  offset  the current reads 1 A high throughout
  cold    after a correct capacity test at the middle charge, the pack is 28 K colder and takes 12 % less
  rise    after such a test, the current reads 6 % high
  sparse  only a row a minute is kept

Columns, of the last health message and in SOH points:
  error, width  its distance from the truth, and the width of its 90 % interval
  held          share of the health messages after the middle charge whose interval holds the truth
  by_voltage    share of the charges that the pack's own curve answered
"""

import argparse
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import product
from score_fleet import MARGIN_S, Vehicle, last_health

DISTURBANCES = ("offset", "cold", "rise", "sparse")


def changed(row, gain=1.0, offset_a=0.0, colder_k=0):
    """A row with another current and temperature."""
    current = row["current_a"] and f"{float(row['current_a']) * gain + offset_a:.2f}"
    cooled = {name: float(row[name]) - colder_k for name in ("temp_max_c", "temp_min_c") if row[name]}
    return row | cooled | {"current_a": current}


def disturbed(vehicle, disturbance, since):
    if disturbance == "offset":
        return [changed(row, offset_a=1) for row in vehicle.rows]
    if disturbance == "sparse":
        return [vehicle.rows[k] for k in np.unique(vehicle.times // 60, return_index=True)[1]]
    change = {"gain": 0.88, "colder_k": 28} if disturbance == "cold" else {"gain": 1.06}
    first = np.searchsorted(vehicle.times, since)
    return vehicle.rows[:first] + [changed(row, **change) for row in vehicle.rows[first:]]


def score(vehicle, disturbance, truth):
    since, nominal_ah = vehicle.charges[len(vehicle.charges) // 2][0] - MARGIN_S, float(vehicle.spec["nominal_ah"])
    with tempfile.TemporaryDirectory() as scratch:
        log, tests = Path(scratch, "log.csv"), Path(scratch, "tests.csv")
        product.write_rows(log, disturbed(vehicle, disturbance, since))
        product.write_rows(tests, [{"time": product.stamp(since), "capacity_ah": f"{truth * nominal_ah / 100:.2f}"}])
        messages = product.replay(
            log,
            nominal_ah=nominal_ah,
            cells_in_series=vehicle.spec["cells_in_series"],
            chemistry="nmc",
            calibrations=tests if disturbance in ("cold", "rise") else None,
        )
    charges, (soh, width) = product.charges(messages), last_health(messages)
    low, high = np.transpose([charge["health"]["interval_percent"] for charge in charges if charge["from"] > since])
    declined = [[entry["estimator"] for entry in charge["declined"]] for charge in charges]
    return {
        "vehicle": vehicle.spec["vehicle"],
        "disturbance": disturbance,
        "error": soh - truth,
        "width": float(width),
        "held": float(np.mean((low <= truth) & (truth <= high))),
        "by_voltage": float(np.mean(["self-alignment" not in names for names in declined])),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, default=product.DATA / "fleet")
    parser.add_argument("--vehicle", action="append")
    parser.add_argument("--disturbance", action="append", choices=DISTURBANCES)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    specs = [spec for spec in product.read_rows(options.folder / "vehicles.csv") if spec["chemistry"] == "NCM"]
    with ThreadPoolExecutor(2) as pool:
        jobs = []
        for spec in specs:
            if not options.vehicle or spec["vehicle"] in options.vehicle:
                vehicle = Vehicle(options.folder, spec)
                truth = last_health(vehicle.replay(vehicle.rows))[0]
                jobs += [pool.submit(score, vehicle, name, truth) for name in options.disturbance or DISTURBANCES]
        product.report([job.result() for job in jobs], options.json)


if __name__ == "__main__":
    product.run(main)
