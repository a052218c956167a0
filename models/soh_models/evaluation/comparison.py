"""Evaluates one or more methods on the same splits and charges, and scores their answers."""

import logging
import math
import statistics
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from soh_gateway import Dataset, Declined, Estimate, GatewayError, InputError, Trainer, Training
from soh_models.evaluation.held_out import Answer, Conditions, Lives, Split, evaluate

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Comparison:
    """The answers of the methods that ran, and the errors of those that did not."""

    dataset: Dataset
    seed: int
    conditions: Conditions
    answers: dict[str, Lives]
    failures: dict[str, GatewayError]

    def as_json(self) -> dict[str, Any]:
        """One method's scores stand at the top; several methods' stand under `methods`, by name."""
        shared = {"dataset": self.dataset.name, "seed": self.seed, **asdict(self.conditions)}
        methods = {
            method: {
                "method": method,
                **scores(lives.values()),
                "batteries": {name: scores([life]) for name, life in lives.items()},
            }
            for method, lives in self.answers.items()
        }
        if len(methods) + len(self.failures) == 1:
            return shared | methods.popitem()[1]
        return shared | {"methods": methods, "failed": {method: str(error) for method, error in self.failures.items()}}


def compare(
    trainers: Sequence[Trainer], training: Training, folds: Sequence[Split], conditions: Conditions
) -> Comparison:
    """A method that fails is left out, with a warning. If all do, that is an error."""
    answers, failures = {}, {}
    for trainer in trainers:
        try:
            answers[trainer.name] = evaluate(trainer, _with_own_settings(training, trainer.name), folds, conditions)
        except Exception as error:  # a trainer is a plugin, and its bug must not cost the others' results
            failures[trainer.name] = error if isinstance(error, GatewayError) else GatewayError(f"failed: {error!r}")
            if len(trainers) > 1:
                log.warning("%s is left out: %s", trainer.name, failures[trainer.name])
    if not answers:
        kind = InputError if all(isinstance(error, InputError) for error in failures.values()) else GatewayError
        raise kind("; ".join(f"{method}: {error}" for method, error in failures.items()))
    return Comparison(training.dataset, training.seed, conditions, answers, failures)


def _with_own_settings(training: Training, method: str) -> Training:
    """`name` is for every method, and `method.name` for one."""
    given, prefix = training.settings.items(), f"{method}."
    own = {name.removeprefix(prefix): value for name, value in given if name.startswith(prefix)}
    return replace(training, settings={name: value for name, value in given if "." not in name} | own)


def scores(lives: Collection[Sequence[Answer]]) -> dict[str, Any]:
    """The scores over all scored charges of these batteries. One that nothing supports is None."""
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
    """The scored answers that give an SOH."""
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
