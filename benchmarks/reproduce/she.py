"""She et al., "Offline and Online Blended Machine Learning for Lithium-Ion Battery Health State Estimation".

The paper's figure is the mean of the test cells' RMSEs, so ours is too. The RMSE over all charges stands beside it.
"""

import math
from collections.abc import Sequence
from statistics import fmean

from benchmarks.reproduce.common import DATA, Row, evaluate

CASES = ("Cell2,Cell3,Cell8", "Cell4,Cell3,Cell6", "Cell1,Cell2,Cell7", "Cell7,Cell1,Cell8")  # the base comes first
LONE_CELLS = ("Cell1", "Cell3", "Cell7", "Cell8")
EVERY_5 = ("--calibrate-every", "5")
NARROW = ("--set", "low_v=3.7", "--set", "width_v=0.2")


def rows() -> list[Row]:
    """The paper's tables I, II and III, and the project's own method on the same cases."""
    lone, cases = "oxford, trained on each of cells 1, 3, 7 and 8", "oxford, the four cases"
    every_5, narrow = f"{cases}, every 5th charge calibrated", "from 3.7-3.9 V"
    first_5 = ("--calibrate-first", "5", "--set", "rule=first")
    return [
        _row("ic-peak", lone, "0.80", LONE_CELLS),
        _row("ic-multipoint", lone, "1.34", LONE_CELLS),
        _row("ic-area", f"{lone}; 20 mV", "0.81", LONE_CELLS),
        _row("ic-area", f"{lone}; 200 mV", "1.20", LONE_CELLS, "--set", "area_v=0.2"),
        _row("sbc-base", cases, "0.78", CASES),
        _row("lrelu-rbfnn", cases, "0.66", CASES),
        _row("sbc-ann", cases, "0.62", CASES),
        _row("sbc-rbfnn", cases, "0.54", CASES),
        _row("sbc-rbfnn", f"{cases}, on the charges that score blended", "-", CASES, *EVERY_5),
        _row("blended", every_5, "0.45", CASES, *EVERY_5),
        _row("blended", f"{cases}, the first 5 charges calibrated", "0.48", CASES, *first_5),
        _row("ic-anchored", f"{every_5}, {narrow}", "0.45 (blended)", CASES, *EVERY_5, *NARROW),
        _row("ic-anchored", f"{cases}, no calibration, {narrow}", "0.54 (sbc-rbfnn)", CASES, *NARROW),
        # These cells had no part in the choice of ic-anchored's model.
        *(
            _row(method, "nasa, cells left out, every 5th charge calibrated", "-", [""], *EVERY_5, dataset="nasa")
            for method in ("blended", "ic-anchored")
        ),
    ]


def _row(method: str, data: str, paper: str, splits: Sequence[str], *options: str, dataset: str = "oxford") -> Row:
    results = [
        evaluate(DATA / "cells" / dataset, method, *(["--train", train] if train else []), *options) for train in splits
    ]
    cells = [cell for result in results for cell in result["batteries"].values()]
    answered = [result["charges"] * result["answered"] for result in results]
    overall = math.sqrt(fmean([result["rmse_points"] ** 2 for result in results], answered))
    return Row(
        method,
        data,
        paper,
        f"{fmean(cell['rmse_points'] for cell in cells):.2f} ({overall:.2f} over all charges)",
        sum(answered) / sum(result["charges"] for result in results),
        fmean([result["coverage"] for result in results], answered),
    )
