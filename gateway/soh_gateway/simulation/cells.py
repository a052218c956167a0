"""A training dataset of simulated cells."""

import gzip
from pathlib import Path

import numpy as np

from soh_gateway.datasets.writer import new_folder
from soh_gateway.simulation.pack import CHEMISTRY, Pack

NOMINAL_AH = 5.0
CELLS, CHARGES = 6, 40
STEP_S = 15

_COLUMNS = ("voltage_v", "current_a", "temp_max_c", "soc_pct")
_DESCRIPTION = f"""\
name = "simulated"
chemistry = "{CHEMISTRY}"
nominal_ah = {NOMINAL_AH}
cells_in_series = 1
credit = "Simulated by soh-gateway; no real cell"
licence = "Apache-2.0"
"""


def write_dataset(folder: Path, rng: np.random.Generator) -> None:
    """Whole charges of cells that age from about 103 to 72 %, each labelled with 0.3 % of noise."""
    with new_folder(folder) as new_file:
        labels = ["battery,session,cycle,capacity_ah\n"]
        for name in (f"cell{number + 1}" for number in range(CELLS)):
            cell = Pack(NOMINAL_AH, 1, resistance=rng.normal(1, 0.04))
            lines = ["session,time_s,voltage_v,current_a,temperature_c,soc_pct\n"]
            for session, soh in enumerate(np.linspace(rng.uniform(102, 104), rng.uniform(71, 73), CHARGES), 1):
                rows = cell.charge(soh, (0.0, 1.0), STEP_S, rng)
                table = zip(rows.time_s, *(rows[column] for column in _COLUMNS), strict=True)
                lines += ["{},{:.0f},{:.4f},{:.4f},{:.1f},{:.0f}\n".format(session, *row) for row in table]
                labels.append(f"{name},{session},{25 * session},{soh / 100 * NOMINAL_AH * rng.normal(1, 0.003):.4f}\n")
            new_file(f"{name}.csv.gz").write_bytes(gzip.compress("".join(lines).encode(), 6, mtime=0))
        new_file("labels.csv").write_text("".join(labels))
        new_file("dataset.toml").write_text(_DESCRIPTION)
