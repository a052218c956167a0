"""Each kind of model against its ONNX graph, and the traps in the libraries that the export works around."""

import numpy as np
import onnx
import onnxruntime
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics import pairwise

from soh_gateway import GatewayError
from soh_models.export.checked import Rescaled, export_regressor
from soh_models.export.kernels import Kernel, KernelMachine, fit_rbf_network
from soh_models.export.networks import Layer, Network, ridge

RNG = np.random.default_rng(0)
VECTORS, CENTRES, WEIGHTS = RNG.normal(size=(40, 3)), RNG.normal(size=(6, 3)), RNG.normal(size=6)
KERNELS = [
    (Kernel("gaussian", 2.0), pairwise.rbf_kernel(VECTORS, CENTRES, gamma=1 / 8)),
    (Kernel("matern52", 2.0, weight=3.0), 3 * Matern(2.0, nu=2.5)(VECTORS, CENTRES)),
    (Kernel("polynomial", 2.0, degree=3, offset=0.5), pairwise.polynomial_kernel(VECTORS, CENTRES, 3, 1 / 4, 0.5)),
    (Kernel("polynomial", weight=0.5, degree=1, offset=0), 0.5 * pairwise.linear_kernel(VECTORS, CENTRES)),
]


def exported(model, vectors=VECTORS):
    return onnxruntime.InferenceSession(export_regressor(model, VECTORS)).run(None, {"vector": vectors})[0].ravel()


def forest():
    return RandomForestRegressor(5, random_state=0).fit(VECTORS, 90 + VECTORS[:, 0])


@pytest.mark.parametrize(("kernel", "expected"), KERNELS)
def test_kernels_agree_with_scikit_learn_in_numpy_and_in_onnx(kernel, expected):
    machine = KernelMachine([kernel], CENTRES, WEIGHTS, 90.0)
    assert machine.predict(VECTORS) == pytest.approx(expected @ WEIGHTS + 90, abs=1e-9)
    assert exported(machine) == pytest.approx(expected @ WEIGHTS + 90, abs=1e-9)


def test_a_mixed_kernel_is_the_sum_of_its_parts_also_at_a_centre():
    machine = KernelMachine([kernel for kernel, _ in KERNELS], CENTRES, WEIGHTS)
    assert exported(machine) == pytest.approx(sum(values for _, values in KERNELS) @ WEIGHTS, abs=1e-9)
    assert exported(machine, CENTRES) == pytest.approx(machine.predict(CENTRES), abs=1e-9)


def test_a_machine_without_centres_gives_its_bias():
    assert exported(KernelMachine([Kernel("gaussian")], CENTRES[:0], WEIGHTS[:0], 90.0)) == pytest.approx([90] * 40)


@pytest.mark.parametrize(
    ("activation", "function"),
    [
        ("identity", lambda x: x),
        ("sigmoid", lambda x: 1 / (1 + np.exp(-x))),
        ("tanh", np.tanh),
        ("relu", lambda x: x * (x > 0)),
        ("leaky-relu", lambda x: np.where(x > 0, x, x / 10)),
    ],
)
def test_networks_in_numpy_and_in_onnx(activation, function):
    network = Rescaled(Network([Layer(CENTRES.T, WEIGHTS, activation), Layer(WEIGHTS[:, None], 1.0)]), 5.0, 80.0)
    expected = 5 * (function(VECTORS @ CENTRES.T + WEIGHTS) @ WEIGHTS + 1) + 80
    assert network.predict(VECTORS) == pytest.approx(expected, abs=1e-9)
    assert exported(network) == pytest.approx(expected, abs=1e-7)


def test_ridge_does_not_shrink_the_bias():
    weights, bias = ridge(VECTORS, VECTORS @ [1, 2, 3] + 90, 0.0)
    assert (*weights, bias) == pytest.approx((1, 2, 3, 90))
    assert ridge(VECTORS, np.full(40, 90.0), 100.0)[1] == pytest.approx(90)


def test_an_rbf_network_learns_a_curve():
    x = np.linspace(-2, 2, 80)[:, None]
    network = fit_rbf_network(x[::2], np.sin(2 * x[::2, 0]), 10, 0.6, 1e-8, seed=0)
    assert network.predict(x[1:-1:2]) == pytest.approx(np.sin(2 * x[1:-1:2, 0]), abs=0.02)


def test_a_graph_that_differs_from_its_model_is_refused():
    class Wrong(Network):
        def build(self, graph, vectors):
            return super().build(graph, vectors) + 0.1

    with pytest.raises(GatewayError, match=r"differs from the trained model by 0\.1 points"):
        export_regressor(Wrong([Layer(np.ones((3, 1)))]), VECTORS)


@pytest.mark.parametrize("make", [forest, lambda: KernelMachine([k for k, _ in KERNELS], CENTRES, WEIGHTS)])
def test_graphs_are_valid_repeatable_and_old_enough_for_every_supported_runtime(make):
    content = export_regressor(make(), VECTORS)
    graph = onnx.load_from_string(content)
    onnx.checker.check_model(graph)
    assert graph.ir_version == 8
    assert all(entry.version <= 17 for entry in graph.opset_import)
    assert content == export_regressor(make(), VECTORS)


def test_trees_answer_nan_with_a_plausible_number_so_the_domain_must_not():
    assert 85 < exported(forest(), np.full((1, 3), np.nan, np.float32))[0] < 95
