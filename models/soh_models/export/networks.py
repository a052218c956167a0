"""Dense networks, however they were fitted: extreme learning machines, perceptrons, linear models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from soh_gateway import Floats
from soh_models.export.graphs import Graph, GraphModel

Activation: TypeAlias = Literal["identity", "sigmoid", "tanh", "relu", "leaky-relu"]
LEAK = 0.1  # the slope of "leaky-relu" below zero

# In numpy and in ONNX. The graphs use only operators that every supported onnxruntime has in float64.
_ACTIVATIONS: dict[Activation, tuple[Callable[[Floats], Floats], Callable[[Graph, str], str]]] = {
    "identity": (lambda x: x, lambda graph, x: x),
    "sigmoid": (lambda x: 0.5 + 0.5 * np.tanh(x / 2), lambda graph, x: graph.add("Sigmoid", x)),
    "tanh": (np.tanh, lambda graph, x: graph.add("Tanh", x)),
    "relu": (lambda x: np.maximum(x, 0), lambda graph, x: graph.add("Max", x, 0.0)),
    "leaky-relu": (lambda x: np.maximum(x, LEAK * x), lambda graph, x: graph.add("Max", x, graph.add("Mul", x, LEAK))),
}


@dataclass(frozen=True)
class Layer:
    """`activation(vectors @ weights + bias)`. `weights` has a row for each input and a column for each output."""

    weights: Floats
    bias: Floats | float = 0.0
    activation: Activation = "identity"

    def __call__(self, vectors: Floats) -> Floats:
        return _ACTIVATIONS[self.activation][0](vectors @ self.weights + self.bias)

    def build(self, graph: Graph, vectors: str) -> str:
        """Adds the layer to a graph."""
        summed = graph.add("Add", graph.add("MatMul", vectors, self.weights), self.bias)
        return _ACTIVATIONS[self.activation][1](graph, summed)


@dataclass(frozen=True)
class Network(GraphModel):
    """Layers in order. The last has one column of weights."""

    layers: Sequence[Layer]

    def predict(self, vectors: Floats) -> Floats:
        for layer in self.layers:
            vectors = layer(vectors)
        return vectors[:, 0]

    def build(self, graph: Graph, vectors: str) -> str:
        for layer in self.layers:
            vectors = layer.build(graph, vectors)
        return vectors


def ridge(columns: Floats, labels: Floats, penalty: float) -> tuple[Floats, float]:
    """The weights and the bias with the least mean squared error plus `penalty` times the squared weights."""
    mean = columns.mean(axis=0)
    centred = columns - mean
    normal = centred.T @ centred / len(labels) + penalty * np.eye(len(mean))
    weights = np.linalg.lstsq(normal, centred.T @ labels / len(labels))[0].astype(float)
    return weights, float(labels.mean() - mean @ weights)
