"""Answers on batteries left out of training, through the same bundle and plugins as in the daemon."""

import json
import math
import time
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from soh_gateway import (
    Calibration,
    Dataset,
    Declined,
    Estimate,
    Estimator,
    InputError,
    Plugins,
    State,
    Trainer,
    Training,
)
from soh_models.data.datasets import batteries_of, require_batteries, subset

MOST_FOLDS = 8
_NO_CHARGE = Declined("no_charge", "the detector finds no charge in the session")
_NOT_FINITE = Declined("plugin_error", "the estimate is not a number")

Split: TypeAlias = tuple[list[str], list[str]]

# Cited: the label noise of Ma et al.'s experiments with the improved Blinex loss.
OUTLIER_SHARE, OUTLIER_SD = 0.05, math.sqrt(2)  # on SOH as a fraction, like the background
BACKGROUNDS = {"ma": (-0.05, 0.05), "ma-paper": (0.0, 0.1)}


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
            lives[name] = list(live_through(subset(dataset, [name]), estimator, training.plugins, conditions))
    return dict(sorted(lives.items()))


def live_through(life: Dataset, estimator: Estimator, plugins: Plugins, conditions: Conditions) -> Iterator[Answer]:
    """One battery's answers. As on the gateway, a charge is estimated before its capacity is learnt."""
    battery = life.battery_type
    state: State = {}
    for place, example in enumerate(life.examples):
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
