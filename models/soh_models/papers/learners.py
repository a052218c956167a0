"""The learners that several papers compare, each with its settings and the values tried for those left open."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from soh_gateway import Bundle, Floats, Training
from soh_models.export.graphs import GraphModel, Rescaled
from soh_models.export.kernels import Kernel, KernelMachine, fit_rbf_network
from soh_models.export.networks import Activation, Layer, Network
from soh_models.papers.elm import fit_elm, fit_ib_elm, random_layer
from soh_models.training.design import Design
from soh_models.training.regression import Fit, Settings, grid, left_out_errors, train_regressor
from soh_models.training.settings import Setting

# Assumed values.
MOST_RELEVANCE_VECTORS = 60  # candidates; the time goes with their cube
GAIN = 0.25  # on standardised inputs, about what weights from -1 to 1 are on inputs scaled from 0 to 1

_NODES, _PENALTY, _WIDTH = Setting(10, 1, 2000), Setting(None, 1e-12, 1e6), Setting(None, 0.01, 1000.0)
_PENALTIES, _WIDTHS = (10.0, 1.0, 0.1, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6), (8.0, 4.0, 2.0, 1.0)


@dataclass(frozen=True)
class Learner:
    """`fit` takes a seed, standardised rows and settings. `choices` run from the stiffest model to the most supple."""

    summary: str
    fit: Callable[[int, Design, Settings], GraphModel]
    settings: Mapping[str, Setting]
    choices: Mapping[str, Sequence[float]]

    def train(self, method: str, training: Training, rows: Design, settings: Settings) -> Bundle:
        """The bundle of the candidate that `choose` picks."""
        fit = partial(self.fit, training.seed)
        return train_regressor(method, training, rows, fit, [self.choose(rows, fit, settings)])

    def choose(self, rows: Design, fit: Fit, settings: Settings) -> Settings:
        """The stiffest candidate whose left-out error is within one standard error of the least.

        With noisy labels, the least is mostly luck.
        """
        candidates = grid(settings, **self.choices)
        squares = np.array([left_out_errors(rows, fit, candidate)[rows.credible] ** 2 for candidate in candidates])
        excess = squares - squares[np.argmin(squares.mean(axis=1))]  # row by row, since all share the labels' noise
        return candidates[int(np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(excess.shape[1])))]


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
