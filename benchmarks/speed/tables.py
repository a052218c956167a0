"""`replay` of a long telemetry table, against pandas.read_csv."""

import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.speed.common import Bench, Row
from benchmarks.speed.replays import baseline, growth, replay, speedup
from benchmarks.speed.traffic import PACK, START_S
from soh_gateway.api.times import DAY_S

ROWS = 3_000_000
PAIRS = 7  # the two run in turn, since the machine's speed drifts by more than the margin to the target
_HEADER = "timestamp,voltage_v,current_a,soc_pct,cell_max_v,cell_min_v,temp_max_c,temp_min_c,odometer_km\n"
_ROW = "%sZ,%.1f,%.2f,%.1f,%.3f,%.3f,%.1f,%.1f,%.1f\n"
_DRIVE_S = (20_000, 27_000)  # of each day, which begins with a charge


def write_table(path: Path, count: int) -> None:
    """A simulated vehicle, a row a second. Each day it charges, stands, and drives."""
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write(_HEADER)
        for day, charge in enumerate(PACK.life(-(-count // int(DAY_S)), 0, DAY_S, 1.0, rng)):
            second, rows = np.arange(min(int(DAY_S), count - day * int(DAY_S))), charge.samples
            volts, amps, soc, hot, cold = (
                np.interp(second, rows.time_s - day * DAY_S, rows[name])
                for name in ("voltage_v", "current_a", "soc_pct", "temp_max_c", "temp_min_c")
            )
            driven = np.interp(second, _DRIVE_S, (0, 1))
            amps -= ((driven > 0) & (driven < 1)) * rng.uniform(5, 60, len(second))
            volts += 0.08 * amps.clip(max=0) - (volts - 345) * driven + rng.normal(0, 0.1, len(second))
            cell_v, soc = volts / PACK.cells_in_series, soc - (soc - 25) * driven
            stamps = np.datetime_as_string((START_S + day * int(DAY_S) + second).astype("datetime64[s]"))
            columns = stamps, volts, amps, soc, cell_v + 0.01, cell_v - 0.01, hot, cold, 20_000 + 130 * (day + driven)
            file.writelines(map(_ROW.__mod__, zip(*(column.tolist() for column in columns), strict=True)))


def rows(bench: Bench) -> Iterator[Row]:
    count, path = max(round(ROWS * bench.scale), 200_000), bench.folder / "telemetry.csv"
    what = f"replay of a table of {count:,} rows"
    write_table(path, count)
    pairs = [(replay(path, runs=1), baseline("count_table.py", path, runs=1)) for _ in range(PAIRS)]
    shares = {1 / speedup(what, *pair): pair for pair in pairs}
    share = statistics.median_high(shares)
    product, other = shares[share]
    spread = f"{min(shares):.2f} to {max(shares):.2f}"
    measured = f"{share:.2f} x the time of pandas ({spread}): {product}; pandas {other}"
    yield Row(what, measured, "3 x", share <= 3)
    write_table(path, count // 10)
    yield growth("table", replay(path), product)
