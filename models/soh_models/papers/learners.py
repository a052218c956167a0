"""The learners that several papers compare, each with its settings and the values tried for those left open."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from soh_gateway import Bundle, Floats, Training
from soh_models.export.checked import GraphModel, Rescaled
from soh_models.export.kernels import Kernel, KernelMachine, fit_rbf_network
from soh_models.export.networks import Activation, Layer, Network, ridge
from soh_models.training.design import Design
from soh_models.training.regression import Settings, grid, left_out_errors, train_regressor
from soh_models.training.settings import Setting

MOST_STEPS, SETTLED = 200, 1e-7  # of the search for the least improved Blinex loss
# Near zero that loss is quartic, and there Ma et al.'s fixed-point step is three times too long.
DAMPING = 1 / 3

# Assumed values.
MOST_RELEVANCE_VECTORS = 60  # candidates; the time goes with their cube
GAIN = 0.25  # on standardised inputs, about what weights from -1 to 1 are on inputs scaled from 0 to 1
GP_CHARGES = Setting(600, 10, 5000)  # the cost of a Gaussian process grows with their cube
_GP_WIDTHS = np.geomspace(0.5, 128, 9)  # in standard deviations of the vectors
_GP_NOISES = np.geomspace(1e-9, 1, 28)  # variances, as shares of the kernel's

_NODES, _PENALTY, _WIDTH = Setting(10, 1, 2000), Setting(None, 1e-12, 1e6), Setting(None, 0.01, 1000.0)
_PENALTIES, _WIDTHS = (10.0, 1.0, 0.1, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6), (8.0, 4.0, 2.0, 1.0)


def random_layer(vectors: Floats, nodes: int, gain: float, activation: Activation, seed: int) -> Layer:
    """Nodes with weights from -`gain` to `gain`, each centred on one of the vectors."""
    random = np.random.default_rng(seed)
    weights = random.uniform(-gain, gain, (vectors.shape[1], nodes))
    centres = vectors[random.integers(len(vectors), size=nodes)]
    return Layer(weights, -(centres * weights.T).sum(axis=1), activation)


def fit_elm(hidden: Layer, vectors: Floats, labels: Floats, penalty: float) -> Network:
    """An extreme learning machine: the output weights with the least squared error on a random hidden layer."""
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


@dataclass(frozen=True)
class Learner:
    """`fit` takes a seed, standardised rows and settings. `choices` run from the stiffest model to the most supple."""

    summary: str
    fit: Callable[[int, Design, Settings], GraphModel]
    settings: Mapping[str, Setting]
    choices: Mapping[str, Sequence[float]]

    def train(self, method: str, training: Training, rows: Design, settings: Settings) -> Bundle:
        """The bundle of the stiffest candidate whose left-out error is within one standard error of the least.

        With noisy labels, the least is mostly luck.
        """
        fit, candidates = partial(self.fit, training.seed), grid(settings, **self.choices)
        squares = np.array([left_out_errors(rows, fit, candidate)[rows.credible] ** 2 for candidate in candidates])
        excess = squares - squares[np.argmin(squares.mean(axis=1))]  # row by row, since all share the labels' noise
        stiffest = int(np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(excess.shape[1])))
        return train_regressor(method, training, rows, fit, [candidates[stiffest]])


def _elm(activation: Activation, seed: int, rows: Design, settings: Settings) -> GraphModel:
    hidden = random_layer(rows.vectors, settings["nodes"], GAIN, activation, seed)
    return fit_elm(hidden, rows.vectors, rows.soh, settings["penalty"])


def _ib_elm(seed: int, rows: Design, settings: Settings) -> GraphModel:
    hidden = random_layer(rows.vectors, settings["nodes"], GAIN, "sigmoid", seed)
    return fit_ib_elm(hidden, rows.vectors, rows.soh, settings["penalty"], settings["a"], settings["b"])


def fit_perceptron(vectors: Floats, labels: Floats, nodes: int, penalty: float, seed: int) -> tuple[Layer, Layer]:
    """The hidden and the output layer of a perceptron, for labels of about unit size."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPRegressor

    network = MLPRegressor(hidden_layer_sizes=[nodes], activation="tanh", solver="lbfgs", alpha=penalty)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the left-out error judges the fit
        network.set_params(random_state=seed).fit(vectors, labels)
    hidden, output = zip(network.coefs_, network.intercepts_, strict=True)
    return Layer(*hidden, "tanh"), Layer(*output)


