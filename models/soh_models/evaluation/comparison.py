"""Evaluates methods on batteries left out of training, and gives their scores as JSON or as tables.

Every method sees the same splits and charges, through the same bundles and plugins as in the daemon.
"""

import json
import logging
import math
import statistics
import time
import zlib
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from soh_gateway import Calibration, Dataset, Declined, Estimate, Estimator, GatewayError, InputError, Trainer, Training
from soh_models.data.datasets import require_batteries, subset

MOST_FOLDS = 8
_NO_CHARGE = Declined("no_charge", "the detector finds no charge in the session")
_NOT_FINITE = Declined("plugin_error", "the estimate is not a number")

# Cited: the label noise of Ma et al.'s experiments with the improved Blinex loss.
OUTLIER_SHARE, OUTLIER_SD = 0.05, math.sqrt(2)  # on SOH as a fraction, like the background
BACKGROUNDS = {"ma": (-0.05, 0.05), "ma-paper": (0.0, 0.1)}

Split: TypeAlias = tuple[list[str], list[str]]  # the batteries to train on, and those to test on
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

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Conditions:
    """What every method of a comparison is put through."""

    label_noise: str | None
    calibrate_every: int | None
    calibrate_first: int | None
    uncertainty_percent: float

    def calibrates(self, place: int) -> bool:
        """Whether the charge at this place of a battery's life, counted from 0, comes with its capacity."""
        return place < (self.calibrate_first or 0) or bool(self.calibrate_every and place % self.calibrate_every == 0)


class Answer(NamedTuple):
    """What a model said of one charge, and how long it took. A `calibrated` charge is not scored."""

    session: int
    truth: float
    given: Estimate | Declined
    seconds: float
    calibrated: bool


Lives: TypeAlias = dict[str, list[Answer]]  # by battery, in order of life


def splits(dataset: Dataset, train: list[str] | None, test: list[str] | None) -> list[Split]:
    """The given split or, without one, folds in which each battery is left out once."""
    names = sorted({example.battery for example in dataset.examples})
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


def evaluate(trainer: Trainer, training: Training, folds: Sequence[Split], conditions: Conditions) -> Lives:
    """Trains for each split, and takes each of its test batteries through its life."""
    dataset = labelled = training.dataset
    if conditions.label_noise:
        labelled = with_label_noise(dataset, conditions.label_noise, training.seed)
    lives = {}
    for number, (train, test) in enumerate(folds, 1):
        training.progress(f"{trainer.name}: split {number} of {len(folds)}: testing on {', '.join(test)}")
        bundle = trainer.train(
            replace(training, dataset=subset(labelled, train), progress=lambda text: training.progress(f"  {text}"))
        )
        estimator = training.plugins.load_model(bundle)
        for name in test:
            lives[name] = list(_live_through(training, name, estimator, conditions))
    return dict(sorted(lives.items()))


def _live_through(training: Training, name: str, estimator: Estimator, conditions: Conditions) -> Iterator[Answer]:
    """One battery's answers. As on the gateway, a charge is estimated before its capacity is learnt."""
    battery, plugins = training.dataset.battery_type, training.plugins
    state: dict[str, Any] = {}
    for place, example in enumerate(subset(training.dataset, [name]).examples):
        started_s = time.perf_counter()
        given = plugins.estimate(estimator, example.charge, battery, state) if example.charge else _NO_CHARGE
        seconds = time.perf_counter() - started_s
        if isinstance(given, Estimate) and not math.isfinite(given.soh_percent + given.sd_points):
            given = _NOT_FINITE
        if conditions.calibrates(place) and example.charge:
            capacity_ah = example.soh_percent / 100 * battery.nominal_ah
            measured = Calibration("label", 0.0, capacity_ah, conditions.uncertainty_percent).estimate(battery)
            plugins.learn(estimator, example.charge, measured, battery, state)
        state = json.loads(json.dumps(state, allow_nan=False))
        yield Answer(example.session, example.soh_percent, given, seconds, conditions.calibrates(place))


def with_label_noise(dataset: Dataset, kind: str, seed: int) -> Dataset:
    """A label's noise depends on the seed, its battery and its session alone, so every split sees the same."""
    examples = []
    for example in dataset.examples:
        random = np.random.default_rng([seed, zlib.crc32(f"{example.battery}/{example.session}".encode())])
        noise = random.normal(0, OUTLIER_SD) if random.random() < OUTLIER_SHARE else random.uniform(*BACKGROUNDS[kind])
        examples.append(replace(example, soh_percent=example.soh_percent + 100 * noise))
    return replace(dataset, examples=tuple(examples))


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

    def method_table(self) -> Table:
        """Each method's scores over all batteries."""
        return score_table("method", [(method, scores(lives.values())) for method, lives in self.answers.items()])

    def notes(self) -> Iterator[str]:
        """What a reader of the scores must know."""
        if self.conditions.label_noise:
            yield f"The training labels had the noise {self.conditions.label_noise!r}, with seed {self.seed}."
        totals = {method: scores(lives.values()) for method, lives in self.answers.items()}
        if calibrations := next(iter(totals.values()))["calibrations"]:
            yield f"{calibrations} charges came with their true capacity, and are not scored for any method."
        for method, scored in totals.items():
            if scored["declined"]:
                yield f"{method} declined {', '.join(f'{n} as {code}' for code, n in scored['declined'].items())}."
        if len(totals) > 1 and any(scored["declined"] for scored in totals.values()):
            yield "A method's errors are over the charges that it answered, which differ between methods."
        for method, error in self.failures.items():
            yield f"{method} is left out: {error}"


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


def as_text(comparison: Comparison) -> str:
    """A row for each battery if there is one method, and otherwise a row for each method."""
    lives, *others = comparison.answers.values()
    by_battery = [*((name, scores([life])) for name, life in lives.items()), ("all", scores(lives.values()))]
    table = comparison.method_table() if others else score_table("battery", by_battery)
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = ("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in table)
    title = f"{', '.join(comparison.answers)} on {comparison.dataset.name}"
    return "\n".join([f"{title}, batteries left out of training; errors in SOH points", *lines, *comparison.notes()])
