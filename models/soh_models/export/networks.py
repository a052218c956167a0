"""Dense networks, however they were fitted: extreme learning machines, perceptrons, linear models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from soh_gateway import Floats
from soh_models.export.checked import GraphModel

Activation: TypeAlias = Literal["identity", "sigmoid", "tanh", "relu", "leaky-relu"]
LEAK = 0.1  # the slope of "leaky-relu" below zero

_ACTIVATIONS: dict[Activation, Callable[[Floats], Floats]] = {
    "identity": lambda x: x,
    "sigmoid": lambda x: 0.5 + 0.5 * np.tanh(x / 2),
    "tanh": np.tanh,
    "relu": lambda x: np.maximum(x, 0),
    "leaky-relu": lambda x: np.maximum(x, LEAK * x),
}


@dataclass(frozen=True)
class Layer:
    """`activation(vectors @ weights + bias)`. `weights` has a row for each input and a column for each output."""

    weights: Floats
    bias: Floats | float = 0.0
    activation: Activation = "identity"

    def __call__(self, vectors: Floats) -> Floats:
        return _ACTIVATIONS[self.activation](vectors @ self.weights + self.bias)


@dataclass(frozen=True)
class Network(GraphModel):
    """Layers in order. The last has one column of weights."""

    layers: Sequence[Layer]

    def predict(self, vectors: Floats) -> Floats:
        for layer in self.layers:
            vectors = layer(vectors)
        return vectors @ np.ones(1)  # the only column


def ridge(columns: Floats, labels: Floats, penalty: float) -> tuple[Floats, float]:
    """The weights and the bias with the least mean squared error plus `penalty` times the squared weights."""
    mean = columns.mean(axis=0)
    centred = columns - mean
    normal = centred.T @ centred / len(labels) + penalty * np.eye(len(mean))
    weights = np.linalg.lstsq(normal, centred.T @ labels / len(labels))[0].astype(float)
    return weights, float(labels.mean() - mean @ weights)