def _mlp(seed: int, rows: Design, settings: Settings) -> GraphModel:
    mean, spread, penalty = float(rows.soh.mean()), float(rows.soh.std()) or 1.0, settings["penalty"] * len(rows.soh)
    layers = fit_perceptron(rows.vectors, (rows.soh - mean) / spread, settings["nodes"], penalty, seed)
    return Rescaled(Network(layers), spread, mean)


def _rbfnn(seed: int, rows: Design, settings: Settings) -> GraphModel:
    return fit_rbf_network(rows.vectors, rows.soh, settings["nodes"], settings["width"], settings["penalty"], seed)


def _svr(seed: int, rows: Design, settings: Settings) -> GraphModel:
    from sklearn.svm import SVR

    machine = SVR(C=settings["c"], gamma=0.5 / settings["width"] ** 2, epsilon=0.1).fit(rows.vectors, rows.soh)
    kernels = [Kernel("gaussian", settings["width"])]
    return KernelMachine(kernels, machine.support_vectors_, machine.dual_coef_[0], float(machine.intercept_[0]))


def _rvm(seed: int, rows: Design, settings: Settings) -> GraphModel:
    """A relevance vector machine is automatic relevance determination on the columns of a kernel."""
    from sklearn.linear_model import ARDRegression

    kernel = Kernel("gaussian", settings["width"])
    centres = np.random.default_rng(seed).permutation(rows.vectors)[:MOST_RELEVANCE_VECTORS]
    machine = ARDRegression(max_iter=100, tol=0.01).fit(kernel(rows.vectors, centres), rows.soh)
    relevant = machine.coef_ != 0
    return KernelMachine([kernel], centres[relevant], machine.coef_[relevant], float(machine.intercept_))


def fit_gaussian_process(rows: Design, settings: Settings) -> KernelMachine:
    """The posterior mean for a Matérn 5/2 kernel, with the width and the noise that make the labels likeliest."""
    rows = rows.thinned(settings["charges"])
    mean = float(rows.soh.mean())
    kernels = [Kernel("matern52", width * math.sqrt(rows.vectors.shape[1])) for width in _GP_WIDTHS]
    fits = [_likeliest(kernel(rows.vectors, rows.vectors), rows.soh - mean) for kernel in kernels]
    best = int(np.argmin([cost for cost, _ in fits]))
    return KernelMachine([kernels[best]], rows.vectors, fits[best][1], mean)


def _likeliest(covariance: Floats, labels: Floats) -> tuple[float, Floats]:
    """The least negative log likelihood over `_GP_NOISES`, and its weights. The kernel's variance has a closed form."""
    values, axes = np.linalg.eigh(covariance)
    along, spectra = axes.T @ labels, values.clip(0) + _GP_NOISES[:, None]
    costs = len(labels) * np.log((along**2 / spectra).mean(axis=1) + 1e-12) + np.log(spectra).sum(axis=1)
    return float(costs.min()), axes @ (along / spectra[np.argmin(costs)])


_NETWORK = {"nodes": _NODES, "penalty": _PENALTY}
ELM = Learner("An extreme learning machine", partial(_elm, "sigmoid"), _NETWORK, {"penalty": _PENALTIES})
TANH_ELM = replace(ELM, fit=partial(_elm, "tanh"), settings=_NETWORK | {"nodes": Setting(30, 1, 2000)})
IB_ELM = Learner(
    "An extreme learning machine that resists outliers among the labels",
    _ib_elm,
    _NETWORK | {"a": Setting(None, 0.01, 1e6), "b": Setting(2.0, 0.001, 1000.0)},
    {"penalty": _PENALTIES, "a": (100.0, 30.0, 3.0)},
)
MLP = Learner("A perceptron with one hidden layer", _mlp, _NETWORK, {"penalty": (1e-1, 1e-2, 1e-3)})
RBFNN = Learner("An RBF network", _rbfnn, _NETWORK | {"width": _WIDTH}, {"penalty": _PENALTIES, "width": (2.0, 1.0)})
SVR = Learner(
    "Support vector regression",
    _svr,
    {"c": Setting(None, 1e-3, 1e5), "width": _WIDTH},
    {"c": (1.0, 10.0, 100.0), "width": _WIDTHS},
)
RVM = Learner("A relevance vector machine", _rvm, {"width": _WIDTH}, {"width": _WIDTHS})
