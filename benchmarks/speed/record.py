"""What the database costs: bytes written while charging, and the time for a charge or a late test as the years pass.

The daemon's process runs on simulated time and simulated frames, with a real disk and a real broker.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed.common import Bench, BenchError, Row, support
from benchmarks.speed.daemon import proc_value
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.pipeline.recorder import STEP_S
from soh_gateway.simulation.pack import Pack

DAYS, MONTH = 3650, 30


def rows(bench: Bench) -> Iterator[Row]:
    rigs = support("rig")
    with ExitStack() as stack:
        broker = support("mosquitto").Mosquitto(bench.folder).start()
        stack.callback(broker.stop)
        rig = rigs.Rig(stack.enter_context(closing(rigs.Launcher())), bench.folder / "rig")
        rig.configure(f'[mqtt]\nurl = "{broker.url}"', support("years").DESCRIBED)
        rig.start()
        stack.callback(rig.stop)
        yield from _writes(rig)
        yield from _delays(rig, broker.subscribe("soh/+/+/session"), max(2 * MONTH, round(DAYS * bench.scale)))


def _written(rig: Any) -> int:
    rig.until(lambda: rig.status()["backlog"] == 0 and rig.call("is_quiet"))
    return proc_value(Path(f"/proc/{rig.pid}/io"), "write_bytes")


def _writes(rig: Any) -> Iterator[Row]:
    """A charge of two hours, with its end, its messages and their acknowledgements. The one before has the backup."""
    rng = np.random.default_rng(0)
    for step_s in (DAY_S, STEP_S):
        samples = Pack(100, 96).charge(99, (0.1, 0.9), 1, rng)
        samples.time_s[:] += rig.times[0] + 3600 + rng.uniform(0, 0.1, len(samples))
        before = _written(rig)
        rig.play(samples, step_s=step_s)
    if not (written := _written(rig) - before):
        raise BenchError("the temporary folder is not on a disk. Name one that is in TMPDIR")
    mb = written / 1e6 / (np.ptp(samples.time_s) / 3600)
    yield Row("Written to disk in an hour of charging", f"{mb:.2f} MB", "≤ 2 MB", bool(mb <= 2))


def _delays(rig: Any, received: list[object], days: int) -> Iterator[Row]:
    """From the step at which the charge counts as ended until a subscriber has its `session`."""
    lived = list(support("years").live_days(rig, received, days))
    spent = [day[:2] for day in lived]
    first, last = (1000 * np.median(part, axis=0) for part in (spent[:MONTH], spent[-MONTH:]))
    ratio = last / first
    measured = "; CPU ".join(f"{ratio[n]:.2f} times ({first[n]:.0f} to {last[n]:.0f} ms)" for n in (0, 1))
    what = f"End of a charge to its message, after {days} days against the first month"
    yield Row(what, measured, "≤ 1.5 times", bool(ratio[0] <= 1.5))
    yield Row(f"The database after {days} daily charges", f"{(rig.state / 'gateway.db').stat().st_size / 1e6:.0f} MB")
    yield from _late_test(rig, days, lived[-MONTH].soh_percent)


def _late_test(rig: Any, days: int, capacity_ah: float) -> Iterator[Row]:
    """From sending the command until its answer, which has the recomputed health."""
    late = {"time": iso(rig.times[0] - MONTH * DAY_S)}
    for name, error_ah, fields in (("Entering", 1, late), ("Correcting", 0, {"replaces": "Entering"})):
        _written(rig)  # waits for the backup that follows each test
        start_s = time.monotonic()
        if not (outcome := rig.calibrate(name, capacity_ah + error_ah, **fields))["ok"]:
            raise BenchError(outcome["error"])
        spent_s = time.monotonic() - start_s
        yield Row(f"{name} last month's capacity test after {days} days", f"{spent_s:.2f} s", "< 2 s", spent_s < 2)
