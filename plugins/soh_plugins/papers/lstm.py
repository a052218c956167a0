"""A small LSTM that predicts the next value of a series. Training is by back-propagation through time, with RMSProp."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from soh_gateway import Floats

# Assumed values.
WINDOW, UNITS = 10, 4
EPOCHS, PATIENCE = 120, 20
RATE, DECAY = 0.02, 0.001
HELD_OUT = 0.25  # the latest share of the series, which decides when to stop

_GATE_WEIGHTS = (UNITS + 2) * 4 * UNITS  # from the hidden units, the input and a constant, to four gates


def windows(series: Floats) -> Floats:
    """The values before each one of the series, and before the next; zero before the first."""
    return sliding_window_view(np.r_[np.zeros(WINDOW), series], WINDOW)


def first_weights() -> Floats:
    """Seeded gates, and an output layer of zero, so that an untrained network predicts zero."""
    return np.pad(np.random.default_rng(0).normal(0, 0.5, _GATE_WEIGHTS), (0, UNITS))


def predict(weights: Floats, inputs: Floats) -> Floats:
    """The value that follows each window."""
    return _forward(weights, inputs)[0] @ weights[_GATE_WEIGHTS:]


def gradient(weights: Floats, inputs: Floats, targets: Floats) -> Floats:
    """Of half the mean squared error."""
    gates, output = weights[:_GATE_WEIGHTS].reshape(UNITS + 2, -1), weights[_GATE_WEIGHTS:]
    hidden, steps = _forward(weights, inputs)
    error = (hidden @ output - targets) / len(targets)
    by_gates, by_hidden, by_cell = np.zeros_like(gates), np.outer(error, output), np.zeros_like(hidden)
    for given, opened, new, cell_before, squashed in reversed(steps):
        take, keep, show = opened[:, :UNITS], opened[:, UNITS:-UNITS], opened[:, -UNITS:]
        by_cell = by_cell + by_hidden * show * (1 - squashed**2)
        by_opened = np.concatenate([by_cell * new, by_cell * cell_before, by_hidden * squashed], axis=1)
        by_sums = np.concatenate([by_opened * opened * (1 - opened), by_cell * take * (1 - new**2)], axis=1)
        by_gates += given.T @ by_sums
        by_hidden, by_cell = by_sums @ gates[:UNITS].T, by_cell * keep
    return np.concatenate([by_gates.ravel(), error @ hidden])


def train(series: Floats) -> Floats:
    """The weights that did best on the latest part of a series of about unit size, having learnt from the rest."""
    inputs, split = windows(series)[:-1], len(series) - max(1, round(HELD_OUT * len(series)))
    weights = best = first_weights()
    power, least, best_epoch = np.zeros_like(weights), np.inf, 0
    for epoch in range(EPOCHS):
        loss = float(np.mean((predict(weights, inputs[split:]) - series[split:]) ** 2))
        if loss < least:
            best, least, best_epoch = weights, loss, epoch
        elif epoch - best_epoch >= PATIENCE:
            break
        slope = gradient(weights, inputs[:split], series[:split]) + DECAY * weights
        power = 0.9 * power + 0.1 * slope**2
        weights = weights - RATE * slope / (np.sqrt(power) + 1e-8)
    return best


def _forward(weights: Floats, inputs: Floats) -> tuple[Floats, list[tuple[Floats, ...]]]:
    """The last hidden state, and what each step's gradient needs."""
    gates = weights[:_GATE_WEIGHTS].reshape(UNITS + 2, -1)
    hidden = cell = np.zeros((len(inputs), UNITS))
    one = np.ones((len(inputs), 1))
    steps: list[tuple[Floats, ...]] = []
    for value in inputs.T:
        given = np.concatenate([hidden, value[:, None], one], axis=1)
        sums = given @ gates
        opened, new = (1 + np.tanh(sums[:, :-UNITS] / 2)) / 2, np.tanh(sums[:, -UNITS:])
        cell_before, cell = cell, opened[:, UNITS:-UNITS] * cell + opened[:, :UNITS] * new
        squashed = np.tanh(cell)
        hidden = opened[:, -UNITS:] * squashed
        steps.append((given, opened, new, cell_before, squashed))
    return hidden, steps
