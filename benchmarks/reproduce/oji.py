"""Oji et al.'s learners on five summary values, on real cars. A label is charge over change in SOC, not a test."""

import csv
import gzip
import json
import subprocess
import sys
import tempfile
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

from benchmarks.reproduce.common import DATA, Row, evaluate
from soh_gateway.api.times import parse_time

PAPER = {"summary-elm": "MAPE 1.9 to 17.3 %", "summary-svr": "MAPE 1.4 to 6.7 %", "summary-rvm": "MAPE 2.2 to 6.7 %"}
NOMINAL_AH = 100.0  # the cars' ratings differ, so each one's current is scaled to this


def _write_car(folder: Path, name: str, nominal_ah: float) -> list[float]:
    """Writes the deep charges that the gateway finds, and returns their labels."""
    path = DATA / "fleet" / f"{name}.csv.gz"
    command = [sys.executable, "-m", "soh_gateway", "replay", str(path), "--nominal-ah", str(nominal_ah), "--json"]
    messages = map(json.loads, subprocess.run(command, capture_output=True, check=True).stdout.splitlines())
    with gzip.open(path, "rt") as file:
        table = [row for row in csv.DictReader(file) if row["current_a"]]
    times = [parse_time(row["timestamp"]) for row in table]
    lines, labels = ["session,time_s,voltage_v,current_a,soc_pct"], []
    for charge in (message["payload"] for message in messages if message["topic"].endswith("/session")):
        if (span := charge["soc_end_percent"] - charge["soc_start_percent"]) >= 30:
            labels.append(100 * charge["charge_ah"] / span * NOMINAL_AH / nominal_ah)
            for at in range(
                bisect_left(times, parse_time(charge["start"])), bisect_right(times, parse_time(charge["end"]))
            ):
                row, current_a = table[at], float(table[at]["current_a"]) * NOMINAL_AH / nominal_ah
                lines.append(f"{len(labels)},{times[at]},{row['voltage_v']},{current_a},{row['soc_pct']}")
    (folder / f"{name}.csv").write_text("\n".join(lines))
    return labels


def rows() -> Iterator[Row]:
    """The cars that share a cell count, each left out in turn."""
    with (DATA / "fleet/vehicles.csv").open() as file:
        cars = [vehicle for vehicle in csv.DictReader(file) if vehicle["chemistry"] == "NCM"]
    (cells,) = {car["cells_in_series"] for car in cars}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        labels = {car["vehicle"]: _write_car(folder, car["vehicle"], float(car["nominal_ah"])) for car in cars}
        lines = (f"{name},{number},{label}\n" for name, own in labels.items() for number, label in enumerate(own, 1))
        (folder / "labels.csv").write_text("battery,session,capacity_ah\n" + "".join(lines))
        (folder / "dataset.toml").write_text(f'chemistry = "nmc"\nnominal_ah = {NOMINAL_AH}\ncells_in_series = {cells}')
        results = evaluate(folder, ",".join(PAPER))["methods"]
    data = f"fleet, {len(cars)} cars left out in turn, charge ÷ ΔSOC as the label"
    for method, paper in PAPER.items():
        result = results[method]
        ours = f"{result['rmse_points']:.2f}; MAPE {result['mape_percent']:.2f} %"
        yield Row(f"{method}", data, f"{paper} (private data)", ours, result["answered"], result["coverage"])
    guesses = {name: fmean(label for other in labels if other != name for label in labels[other]) for name in labels}
    errors = [(guesses[name] - label, label) for name, own in labels.items() for label in own]
    rmse, mape = fmean(error**2 for error, _ in errors) ** 0.5, fmean(abs(error) / label for error, label in errors)
    yield Row("the other cars' mean label", data, "", f"{rmse:.2f}; MAPE {100 * mape:.2f} %")
