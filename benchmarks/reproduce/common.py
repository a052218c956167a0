"""What the papers' modules share."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("SOH_DATA", ROOT.parent / "shared" / "data"))


class Row(NamedTuple):
    """One line of the table. `ours` is measured; `paper` is quoted."""

    method: str
    data: str
    paper: str
    ours: str
    answered: float | None = None
    coverage: float | None = None


def evaluate(dataset: Path, method: str, *options: str) -> dict[str, Any]:
    """The result of `soh-gateway evaluate`."""
    command = [sys.executable, "-m", "soh_gateway", "evaluate", str(dataset), "--method", method, "--json", *options]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command[2:])} failed: {done.stderr}")
    result: dict[str, Any] = json.loads(done.stdout)
    return result
