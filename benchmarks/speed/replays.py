"""`replay` and a baseline on the same file, as whole processes."""

import compileall
import json
import statistics
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.speed.common import PROGRAM, ROOT, BenchError, Row, Usage, measure
from benchmarks.speed.traffic import PACK

BASELINES = Path(__file__).with_name("baselines")
RUNS = 3
AGREEMENT = 0.001  # the two differ in the step at each end of a charge


@dataclass(frozen=True)
class Run:
    """The medians of some runs, and the ampere-hours that they counted."""

    cpu_s: float
    wall_s: float
    peak_mib: float
    charge_ah: float

    @classmethod
    def of(cls, runs: Sequence[Usage], charge_ah: float) -> "Run":
        cpu_s, wall_s, peak_mib = zip(*((run.cpu_s, run.wall_s, run.peak_mib) for run in runs), strict=True)
        return cls(statistics.median(cpu_s), statistics.median(wall_s), statistics.median(peak_mib), charge_ah)

    def __str__(self) -> str:
        return f"{self.cpu_s:.2f} s CPU, {self.wall_s:.2f} s wall, {self.peak_mib:.0f} MiB"


def compile_packages() -> None:
    """Does what pip does when it installs them, and has done for the baseline."""
    for package in ("gateway", "plugins", "models"):
        compileall.compile_dir(ROOT / package, quiet=2)


def replay(path: Path, *options: object, runs: int = RUNS) -> Run:
    """With the shipped models, and every message printed."""
    compile_packages()
    pack = "--nominal-ah", PACK.nominal_ah, "--cells-in-series", PACK.cells_in_series, "--chemistry", "nmc"
    done = [measure(PROGRAM, "replay", path, *pack, "--json", *options) for _ in range(runs)]
    messages = map(json.loads, done[0].stdout.splitlines())
    return Run.of(done, sum(one["payload"]["charge_ah"] for one in messages if one["topic"].endswith("/session")))


def baseline(script: str, path: Path, runs: int = RUNS) -> Run:
    """One of the scripts in baselines/."""
    done = [measure(sys.executable, BASELINES / script, path) for _ in range(runs)]
    return Run.of(done, float(done[0].stdout))


def speedup(what: str, product: Run, other: Run) -> float:
    """By CPU time, which other load on the machine changes least. It counts only if the results agree."""
    if not other.charge_ah or abs(product.charge_ah / other.charge_ah - 1) > AGREEMENT:
        raise BenchError(f"{what}: replay counted {product.charge_ah:.3f} Ah, the baseline {other.charge_ah:.3f} Ah")
    return other.cpu_s / product.cpu_s


def growth(what: str, small: Run, large: Run) -> Row:
    """The row for an input and ten times as much."""
    times, more_mib = large.cpu_s / small.cpu_s, large.peak_mib - small.peak_mib
    measured = f"{times:.1f} x the time, {small.peak_mib:.0f} and {large.peak_mib:.0f} MiB"
    is_met = times <= 11 and more_mib <= 0.05 * small.peak_mib
    return Row(f"ten times the {what}", measured, "at most 11 x, memory within 5 %", is_met)
