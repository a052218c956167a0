"""From a design and a way of fitting to a bundle: the steps that all methods share."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from soh_gateway import Bundle, Declined, Floats, Training
from soh_models.export.checked import Regressor, export_regressor
from soh_models.training.cards import regressor_card
from soh_models.training.design import Design

SENSOR_OFFSET_V = 0.002  # per cell: the assumed standard deviation between one BMS and the next
SENSOR_CHARGES = 40  # on which its effect is measured

Settings: TypeAlias = Mapping[str, Any]
Fit: TypeAlias = Callable[[Design, Settings], Regressor]
"""Fits a model from `rows.vectors`, which are standardised, to `rows.soh`, which is in percent."""


@dataclass(frozen=True)
class Fitted:
    """A model, and the scaling of its input."""

    model: Regressor
    offset: Floats
    scale: Floats

    def scaled(self, vectors: Floats) -> Floats:
        """Feature vectors as the model takes them."""
        return (vectors - self.offset) / self.scale

    def predict(self, vectors: Floats) -> Floats:
        """SOH from feature vectors. A model with several outputs gives their mean."""
        soh: Floats = self.model.predict(self.scaled(vectors)).reshape(len(vectors), -1).mean(axis=1)
        return soh

    def bundle(self, method: str, training: Training, rows: Design, settings: Settings, errors: Floats) -> Bundle:
        """The `onnx-regressor` bundle. `errors` are those of `left_out_errors`."""
        scaling = {"offset": self.offset.tolist(), "scale": self.scale.tolist()}
        card = regressor_card(method, training, rows, errors, self._sensor_sd(training, rows))
        card |= {"scaling": scaling, "settings": dict(settings)}
        return Bundle(card, {"model.onnx": export_regressor(self.model, self.scaled(rows.vectors))})

    def _sensor_sd(self, training: Training, rows: Design) -> float:
        """How far the estimates move if every voltage reads `SENSOR_OFFSET_V` too high.

        A laboratory's cells share one cycler, so leaving one out does not show this error.
        """
        battery, examples = training.dataset.battery_type, training.dataset.examples
        offset_v, moves = SENSOR_OFFSET_V * (battery.cells_in_series or 1), []
        for charge in (e.charge for e in examples[:: len(examples) // SENSOR_CHARGES + 1] if e.charge):
            feature = training.plugins.get("feature", rows.feature)
            high = replace(
                charge, samples=charge.samples.with_columns(voltage_v=charge.samples["voltage_v"] + offset_v)
            )
            pair = [feature.extract(version, battery, rows.parameters) for version in (charge, high)]
            vectors = np.array([features["vector"] for features in pair if not isinstance(features, Declined)])
            if len(vectors) == 2 and np.isfinite(vectors).all():
                moves.append(np.ptp(self.predict(vectors)))
        return math.sqrt(np.mean(np.square(moves))) if moves else 0.0


def fit_standardised(rows: Design, fit: Fit, settings: Settings) -> Fitted:
    """Gives each element of the vectors a mean of 0 and a standard deviation of 1 over these rows, and fits."""
    offset, spread = rows.vectors.mean(axis=0), rows.vectors.std(axis=0)
    varies = spread > 1e-9 * np.abs(offset)
    scale = np.where(varies, spread, np.maximum(np.abs(offset), 1.0))
    return Fitted(fit(replace(rows, vectors=(rows.vectors - offset) / scale), settings), offset, scale)


def left_out_errors(rows: Design, fit: Fit, settings: Settings) -> Floats:
    """Each row's error under a model that was scaled and fitted without its fold."""
    errors = np.empty(len(rows.soh))
    for out in rows.folds():
        errors[out] = fit_standardised(rows.take(~out), fit, settings).predict(rows.vectors[out]) - rows.soh[out]
    return errors


def score(rows: Design, errors: Floats) -> float:
    """The RMSE over the credible labels; infinite if a fit gave NaN."""
    return math.sqrt(np.mean(errors[rows.credible] ** 2)) if np.isfinite(errors).all() else math.inf


def grid(settings: Settings, **choices: Iterable[Any]) -> list[Settings]:
    """Candidates: `settings` with every combination of those `choices` that it does not already fix."""
    free = {name: values for name, values in choices.items() if name not in settings}
    return [{**settings, **dict(zip(free, values, strict=True))} for values in itertools.product(*free.values())]


def choose(rows: Design, fit: Fit, candidates: Sequence[Settings]) -> tuple[Settings, Floats]:
    """The candidate with the best score on rows left out, and its errors."""
    tried = ((settings, left_out_errors(rows, fit, settings)) for settings in candidates)
    return min(tried, key=lambda pair: score(rows, pair[1]))


def train_regressor(method: str, training: Training, rows: Design, fit: Fit, candidates: Sequence[Settings]) -> Bundle:
    """Chooses among the candidates, fits all rows with the best, and exports the model with its card.

    The card keeps the chosen settings, so they must be JSON. `fit` sees every label, outliers too;
    only the choice and the interval leave those out. To add to the card, use `with_card`.
    """
    if len(candidates) > 1:
        training.progress(f"trying {len(candidates)} settings on {rows.validation}")
    settings, errors = choose(rows, fit, candidates)
    return fit_standardised(rows, fit, settings).bundle(method, training, rows, settings, errors)


def with_card(bundle: Bundle, **entries: Any) -> Bundle:
    """The bundle with these entries added to its card, or replaced."""
    return replace(bundle, card={**bundle.card, **entries})
