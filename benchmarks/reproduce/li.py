"""Li et al., "Random forest regression for online capacity estimation of lithium-ion batteries"."""

import math
from collections.abc import Iterator
from typing import Any

from benchmarks.reproduce.common import DATA, Row, evaluate

PAPER = {"random-forest": "0.82", "gaussian-process": "1.16", "ic-peak-line": "0.93 to 1.59 by ageing group"}


def rows() -> list[Row]:
    """The forest and its two rivals on three kinds of cell. The paper's own cells are private."""
    return [row for name in ("oxford", "xjtu", "tongji") for method in PAPER for row in _rows(name, method)]


def _rows(name: str, method: str) -> Iterator[Row]:
    result = evaluate(DATA / "cells" / name, method)
    paper, ours = f"{PAPER[method]} (private data)", f"{result['rmse_points']:.2f}"
    yield Row(method, f"{name}, cells left out", paper, ours, result["answered"], result["coverage"])
    if (name, method) == ("tongji", "random-forest"):
        groups = _ageing_groups(result["batteries"])
        worst = max(groups, key=groups.__getitem__)
        ours = f"{min(groups.values()):.2f} to {groups[worst]:.2f} ({worst})"
        yield Row(method, f"{name}, cells left out, by ageing group", "0.48 to 1.26 (private data)", ours)


def _ageing_groups(batteries: dict[str, Any]) -> dict[str, float]:
    """The RMSE of each group. A cell's name is its temperature and rates, a dash, and its number."""
    groups: dict[str, list[tuple[float, float]]] = {}
    for name, scores in batteries.items():
        if scores["answered"]:
            pair = (scores["charges"] * scores["answered"], scores["rmse_points"])
            groups.setdefault(name.rpartition("-")[0], []).append(pair)
    return {
        group: math.sqrt(sum(count * rmse**2 for count, rmse in cells) / sum(count for count, _ in cells))
        for group, cells in groups.items()
    }
