"""ONNX export, checked against the source model."""

import os
from typing import Any, Protocol

import numpy as np

from soh_gateway import Floats, GatewayError
from soh_models.export.graphs import Graph, GraphModel

IR_VERSION, OPSET, ML_OPSET = 8, 17, 3
TOLERANCE_POINTS = 0.01


class Regressor(Protocol):
    """A `GraphModel`, which is exported in float64, or a scikit-learn regressor, which is exported in float32."""

    def predict(self, vectors: Floats, /) -> Floats: ...


def export_regressor(model: Regressor, vectors: Floats) -> bytes:
    """The model as a graph whose input is `vector`. Both must agree on `vectors`."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    if isinstance(model, GraphModel):
        graph = _own_graph(model, vectors.shape[1])
    else:
        graph, vectors = _converted_graph(model, vectors.shape[1]), vectors.astype(np.float32)
    graph.ir_version = IR_VERSION
    content: bytes = graph.SerializeToString()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    exported = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"]).run(None, {"vector": vectors})
    difference = np.abs(exported[0].ravel() - model.predict(vectors).ravel()).max()
    if not difference <= TOLERANCE_POINTS:
        raise GatewayError(f"the ONNX export differs from the trained model by {difference:.3g} points")
    return content


def _own_graph(model: GraphModel, width: int) -> Any:
    from onnx import TensorProto, helper, numpy_helper

    steps = Graph()
    result = model.build(steps, "vector")
    graph = helper.make_graph(
        [helper.make_node(operator, inputs, [output], **options) for operator, inputs, output, options in steps.nodes],
        "soh",
        [helper.make_tensor_value_info("vector", TensorProto.DOUBLE, [None, width])],
        [helper.make_tensor_value_info(result, TensorProto.DOUBLE, [None, None])],
        [numpy_helper.from_array(value, name) for name, value in steps.constants.items()],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)])


def _converted_graph(model: Regressor, width: int) -> Any:
    from skl2onnx import to_onnx
    from skl2onnx.common.data_types import FloatTensorType

    inputs = [("vector", FloatTensorType([None, width]))]
    graph = to_onnx(model, initial_types=inputs, target_opset={"": OPSET, "ai.onnx.ml": ML_OPSET})
    graph.graph.name = "soh"  # it is random otherwise, and so would the checksum be
    domains = {entry.domain: entry.version for entry in graph.opset_import}
    del graph.opset_import[:]
    for domain in sorted(domains):  # their order varies from run to run as well
        graph.opset_import.add(domain=domain, version=domains[domain])
    return graph
