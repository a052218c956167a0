"""`replay --vehicles` of a month of a simulated fleet, against a separate replay of each vehicle."""

import json
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.speed.common import PROGRAM, Bench, BenchError, Row, Usage, measure
from benchmarks.speed.replays import compile_packages
from benchmarks.speed.traffic import PACK, START_S
from soh_gateway.api.times import DAY_S

VEHICLES, DAYS, STEP_S = 200, 30, 10
DISTINCT = 10  # the fleet repeats these packs, so that only they need separate replays
DRIVE_ROWS = 2880  # eight hours a day
_HEADER = "timestamp,voltage_v,current_a,soc_pct,cell_max_v,cell_min_v,temp_max_c,temp_min_c,odometer_km,vehicle\n"
_ROW = "%sZ,%.1f,%.1f,%.0f,%.3f,%.3f,%.0f,%.0f,%.0f,"
_PACK = "--nominal-ah", PACK.nominal_ah, "--cells-in-series", PACK.cells_in_series, "--chemistry", "nmc", "--json"


def _days(seed: int) -> Iterator[list[str]]:
    """The rows of one pack without their last cell, day by day. It charges and then drives."""
    rng, pack = np.random.default_rng(seed), replace(PACK, soh_percent=98 - 1.5 * seed)
    for day, charge in enumerate(pack.life(DAYS, START_S + seed, DAY_S, STEP_S, rng)):
        rows, driven = charge.samples, np.linspace(0, 1, DRIVE_ROWS)
        time_s = np.r_[rows.time_s, rows.time_s[-1] + 3600 + STEP_S * np.arange(DRIVE_ROWS)]
        drawn_a, last_v, last_soc = rng.uniform(0, 16, DRIVE_ROWS), rows["voltage_v"][-1], rows["soc_pct"][-1]
        volts = np.r_[rows["voltage_v"], last_v - (last_v - 345) * driven - 0.08 * drawn_a]
        soc = np.r_[rows["soc_pct"], last_soc - (last_soc - 25) * driven]
        hot, cell_v = np.interp(time_s, rows.time_s, rows["temp_max_c"]), volts / PACK.cells_in_series
        stamps, amps = np.datetime_as_string(time_s.astype("datetime64[s]")), np.r_[rows["current_a"], -drawn_a]
        km = 20_000 + 130 * (day + np.r_[np.zeros(len(rows)), driven])
        columns = stamps, volts, amps, soc, cell_v + 0.01, cell_v - 0.01, hot, hot - 2, km
        yield list(map(_ROW.__mod__, zip(*(column.tolist() for column in columns), strict=True)))


def _write(path: Path, vehicles: Sequence[int]) -> int:
    """A table of these vehicles, sorted by time. Returns the number of rows."""
    names = {seed: [f"v{n}\n" for n in vehicles if n % DISTINCT == seed] for seed in {n % DISTINCT for n in vehicles}}
    count = 0
    with path.open("w") as file:
        file.write(_HEADER)
        for days in zip(*map(_days, names), strict=True):
            for row, seed in sorted((row, seed) for seed, day in zip(names, days, strict=True) for row in day):
                file.write(row + row.join(names[seed]))
                count += len(names[seed])
    return count


def _last_soh(usage: Usage) -> dict[str, float]:
    payloads = (
        one["payload"] for one in map(json.loads, usage.stdout.splitlines()) if one["topic"].endswith("/health")
    )
    return {payload["battery"]: payload["soh_percent"] for payload in payloads}


def _together(folder: Path, count: int) -> tuple[Usage, int]:
    table, listed = folder / "fleet.csv", folder / "vehicles.csv"
    listed.write_text("id\n" + "".join(f"v{n}\n" for n in range(count)))
    rows = _write(table, range(count))
    return measure(PROGRAM, "replay", table, "--vehicles", listed, *_PACK), rows


def _alone(folder: Path, vehicle: int) -> Usage:
    _write(table := folder / "vehicle.csv", [vehicle])
    return measure(PROGRAM, "replay", table, "--battery", f"v{vehicle}", *_PACK)


def rows(bench: Bench) -> Iterator[Row]:
    compile_packages()
    count = 10 * max(round(VEHICLES * bench.scale / 10), 1)
    alone = [_alone(bench.folder, vehicle) for vehicle in range(DISTINCT // 2)]
    fleet, row_count = _together(bench.folder, count)
    alone += [_alone(bench.folder, vehicle) for vehicle in range(DISTINCT // 2, DISTINCT)]  # a machine's speed drifts
    found = _last_soh(fleet)
    if any(_last_soh(one).items() - found.items() for one in alone):
        raise BenchError("a vehicle's SOH in the fleet differs from that of its separate replay")
    separate_s = count * statistics.mean(one.cpu_s for one in alone)
    what, share = f"replay of {count} vehicle-months, {row_count:,} rows", fleet.cpu_s / separate_s
    measured = f"{share:.2f} x the time of separate replays: {fleet.cpu_s:.0f} s CPU against {separate_s:.0f} s"
    yield Row(what, measured, "at most 0.6 x", share <= 0.6)
    yield Row("its memory", f"{fleet.peak_mib:.0f} MiB", "400 MiB", fleet.peak_mib <= 400)
    times = fleet.cpu_s / _together(bench.folder, count // 10)[0].cpu_s
    yield Row("ten times the vehicles", f"{times:.1f} x the time", "at most 11 x", times <= 11)
