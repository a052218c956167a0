"""She et al., "Offline and Online Blended Machine Learning for Lithium-Ion Battery Health State Estimation".

Their migrated model is a base model between two slope-bias corrections, and then a layer of nodes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from soh_gateway import Bundle, Floats, Trainer, Training
from soh_models.export.checked import Graph, GraphModel, Rescaled, Tensor
from soh_models.export.kernels import Kernel, KernelMachine, fit_rbf_network, squared_distances
from soh_models.export.networks import LEAK, Layer, Network, ridge
from soh_models.papers.incremental_capacity import CURVE_SETTINGS, PEAK, Polynomial, curve_design
from soh_models.training.design import Design, thinned
from soh_models.training.regression import Settings, grid, train_regressor, with_card
from soh_models.training.settings import Choice, Setting, read_settings

NETWORK_SETTINGS = {"nodes": Setting(25, 2, 200), "steps": Setting(1000, 0, 100_000), "width": Setting(None, 0.1, 20.0)}
POOL_SETTINGS: Mapping[str, Setting | Choice] = {
    "models": Setting(12, 2, 200),
    "rule": Choice("every", ("first", "every")),
    "horizon": Setting(5, 1, 1000),
}
CORRECTIONS = 5  # the paper's l and m
# Assumed values.
LEARNING_RATE = 0.01
SCATTER = 0.1  # of the first slopes and biases, around those that change nothing
PENALTY = 1e-5  # on the last layer's squared weights
WIDTHS = (1.0, 3.0)
MOST_CHARGES = 600  # for one network
FEWEST_CHARGES = 8  # of a battery that has a model to itself


@dataclass(frozen=True)
class Migrated(GraphModel):
    """Equations 9 to 11, for labels of about unit size. `weights` holds all that gradient descent changes.

    `first` is the function of layer 1, and `last` the kind of node in layer 3.
    """

    base: Polynomial
    first: Literal["base", "leaky-relu"]
    last: Literal["rbf", "tanh"]
    weights: dict[str, Floats]

    def _head(self) -> GraphModel:
        w = self.weights
        if self.last == "rbf":
            return KernelMachine([Kernel("gaussian", np.exp(w["sizes"]))], w["nodes"], w["w3"], w["b3"].item())
        return Network([Layer(w["nodes"].T, w["sizes"], "tanh"), Layer(w["w3"][:, None], w["b3"])])

    def _layers(self, vectors: Floats) -> tuple[Floats, Floats, Floats]:
        """Layer 1's inputs and outputs, and layer 2's outputs."""
        x = vectors @ self.base.selector[:, None] * self.weights["w1"] + self.weights["b1"]
        values = self.base.at(x) if self.first == "base" else np.maximum(x, LEAK * x)
        return x, values, values @ self.weights["w2"] + self.weights["b2"]

    def predict(self, vectors: Floats) -> Floats:
        return self._head().predict(self._layers(vectors)[2])

    def loss_and_gradients(self, vectors: Floats, labels: Floats) -> tuple[float, dict[str, Floats]]:
        """Half of the mean squared error and the penalty, and its gradient by backpropagation."""
        w = self.weights
        x, values, z = self._layers(vectors)
        if self.last == "rbf":
            sharpness = np.exp(-2 * w["sizes"])
            squares = squared_distances(z, w["nodes"]) * sharpness
            nodes = np.exp(-squares / 2)
        else:
            nodes = np.tanh(z @ w["nodes"].T + w["sizes"])
        errors = nodes @ w["w3"] + w["b3"] - labels
        by_output = errors / len(labels)
        by_node = by_output[:, None] * w["w3"]
        if self.last == "rbf":
            pull = by_node * nodes * sharpness
            by_z = pull @ w["nodes"] - pull.sum(axis=1)[:, None] * z
            last = {
                "nodes": pull.T @ z - pull.sum(axis=0)[:, None] * w["nodes"],
                "sizes": (by_node * nodes * squares).sum(axis=0),
            }
        else:
            by_sum = by_node * (1 - nodes**2)
            by_z, last = by_sum @ w["nodes"], {"nodes": by_sum.T @ z, "sizes": by_sum.sum(axis=0)}
        by_x = by_z @ w["w2"].T * (self.base.slope(x) if self.first == "base" else np.where(x < 0, LEAK, 1.0))
        return float(np.mean(errors**2) + PENALTY * w["w3"] @ w["w3"]) / 2, {
            "w1": vectors @ self.base.selector @ by_x,
            "b1": by_x.sum(axis=0),
            "w2": values.T @ by_z,
            "b2": by_z.sum(axis=0),
            "w3": by_output @ nodes + PENALTY * w["w3"],
            "b3": by_output.sum(keepdims=True),
            **last,
        }

    def started(self, vectors: Floats, labels: Floats, nodes: int, width: float, seed: int) -> "Migrated":
        """With first weights: corrections that change little, and the last layer by least squares."""
        rng = np.random.default_rng(seed)
        weights = {
            "w1": rng.normal(1, SCATTER, CORRECTIONS),
            "b1": rng.normal(0, SCATTER, CORRECTIONS),
            "w2": rng.normal(np.eye(CORRECTIONS), SCATTER),
            "b2": rng.normal(0, SCATTER, CORRECTIONS),
        }
        z = replace(self, weights=weights)._layers(vectors)[2]
        if self.last == "rbf":
            machine = fit_rbf_network(z, labels, nodes, width, PENALTY, seed)
            hidden, sizes = machine.centres, np.log(np.full(len(machine.centres), machine.kernels[0].width))
            output, bias = machine.weights, machine.bias
        else:
            hidden, sizes = rng.normal(0, 1 / width / CORRECTIONS**0.5, (nodes, CORRECTIONS)), rng.normal(0, 1, nodes)
            output, bias = ridge(np.tanh(z @ hidden.T + sizes), labels, PENALTY)
        return replace(self, weights=weights | {"nodes": hidden, "sizes": sizes, "w3": output, "b3": np.array([bias])})

    def descended(self, vectors: Floats, labels: Floats, steps: int) -> "Migrated":
        """The best model on the way of a gradient descent, with Adam's step sizes."""
        model, best, least = self, self, np.inf
        means = {name: np.zeros_like(value) for name, value in self.weights.items()}
        squares = dict(means)
        for step in range(1, steps + 1):
            loss, gradients = model.loss_and_gradients(vectors, labels)
            if loss < least:
                best, least = model, loss
            rate, weights = LEARNING_RATE * (1 - 0.999**step) ** 0.5 / (1 - 0.9**step), {}
            for name, gradient in gradients.items():
                means[name] = 0.9 * means[name] + 0.1 * gradient
                squares[name] = 0.999 * squares[name] + 0.001 * gradient**2
                weights[name] = model.weights[name] - rate * means[name] / (np.sqrt(squares[name]) + 1e-8)
            model = replace(model, weights=weights)
        return best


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
        labels = (target.soh - mean) / spread
        blank = Migrated(_base(rows, settings, mean, spread), self.first, self.last, {})
        model = blank.started(target.vectors, labels, settings["nodes"], settings["width"], seed)
        return Rescaled(model.descended(target.vectors, labels, settings["steps"]), spread, mean)


@dataclass(frozen=True)
class Pool(GraphModel):
    """Models side by side, with an output for each."""

    models: Sequence[GraphModel]

    def predict(self, vectors: Floats) -> Floats:
        return np.column_stack([model.predict(vectors) for model in self.models])

    def build(self, graph: Graph, vectors: Tensor) -> Tensor:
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
