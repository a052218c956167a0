"""She et al.'s migrated model: a base model between two slope-bias corrections, then a layer of nodes."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from soh_gateway import Floats
from soh_models.export.graphs import Graph, GraphModel
from soh_models.export.kernels import Kernel, KernelMachine, fit_rbf_network, squared_distances
from soh_models.export.networks import LEAK, Layer, Network, ridge
from soh_models.papers.polynomials import Polynomial

CORRECTIONS = 5  # the paper's l and m
# Assumed values.
LEARNING_RATE = 0.01
SCATTER = 0.1  # of the first slopes and biases, around those that change nothing
PENALTY = 1e-5  # on the last layer's squared weights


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

    def corrected(self, vectors: Floats) -> tuple[Floats, Floats, Floats]:
        """Layer 1's outputs and their slopes, and layer 2's outputs."""
        x = vectors[:, [self.base.element]] * self.weights["w1"] + self.weights["b1"]
        slopes = self.base.slope(x) if self.first == "base" else np.where(x < 0, LEAK, 1.0)
        values = self.base.at(x) if self.first == "base" else slopes * x
        return values, slopes, values @ self.weights["w2"] + self.weights["b2"]

    def predict(self, vectors: Floats) -> Floats:
        return self._head().predict(self.corrected(vectors)[2])

    def build(self, graph: Graph, vectors: str) -> str:
        w, x = self.weights, self.base.build_element(graph, vectors)
        if self.first == "base":
            values = self.base.build_at(graph, Layer(w["w1"][None], w["b1"]).build(graph, x))
        else:
            values = Layer(w["w1"][None], w["b1"], "leaky-relu").build(graph, x)
        return self._head().build(graph, Layer(w["w2"], w["b2"]).build(graph, values))

    def loss_and_gradients(self, vectors: Floats, labels: Floats) -> tuple[float, dict[str, Floats]]:
        """Half of the mean squared error and the penalty, and its gradient by backpropagation."""
        w = self.weights
        values, slopes, z = self.corrected(vectors)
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
        by_x = by_z @ w["w2"].T * slopes
        return float(np.mean(errors**2) + PENALTY * w["w3"] @ w["w3"]) / 2, {
            "w1": vectors[:, self.base.element] @ by_x,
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
        z = replace(self, weights=weights).corrected(vectors)[2]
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
