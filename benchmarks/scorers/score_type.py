#!/usr/bin/env python3
"""Scores what capacity tests on a few packs of one type do for the untested ones, without any model.

A fleet is made from one laboratory dataset. Each pack is a cell at a random age, down to 70 % SOH, and
charges 20 times in 40 days through real drivers' windows. Tested and untested packs never share a cell.
Each pack has its own current gain (1 %) and voltage offset (2 mV a cell). The tests (0.5 % noise) are
made after 30 days. The curves are real; packs, calendar and SOC are made.

Scenarios:
  soc      the type's SOC follows the capacity, but is bent like that of one of the real cars in data/tested
  blind    it counts against the rating
  voltage  no SOC

Columns are for the last health of the untested packs, as in score_lives.py.
"""

import argparse
import itertools
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import product
from score_lives import DAY_S, EPOCH_S, PARALLEL, SERIES, Dataset, cut, summary

SCENARIOS = ("soc", "blind", "voltage")
UNTESTED, CHARGES, NEIGHBOURS = 6, 20, 2
NO_MODELS = '[gateway]\nid = "replay"\n[[battery]]\nid = "battery"\nnominal_ah = 1\nmodels = []\n'


def soc_shapes():
    """For each real car, its SOC over the share of its capacity that it holds."""
    curves = (np.genfromtxt(path, delimiter=",", names=True) for path in sorted(product.DATA.glob("tested/*.csv.gz")))
    return [(np.cumsum(curve["current_a"]) / curve["current_a"].sum(), curve["soc_pct"]) for curve in curves]


def pack(name, life, nominal_ah, scenario, shape, windows, rng):
    """Telemetry rows, and the true SOH. The charges come from a few neighbouring cycles."""
    age = rng.choice([k for k, (capacity, _) in enumerate(life) if capacity >= 0.7 * nominal_ah])
    near = [
        cycle
        for cycle in life[max(0, age - NEIGHBOURS) : age + NEIGHBOURS + 1]
        if abs(cycle[0] / life[age][0] - 1) < 0.01
    ]
    gain, offset_v = rng.normal([1, 0], [0.01, 0.002])
    rows = []
    for count in range(CHARGES):
        capacity, curve = near[rng.integers(len(near))]
        part, to_go = cut(curve, windows, rng)
        to_go = to_go * rng.normal(1, 0.015)
        socs = {"soc": np.interp(1 - to_go / capacity, *shape), "blind": 100 - 100 * gain * to_go / nominal_ah}.get(
            scenario
        )
        times = EPOCH_S + round((2 * count + rng.random()) * DAY_S) + part[:, 0] - part[0, 0]
        volts = (part[:, 1] + offset_v + rng.normal(0, 0.001, len(part))) * SERIES
        rows += [
            {
                "timestamp": product.stamp(time),
                "vehicle": name,
                "voltage_v": f"{volts[k]:.1f}",
                "current_a": f"{part[k, 2] * gain * PARALLEL:.1f}",
                "soc_pct": "" if socs is None else max(0, int(socs[k])),
            }
            for k, time in enumerate(times)
        ]
    return rows, 100 * np.mean([capacity for capacity, _ in near]) / nominal_ah


def together(scratch, rows, tests, spec):
    """Each vehicle's health messages, from one replay of the whole fleet."""
    log, listed, tested = (Path(scratch, name) for name in ("fleet.csv", "vehicles.csv", "tests.csv"))
    product.write_rows(log, sorted(itertools.chain(*rows.values()), key=lambda row: row["timestamp"]))
    product.write_rows(listed, [{"id": name, "pack_type": "van"} | spec for name in rows])
    if tests:
        product.write_rows(tested, tests)
    messages = product.replay(log, vehicles=listed, calibrations=tested if tests else None, model="none")
    return {name: [p for topic, p in messages if topic.endswith(f"/{name}/health")] for name in rows}


def alone(scratch, rows, tests, spec):
    """The same from one replay for each untested vehicle, which shares nothing."""
    log, config, found = Path(scratch, "pack.csv"), Path(scratch, "config.toml"), {}
    config.write_text(NO_MODELS)
    for name in set(rows) - {test["vehicle"] for test in tests}:
        product.write_rows(log, rows[name])
        found[name] = [p for topic, p in product.replay(log, config=config, **spec) if topic.endswith("/health")]
    return found


def fleet(dataset, lives, scenario, options, windows, shapes, seed):
    """A row of truth, nothing, health, low, high for each untested pack."""
    rng = np.random.default_rng(seed)
    nominal_ah, shape = dataset.meta["nominal_ah"], shapes[seed % len(shapes)]
    cells = list(rng.permutation(dataset.batteries))
    halves = cells[: len(cells) // 2], cells[len(cells) // 2 :]
    members = dict(zip((f"u{k}" for k in range(UNTESTED)), itertools.cycle(halves[0])))
    members |= dict(zip((f"t{k}" for k in range(options.tests)), itertools.cycle(halves[1])))
    rows, truth = {}, {}
    for name, cell in members.items():
        rows[name], truth[name] = pack(name, lives[cell], nominal_ah, scenario, shape, product.habit(windows, rng), rng)
    rated_ah = round(nominal_ah * PARALLEL, 6)
    tests = [
        {"vehicle": name, "time": product.stamp(EPOCH_S + 29.9 * DAY_S), "capacity_ah": f"{measured:.2f}"}
        for name in members
        if name.startswith("t") and (measured := truth[name] / 100 * rated_ah * rng.normal(1, 0.005))
    ]
    spec = {"nominal_ah": rated_ah, "cells_in_series": SERIES, "chemistry": dataset.meta["chemistry"].lower()}
    with tempfile.TemporaryDirectory() as scratch:
        healths = (alone if options.alone else together)(scratch, rows, tests, spec)
    last = {name: (healths[name] or [{}])[-1] for name in members if name.startswith("u")}
    table = [
        [truth[n], None, h.get("soh_percent"), *(h.get("interval_percent") or [None] * 2)] for n, h in last.items()
    ]
    return np.array(table, dtype=float)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("datasets", nargs="+", type=Path, help="of whole charges, so not tongji")
    parser.add_argument("--scenario", action="append", choices=SCENARIOS)
    parser.add_argument("--tests", type=int, default=2, help="packs that are tested (default 2)")
    parser.add_argument("--alone", action="store_true", help="replay each vehicle by itself, as a baseline")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4], help="one fleet for each")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    windows = np.loadtxt(product.DATA / "capacity/soc_windows.csv.gz", delimiter=",", skiprows=1)
    shapes, rows = soc_shapes(), []
    with ThreadPoolExecutor(2) as pool:
        for dataset in map(Dataset, options.datasets):
            lives = {battery: dataset.life(battery) for battery in dataset.batteries}
            for scenario in options.scenario or SCENARIOS:
                jobs = [
                    pool.submit(fleet, dataset, lives, scenario, options, windows, shapes, s) for s in options.seeds
                ]
                figures = summary(np.vstack([job.result() for job in jobs]))
                kept = {key: figures[key] for key in ("answered", "rmse", "coverage", "width", "misled")}
                rows.append({"data": dataset.folder.name, "scenario": scenario} | kept)
    product.report(rows, options.json)


if __name__ == "__main__":
    product.run(main)
