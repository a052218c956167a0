"""A comparison in words and tables, for the terminal and the report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from soh_models.evaluation.comparison import Comparison, scores
from soh_models.evaluation.held_out import Lives

Table: TypeAlias = Sequence[Sequence[str]]  # the first row is the header

_COLUMNS = {
    "charges": ("charges", 1, 0),  # heading, factor, decimals
    "answered": ("answered %", 100, 1),
    "rmse_points": ("RMSE", 1, 2),
    "mae_points": ("MAE", 1, 2),
    "max_error_points": ("maximum", 1, 2),
    "mape_percent": ("MAPE %", 1, 2),
    "rep_percent": ("REP %", 1, 2),
    "coverage": ("coverage %", 100, 1),
    "estimate_time_s": ("time ms", 1000, 2),
}


def battery_table(lives: Lives) -> Table:
    """One method's scores for each battery, and for all."""
    rows = [(name, scores([life])) for name, life in lives.items()]
    return score_table("battery", [*rows, ("all", scores(lives.values()))])


def method_table(comparison: Comparison) -> Table:
    """Each method's scores over all batteries."""
    return score_table("method", [(method, scores(lives.values())) for method, lives in comparison.answers.items()])


def score_table(heading: str, rows: Sequence[tuple[str, Mapping[str, Any]]]) -> Table:
    """A row for each name and its `scores`."""
    table = [[heading, *(title for title, _, _ in _COLUMNS.values())]]
    for name, scored in rows:
        cells = (
            "-" if scored[key] is None else f"{factor * scored[key]:.{decimals}f}"
            for key, (_, factor, decimals) in _COLUMNS.items()
        )
        table.append([name, *cells])
    return table


def notes(comparison: Comparison) -> Iterator[str]:
    """What a reader of the scores must know."""
    conditions = comparison.conditions
    if conditions.label_noise:
        yield f"The training labels had the noise {conditions.label_noise!r}, with seed {comparison.seed}."
    totals = {method: scores(lives.values()) for method, lives in comparison.answers.items()}
    if calibrations := next(iter(totals.values()))["calibrations"]:
        yield f"{calibrations} charges came with their true capacity, and are not scored for any method."
    for method, scored in totals.items():
        if scored["declined"]:
            yield f"{method} declined {', '.join(f'{n} as {code}' for code, n in scored['declined'].items())}."
    if len(totals) > 1 and any(scored["declined"] for scored in totals.values()):
        yield "A method's errors are over the charges that it answered, which differ between methods."
    for method, error in comparison.failures.items():
        yield f"{method} is left out: {error}"


def as_text(comparison: Comparison) -> str:
    """A row for each battery if there is one method, and otherwise a row for each method."""
    lives, *others = comparison.answers.values()
    table = method_table(comparison) if others else battery_table(lives)
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = ("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in table)
    title = f"{', '.join(comparison.answers)} on {comparison.dataset.name}"
    return "\n".join([f"{title}, batteries left out of training; errors in SOH points", *lines, *notes(comparison)])
