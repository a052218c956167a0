"""Made-up telemetry whose right answers are known exactly."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np

from soh_gateway import Battery, Samples
from soh_gateway.api.samples import join
from soh_gateway.api.times import DAY_S, parse_time
from soh_gateway.api.values import SessionRules
from soh_gateway.sessions.detector import Detector
from soh_gateway.sessions.meter import Meter
from soh_gateway.sources.tables.telemetry import telemetry_lines

BATTERY = Battery("battery", 100.0)
MODEL = Path(__file__).parents[1] / "fixtures/simulated-model"  # of the simulated cell; `make test-model` trains it
START_S = parse_time("2025-01-01T00:00:00Z")
# Simulated curves on slow charge, drawn freehand: the share of the capacity, and the volts.
NMC = (
    (0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1),
    (3.34, 3.45, 3.49, 3.53, 3.61, 3.655, 3.685, 3.73, 3.81, 3.91, 4.0, 4.1, 4.21),
)
LFP = (0, 0.03, 0.08, 0.14, 0.3, 0.7, 0.77, 0.97, 1), (2.9, 3.13, 3.235, 3.245, 3.31, 3.33, 3.36, 3.38, 3.5)


def drive_cycle(*phases, step_s=1.0, capacity_ah=90.0, soc=10.0, start_s=START_S):
    """Phases of (seconds, amperes). Amperes may be a function of the row count; None is a silent bus."""
    times, currents, now_s = [], [], start_s
    for seconds, amperes in phases:
        if amperes is not None:
            times.append(now_s + np.arange(0, seconds, step_s))
            count = len(times[-1])
            currents.append(amperes(count) if callable(amperes) else np.full(count, float(amperes)))
        now_s += seconds
    time_s, current = np.concatenate(times), np.concatenate(currents)
    exact_soc = soc + 100 * np.cumsum(current) * step_s / 3600 / capacity_ah
    columns = {"voltage_v": 340 + 0.6 * exact_soc, "current_a": current, "soc_pct": np.floor(exact_soc).clip(0, 100)}
    return Samples(time_s, columns)


def traffic(seed=0):
    """Driving, with bursts of regenerative braking."""
    rng = np.random.default_rng(seed)
    return lambda count: np.repeat(rng.choice([-80.0, -40.0, -15.0, 35.0], count), 12)[:count] + rng.normal(0, 3, count)


def blocks(samples, cuts):
    """The rows, cut at these shares of their number."""
    edges = [0, *sorted(int(cut * len(samples)) for cut in cuts), len(samples)]
    return [samples.take(slice(start, stop)) for start, stop in pairwise(edges) if stop > start]


def detect(samples, cuts=(), **options):
    """The charges that a vehicle's gateway finds."""
    rules = SessionRules()
    meter, detector, charges = Meter(100, rules), Detector(100, rules, **options), []
    for block in blocks(samples, cuts):
        rows = meter.feed(block)
        charges += detector.feed(rows, meter.settled_s(block.time_s[-1]))
    return charges + detector.feed(meter.flush(math.inf), math.inf)


def daily_charges(days, capacity_ah=90.0, km_a_day=None):
    """An hour at 50 A on each of these days."""
    parts = []
    for day in days:
        rows = drive_cycle(
            (60, 0), (3600, 50), (60, 0), step_s=10, capacity_ah=capacity_ah, start_s=START_S + day * DAY_S
        )
        parts.append(rows.with_columns(odometer_km=np.full(len(rows), 1.0 + day * km_a_day)) if km_a_day else rows)
    return join(parts)


def write_table(path, samples):
    """Writes a telemetry table, and returns its path."""
    columns = list(samples.columns)
    path.write_text(
        ",".join(["timestamp", *columns]) + "\n" + "".join(telemetry_lines(samples, columns, with_time=True))
    )
    return path


def write_config(folder, *, more="", battery="", protocol="leaf"):
    """A configuration with one battery of 100 Ah, `traction`. `more` adds tables, and `battery` adds keys."""
    path = folder / "config.toml"
    path.write_text(
        f'[gateway]\nid = "van"\nstate_dir = "state"\n{more}\n'
        f'[[battery]]\nid = "traction"\nprotocol = "{protocol}"\nnominal_ah = 100\n{battery}\n'
    )
    return path
