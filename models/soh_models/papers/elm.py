"""Extreme learning machines: a random hidden layer, and output weights by least squares or by a robust loss."""

import numpy as np

from soh_gateway import Floats
from soh_models.export.networks import Activation, Layer, Network, ridge

MOST_STEPS, SETTLED = 200, 1e-7
# Near zero the loss is quartic, and there the paper's fixed-point step is three times too long.
DAMPING = 1 / 3


def random_layer(vectors: Floats, nodes: int, gain: float, activation: Activation, seed: int) -> Layer:
    """Nodes with weights from -`gain` to `gain`, each centred on one of the vectors."""
    random = np.random.default_rng(seed)
    weights = random.uniform(-gain, gain, (vectors.shape[1], nodes))
    centres = vectors[random.integers(len(vectors), size=nodes)]
    return Layer(weights, -(centres * weights.T).sum(axis=1), activation)


def fit_elm(hidden: Layer, vectors: Floats, labels: Floats, penalty: float) -> Network:
    """The output weights with the least squared error."""
    weights, bias = ridge(hidden(vectors), labels, penalty)
    return Network([hidden, Layer(weights[:, None], bias)])


def blinex_weights(errors: Floats, a: float, b: float) -> Floats:
    """Ma et al.'s equation 12, with its sign turned: the slope of the improved Blinex loss over the error."""
    exponent = np.minimum(a * errors**2, 200)
    weights: Floats = np.expm1(exponent) / (1 + b * (np.expm1(exponent) - exponent)) ** 2
    return weights


def fit_ib_elm(hidden: Layer, vectors: Floats, labels: Floats, penalty: float, a: float, b: float) -> Network:
    """The output weights with the least improved Blinex loss. As in the paper, `a` is for SOH as a fraction.

    The loss is bounded, so it has several minima. The search starts from the fit with the least absolute
    error. `penalty` is relative to the mean weight of a row, so that it means what it does in `fit_elm`.
    """
    columns = np.c_[hidden(vectors), np.ones(len(labels))]
    shrink = penalty * np.diag(np.r_[np.ones(columns.shape[1] - 1), 0])

    def weighted(rows: Floats) -> Floats:
        rows = rows / max(rows.sum(), 1e-300)
        solution: Floats = np.linalg.lstsq((columns.T * rows) @ columns + shrink, (columns.T * rows) @ labels)[0]
        return solution

    weights = np.r_[np.zeros(columns.shape[1] - 1), np.median(labels)]
    for _ in range(20):
        weights = weighted(1 / np.maximum(np.abs(labels - columns @ weights), 1.0))
    for _ in range(MOST_STEPS):
        step = weighted(blinex_weights((labels - columns @ weights) / 100, a, b) + 1e-30) - weights
        weights = weights + DAMPING * step
        if np.mean((columns @ step) ** 2) < SETTLED:
            break
    return Network([hidden, Layer(weights[:-1, None], float(weights[-1]))])
