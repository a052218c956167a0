"""Error on batteries left out of training, through the same bundle and plugins as in the daemon."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from soh_gateway import Dataset, Declined, Estimate, InputError, State, Trainer, Training
from soh_models.datasets import batteries_of, require_batteries, subset

MOST_FOLDS = 8
_NO_CHARGE = Declined("no_charge", "the detector finds no charge in the record")

Split: TypeAlias = tuple[list[str], list[str]]
Answer: TypeAlias = tuple[float, Estimate | Declined]  # the truth, and what the model said


def splits(dataset: Dataset, train: list[str] | None, test: list[str] | None) -> list[Split]:
    """The given split or, without one, folds in which each battery is left out once."""
    names = batteries_of(dataset)
    require_batteries([*(train or ()), *(test or ())], names)
    if train or test:
        found = [(train or _others(names, test or []), test or _others(names, train or []))]
    else:
        groups = [names[fold::MOST_FOLDS] for fold in range(min(MOST_FOLDS, len(names)))]
        found = [(_others(names, group), group) for group in groups]
    for training, testing in found:
        if both := sorted(set(training) & set(testing)):
            raise InputError(f"{both[0]} is in both --train and --test. A battery is scored only if it was left out")
        if not training or not testing:
            raise InputError("evaluation needs one battery to train on and another to test on")
    return found


def _others(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    return [name for name in names if name not in taken]


def evaluate(trainer: Trainer, training: Training, folds: Sequence[Split]) -> dict[str, Any]:
    """The scores over all tested charges, and for each battery."""
    dataset, plugins = training.dataset, training.plugins
    answers: dict[str, list[Answer]] = {}
    for number, (train, test) in enumerate(folds, 1):
        training.progress(f"split {number} of {len(folds)}: testing on {', '.join(test)}")
        bundle = trainer.train(replace(training, dataset=subset(dataset, train), progress=lambda text: None))
        estimator = plugins.load_model(bundle)
        states: dict[str, State] = {name: {} for name in test}
        for example in subset(dataset, test).examples:
            state, charge = states[example.battery], example.charge
            answer = plugins.estimate(estimator, charge, dataset.battery_type, state) if charge else _NO_CHARGE
            answers.setdefault(example.battery, []).append((example.soh_percent, answer))
    return {
        "dataset": dataset.name,
        "method": trainer.name,
        **_scores([answer for own in answers.values() for answer in own]),
        "batteries": {name: _scores(answers[name]) for name in sorted(answers)},
    }


def _scores(answers: Sequence[Answer]) -> dict[str, Any]:
    given = [(truth, answer) for truth, answer in answers if isinstance(answer, Estimate)]
    errors = np.abs([answer.soh_percent - truth for truth, answer in given])
    held = [answer.interval_percent[0] <= truth <= answer.interval_percent[1] for truth, answer in given]
    return {
        "charges": len(answers),
        "answered": len(given) / len(answers),
        "rmse_points": math.sqrt(np.mean(errors**2)) if given else None,
        "max_error_points": float(errors.max()) if given else None,
        "coverage": float(np.mean(held)) if given else None,
        "declined": dict(Counter(answer.code for _, answer in answers if isinstance(answer, Declined))),
    }


def table(result: dict[str, Any]) -> str:
    """The result of `evaluate`, for people."""
    rows = [*result["batteries"].items(), ("all", result)]
    width = max(len("battery"), *(len(name) for name, _ in rows))
    lines = [
        f"{result['method']} on {result['dataset']}, batteries left out of training; errors in SOH points",
        f"{'battery':{width}}  charges  answered      RMSE   maximum  coverage",
    ]
    for name, scores in rows:
        figures = (scores[key] for key in ("answered", "rmse_points", "max_error_points", "coverage"))
        cells = "".join(f"{'-':>10}" if figure is None else f"{figure:10.2f}" for figure in figures)
        lines.append(f"{name:{width}}  {scores['charges']:7}{cells}")
    if result["declined"]:
        lines.append("declined: " + ", ".join(f"{count} as {code}" for code, count in result["declined"].items()))
    return "\n".join(lines)
