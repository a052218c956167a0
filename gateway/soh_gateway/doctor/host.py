"""The computer itself: its clock, its disk and its models."""

import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from soh_gateway.api.times import DAY_S, iso
from soh_gateway.config import BatteryConfig
from soh_gateway.doctor.check import Check
from soh_gateway.plugins.estimator_set import GuardedEstimatorSet
from soh_gateway.plugins.registry import Plugins
from soh_gateway.plugins.supervisor import Guard

LEAST_MB, AMPLE_MB = 20, 300


def check_clock(now_s: float | None = None) -> Check:
    """The clock cannot be right if it is earlier than this program's own files."""
    now_s, fix = now_s or time.time(), "Turn on network time (sudo timedatectl set-ntp true), or fit a clock module"
    if now_s < Path(__file__).stat().st_mtime - DAY_S:
        return Check("clock", "fault", f"it shows {iso(now_s)}, which is before this program was installed", fix)
    try:
        command = ["timedatectl", "show", "--value", "--property", "NTPSynchronized"]
        synchronised = subprocess.run(command, capture_output=True, text=True, check=False, timeout=5).stdout.strip()
    except (OSError, subprocess.TimeoutExpired):
        synchronised = ""
    if synchronised == "no":
        return Check("clock", "warning", f"it shows {iso(now_s)}, and is not synchronised", fix)
    return Check("clock", "ok", iso(now_s))


def check_disk(state_dir: Path) -> Check:
    """The state directory or, while there is none, the place where it will be made."""
    place = next(folder for folder in (state_dir, *state_dir.parents) if os.path.exists(folder))  # noqa: PTH110
    free_mb = shutil.disk_usage(place).free / 1e6
    text = f"{free_mb:.0f} MB are free for {state_dir}"
    if not place.is_dir():
        return Check("disk", "fault", f"{place} is not a folder", "Choose another state_dir")
    if os.statvfs(place).f_flag & os.ST_RDONLY:
        return Check("disk", "fault", f"{place} is read-only", "Check the card, or choose another state_dir")
    if free_mb < AMPLE_MB:
        return Check("disk", "fault" if free_mb < LEAST_MB else "warning", text, "Free some space")
    if not os.access(place, os.W_OK):
        fix = "The service has a user of its own. To run the gateway as this one, choose another state_dir"
        return Check("disk", "warning", f"this user cannot write to {place}", fix)
    return Check("disk", "ok", text)


def check_models(entry: BatteryConfig, plugins: Plugins) -> Iterator[Check]:
    """Loads them as the daemon does."""
    methods = GuardedEstimatorSet(plugins, Guard(), entry.battery, entry.tracker, entry.models, settings=entry.settings)
    for fault in methods.faults:
        fix = "Mend that, or list only usable folders in models"
        yield Check("models", "warning" if entry.models is None else "fault", str(fault), fix)
    if entry.models != () and None in (entry.battery.chemistry, entry.battery.cells_in_series):
        text = "no model can answer, and no charge can serve as a reference"
        yield Check("models", "warning", text, "Set chemistry and cells_in_series")
    elif not methods.faults:
        loaded = [name for name in methods.estimators if name not in plugins.all("estimator")]
        yield Check("models", "ok", ", ".join(loaded) or "none")
