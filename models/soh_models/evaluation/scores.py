"""The figures of an evaluation."""

import math
import statistics
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from soh_gateway import Declined, Estimate
from soh_models.evaluation.held_out import Answer


def scores(lives: Collection[Sequence[Answer]]) -> dict[str, Any]:
    """The figures over all scored charges of these batteries. One that nothing supports is None."""
    scored = [answer for life in lives for answer in life if not answer.calibrated]
    given = estimates(scored)
    errors = [abs(estimate.soh_percent - answer.truth) for answer, estimate in given]
    intervals = [(answer.truth, *estimate.interval_percent) for answer, estimate in given]
    return {
        "charges": len(scored),
        "calibrations": sum(map(len, lives)) - len(scored),
        "answered": len(given) / len(scored) if scored else None,
        "rmse_points": _rmse(scored),
        "mae_points": _mean(errors),
        "mape_percent": _mean([100 * error / answer.truth for error, (answer, _) in zip(errors, given, strict=True)]),
        "max_error_points": max(errors, default=None),
        "rep_percent": _mean([rep for life in lives if (rep := _rep_percent(life)) is not None]),
        "coverage": _mean([low <= truth <= high for truth, low, high in intervals]),
        "estimate_time_s": statistics.median(answer.seconds for answer, _ in given) if given else None,
        "declined": dict(Counter(answer.given.code for answer in scored if isinstance(answer.given, Declined))),
    }


def estimates(answers: Sequence[Answer]) -> list[tuple[Answer, Estimate]]:
    """The scored answers that give a figure."""
    return [
        (answer, answer.given) for answer in answers if isinstance(answer.given, Estimate) and not answer.calibrated
    ]


def _mean(values: Sequence[float]) -> float | None:
    return statistics.fmean(values) if values else None


def _rmse(answers: Sequence[Answer]) -> float | None:
    squares = [(estimate.soh_percent - answer.truth) ** 2 for answer, estimate in estimates(answers)]
    return math.sqrt(statistics.fmean(squares)) if squares else None


def _rep_percent(life: Sequence[Answer]) -> float | None:
    """She et al.'s relative error percentage (their equation 17): a battery's RMSE over the range of its SOH."""
    rmse, truths = _rmse(life), [answer.truth for answer in life]
    span = max(truths) - min(truths)
    return 100 * rmse / span if rmse is not None and span else None
