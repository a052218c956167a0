"""What a group of measurements is given and gives, and the cost of a whole process."""

import json
import subprocess
import sys
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
PROGRAM = str(Path(sys.executable).with_name("soh-gateway"))
# A child's peak memory starts at its parent's, so the parent is this small process.
_LAUNCHER = """
import json, os, sys, time
start_s = time.monotonic()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
print("\\n" + json.dumps([usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, time.monotonic() - start_s]), end="")
sys.exit(status != 0)
"""


class BenchError(Exception):
    """A measurement could not be made, or the product and its baseline disagree."""


@dataclass(frozen=True)
class Bench:
    """`folder` is empty, and is deleted afterwards. Sizes and durations are multiplied by `scale`."""

    folder: Path
    scale: float


@dataclass(frozen=True)
class Row:
    """One line of the table. `is_met` is None for a figure without a target."""

    what: str
    measured: str
    target: str = ""
    is_met: bool | None = None


@dataclass(frozen=True)
class Usage:
    """A finished process: its user and system time, its peak resident memory, what it printed, and its duration."""

    cpu_s: float
    peak_mib: float
    stdout: str
    wall_s: float


def support(name: str) -> Any:
    """One of the tests' helper modules."""
    if (folder := str(ROOT / "tests")) not in sys.path:
        sys.path.append(folder)
    return import_module(f"support.{name}")


def measure(*command: object) -> Usage:
    """Runs a command to its end."""
    words = [str(word) for word in command]
    done = subprocess.run([sys.executable, "-S", "-c", _LAUNCHER, *words], capture_output=True, text=True, check=False)
    if done.returncode:
        raise BenchError(f"{' '.join(words)} failed: {done.stderr.strip()}")
    stdout, _, usage = done.stdout.rpartition("\n")
    cpu_s, peak_mib, wall_s = json.loads(usage)
    return Usage(cpu_s, peak_mib, stdout, wall_s)
