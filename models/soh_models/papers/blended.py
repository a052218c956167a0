"""She et al., "Offline and Online Blended Machine Learning for Lithium-Ion Battery Health State Estimation"."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from soh_gateway import Bundle, Floats, Trainer, Training
from soh_models.export.graphs import Graph, GraphModel, Rescaled
from soh_models.papers.incremental_capacity import CURVE_SETTINGS, PEAK, curve_design
from soh_models.papers.migration import Migrated
from soh_models.papers.polynomials import Polynomial
from soh_models.training.design import Design, thinned
from soh_models.training.regression import Settings, grid, train_regressor, with_card
from soh_models.training.settings import Choice, Setting, read_settings

NETWORK_SETTINGS = {"nodes": Setting(25, 2, 200), "steps": Setting(1000, 0, 100_000), "width": Setting(None, 0.1, 20.0)}
POOL_SETTINGS: Mapping[str, Setting | Choice] = {
    "models": Setting(12, 2, 200),
    "rule": Choice("every", ("first", "every")),
    "horizon": Setting(5, 1, 1000),
}
# Assumed values.
WIDTHS = (1.0, 3.0)
MOST_CHARGES = 600  # for one network
FEWEST_CHARGES = 8  # of a battery that has a model to itself


def _read(training: Training, own: Mapping[str, Setting | Choice]) -> Settings:
    names = list(dict.fromkeys(example.battery for example in training.dataset.examples))
    return read_settings(training.settings, {"base": Choice(None, names), **own, **CURVE_SETTINGS})


def _batteries(rows: Design, settings: Settings) -> list[Design]:
    """Each battery's rows, the base's first. While the base is left out for validation, the next stands in."""
    lives = [rows.take(rows.batteries == name) for name in rows.names]
    lives = [life for life in lives if len(life.soh) >= FEWEST_CHARGES] or [rows]
    return sorted(lives, key=lambda life: life.names[0] != settings.get("base"))


def _base(rows: Design, settings: Settings, mean: float = 0.0, spread: float = 1.0) -> Polynomial:
    life = _batteries(rows, settings)[0]
    return Polynomial.fit(life.vectors, (life.soh - mean) / spread, PEAK, 3)


class Base(Trainer):
    """She's base model alone: a cubic in the height of the peak, from one battery."""

    name = "sbc-base"

    def train(self, training: Training) -> Bundle:
        settings = _read(training, {})
        return train_regressor(self.name, training, curve_design(training, settings), _base, [settings])


@dataclass
class Migration(Trainer):
    """A cubic in the height of the peak from one battery, migrated to the others by a network."""

    name: str
    first: Literal["base", "leaky-relu"] = "base"
    last: Literal["rbf", "tanh"] = "rbf"

    def train(self, training: Training) -> Bundle:
        return self._train(training, _read(training, NETWORK_SETTINGS))

    def _train(self, training: Training, settings: Settings) -> Bundle:
        rows, fit = curve_design(training, settings), partial(self._fit, training.seed)
        return train_regressor(self.name, training, rows, fit, grid(settings, width=WIDTHS))

    def _fit(self, seed: int, rows: Design, settings: Settings) -> GraphModel:
        others = ~np.isin(rows.batteries, _batteries(rows, settings)[0].names)
        # Without a base model, the network has the base's battery to learn from as well.
        is_apart = self.first == "base" and others.sum() >= FEWEST_CHARGES
        return self._migrate(seed, rows, rows.take(others) if is_apart else rows, settings)

    def _migrate(self, seed: int, rows: Design, target: Design, settings: Settings) -> GraphModel:
        mean, spread, target = float(rows.soh.mean()), float(rows.soh.std()) or 1.0, target.thinned(MOST_CHARGES)
        labels, blank = (
            (target.soh - mean) / spread,
            Migrated(_base(rows, settings, mean, spread), self.first, self.last, {}),
        )
        model = blank.started(target.vectors, labels, settings["nodes"], settings["width"], seed)
        return Rescaled(model.descended(target.vectors, labels, settings["steps"]), spread, mean)


@dataclass(frozen=True)
class Pool(GraphModel):
    """Models side by side, with an output for each."""

    models: Sequence[GraphModel]

    def predict(self, vectors: Floats) -> Floats:
        return np.column_stack([model.predict(vectors) for model in self.models])

    def build(self, graph: Graph, vectors: str) -> str:
        return graph.add("Concat", *(model.build(graph, vectors) for model in self.models), axis=1)


class Blended(Migration):
    """A pool of migrated models, one for each battery, which the gateway reweights at each capacity test."""

    def train(self, training: Training) -> Bundle:
        bundle = self._train(training, _read(training, {**NETWORK_SETTINGS, **POOL_SETTINGS}))
        return with_card(bundle, runtime="onnx-pool")

    def _fit(self, seed: int, rows: Design, settings: Settings) -> GraphModel:
        lives = _batteries(rows, settings)
        if len(lives) == 1:  # the pool's models then differ by their bootstrap samples alone
            draws = np.random.default_rng(seed).integers(len(rows.soh), size=(2, len(rows.soh)))
            lives = [rows.take(draw) for draw in draws]
        return Pool([self._migrate(seed, rows, life, settings) for life in thinned(lives, settings["models"])])


PLUGINS = (
    Base(),
    Migration("sbc-rbfnn"),
    Migration("lrelu-rbfnn", first="leaky-relu"),
    Migration("sbc-ann", last="tanh"),
    Blended("blended"),
)
