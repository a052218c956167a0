"""Ma et al.: one NASA cell trains, with noisy labels, and another is scored. Figures are means over seeds."""

from collections.abc import Iterator
from statistics import fmean

from benchmarks.reproduce.common import DATA, Row, evaluate

CELLS = ("B0005", "B0006", "B0007")
OTHER_CELL = "B0018"
METHODS = ("ib-elm", "elm", "mlp", "rbfnn", "svr", "rvm")
PAIRS = (
    ("B0005", "B0007"),
    ("B0006", "B0007"),
    ("B0007", "B0005"),
    ("B0005", "B0006"),
    ("B0006", "B0005"),
    ("B0007", "B0006"),
)
PAPER = {"ib-elm": "1.37, 1.91, 1.21", "elm": "1.78", "mlp": "1.65", "rbfnn": "2.21", "svr": "1.85", "rvm": "3.13"}
SEEDS = 10

Scores = dict[tuple[str, str, str], list[dict[str, float]]]  # by method, training cell and test cell


def _measure(methods: tuple[str, ...], seeds: int, *options: str) -> Scores:
    found: Scores = {}
    for train in CELLS:
        for seed in range(seeds):
            result = evaluate(DATA / "cells/nasa", ",".join(methods), "--train", train, "--seed", str(seed), *options)
            for method in methods:
                for test, scores in result.get("methods", {method: result})[method]["batteries"].items():
                    found.setdefault((method, train, test), []).append(scores)
    return found


def _row(found: Scores, method: str, data: str, paper: str, pairs: tuple[tuple[str, str], ...] = PAIRS) -> Row:
    def means(key: str) -> list[float]:
        return [fmean(scores[key] for scores in found[method, *pair]) for pair in pairs]

    ours = ", ".join(f"{rmse:.2f}" for rmse in means("rmse_points"))
    return Row(f"{method}", data, paper, ours, min(means("answered")), fmean(means("coverage")))


def rows() -> Iterator[Row]:
    """The six pairs for each method, and how `ib-elm` depends on the noise and on its cut-off."""
    found = _measure(METHODS, SEEDS, "--label-noise", "ma")
    for method in METHODS:
        data = "nasa, noisy labels: 5→7, 6→7, 7→5, 5→6, 6→5, 7→6" if method == "ib-elm" else "the same"
        yield _row(found, method, data, PAPER[method])
    yield _row(found, "ib-elm", "5→18, 6→18, 7→18", "", tuple((cell, OTHER_CELL) for cell in CELLS))
    yield _row(
        _measure(("ib-elm",), SEEDS, "--label-noise", "ma-paper"),
        "ib-elm",
        "six pairs, the paper's U(0, 0.1)",
        PAPER["ib-elm"],
    )
    found = _measure(("ib-elm",), SEEDS, "--label-noise", "ma", "--set", "cut_off_c=0.05")
    yield _row(found, "ib-elm", "six pairs, cut_off_c=0.05", "")
