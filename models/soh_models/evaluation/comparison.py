"""One or more methods, evaluated on the same splits and charges."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from soh_gateway import Dataset, GatewayError, InputError, Trainer, Training
from soh_models.evaluation.held_out import Conditions, Lives, Split, evaluate
from soh_models.evaluation.scores import scores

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
        """One method's figures stand at the top; several methods' stand under `methods`, by name."""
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
