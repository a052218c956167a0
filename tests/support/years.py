"""A simulated pack that charges every day, for a rig."""

import os
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from soh_gateway.api.times import DAY_S
from soh_gateway.simulation.pack import Pack
from soh_gateway.store import backups

DESCRIBED = 'cells_in_series = 96\nchemistry = "nmc"'
PACK = Pack(100, 96, soh_percent=99, fade_per_year=2)


class Day(NamedTuple):
    """The times run from the step at which the charge counts as ended until a subscriber has its message."""

    wall_s: float
    cpu_s: float
    memory_mib: float
    files: int
    soh_percent: float


def charges(rig, count):
    """With the uneven times of a real bus, which pack worse."""
    rng = np.random.default_rng(0)
    for charge in PACK.life(count, rig.times[0] + DAY_S, DAY_S, 5, rng):
        charge.samples.time_s[:] += rng.uniform(0, 0.1, len(charge.samples))
        yield charge


def live_days(rig, sessions, count):
    """Each request is answered with a test. `sessions` is a subscriber's list, empty at first."""
    # Weekly backups would write 25 GB in ten years.
    rig.call("execute", f"import {backups.__name__} as backups; backups.EVERY_S *= 26")
    process = Path(f"/proc/{rig.pid}")
    for day, charge in enumerate(charges(rig, count), 1):
        rig.play(charge.samples, step_s=DAY_S, then_s=0)
        rig.until(lambda: rig.call("is_quiet"))
        memory_mib = int((process / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20
        files = len(list((process / "fd").iterdir()))
        cpu_s, wall_s = rig.call("working_s"), time.monotonic()
        rig.send(charge.samples.take(slice(0)))
        while len(sessions) < day:
            assert time.monotonic() < wall_s + 600, rig.log()[-3000:]
            time.sleep(0.002)
        yield Day(time.monotonic() - wall_s, rig.call("working_s") - cpu_s, memory_mib, files, charge.soh_percent)
        if rig.status()["batteries"][0]["requests"]:
            assert rig.calibrate(f"test-{day}", charge.soh_percent)["ok"]
