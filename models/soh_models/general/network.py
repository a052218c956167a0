"""A small network that gives a mean and a standard deviation for each target."""

from itertools import pairwise

import numpy as np
from numpy.random import Generator

from soh_gateway import Floats
from soh_models.export.networks import Layer, Network

# Assumed. The error is limited by how much packs differ, so longer training gains little.
HIDDEN, BATCH, EPOCHS, LEARNING_RATE, DECAY = (96, 96, 64), 256, 12, 0.004, 0.02
NOISE_FLOOR = 0.003  # volts; finer detail of a curve's shape is not magnified; assumed


class SpanNetwork(Network):
    """Its outputs are the mean of each target, and then the logarithm of each one's standard deviation."""

    def predict(self, vectors: Floats) -> Floats:
        for layer in self.layers:
            vectors = layer(vectors)
        return vectors


def fit(inputs: Floats, targets: Floats, rng: Generator) -> SpanNetwork:
    """Maximises the Gaussian likelihood with Adam, on whitened inputs. scikit-learn's networks lack that loss."""
    centre = inputs.mean(axis=0)
    variances, axes = np.linalg.eigh(np.cov(inputs.T))
    whiten = axes / np.sqrt(variances + NOISE_FLOOR**2)
    rows, wanted = ((inputs - centre) @ whiten).astype(np.float32), targets.astype(np.float32)
    shapes = list(pairwise([rows.shape[1], *HIDDEN, 2 * targets.shape[1]]))
    weights = [rng.normal(0, shape[0] ** -0.5, shape).astype(np.float32) for shape in shapes]
    weights[-1] *= 0.1
    biases = [np.zeros(shape[1], np.float32) for shape in shapes]
    moments = [(np.zeros_like(values), np.zeros_like(values)) for values in weights + biases]
    steps = EPOCHS * len(rows) // BATCH
    for step in range(steps):
        batch = rng.integers(len(rows), size=BATCH)
        signals = [rows[batch]]
        for weight, bias in zip(weights[:-1], biases, strict=False):
            signals.append(np.maximum(signals[-1] @ weight + bias, 0))
        mean, log_sd = np.hsplit(signals[-1] @ weights[-1] + biases[-1], 2)
        sd = np.exp(log_sd.clip(-6, 2))
        error = (mean - wanted[batch]) / sd
        # Weighting each row by its standard deviation keeps the easy rows from taking over (Seitzer et al. 2022).
        slope = np.hstack([error, sd * (1 - error**2).clip(-50)]) / BATCH
        for_weights, for_biases = [], []
        for weight, signal in zip(weights[::-1], signals[::-1], strict=True):
            for_weights.append(signal.T @ slope)
            for_biases.append(slope.sum(axis=0))
            slope = slope @ weight.T * (signal > 0)
        rate = LEARNING_RATE * min((step + 1) / 200, 1 - step / steps)
        gradients = for_weights[::-1] + for_biases[::-1]
        for values, gradient, (first, second) in zip(weights + biases, gradients, moments, strict=True):
            first += 0.1 * (gradient - first)
            second += 0.01 * (gradient**2 + 1e-16 - second)
            values -= rate * (first / np.sqrt(second) + DECAY * values)
    layers = [Layer(w.astype(float), b.astype(float), "relu") for w, b in zip(weights, biases, strict=True)]
    return SpanNetwork([Layer(whiten, -centre @ whiten), *layers[:-1], Layer(layers[-1].weights, layers[-1].bias)])
