"""ONNX export, checked against the source model."""

import os
from typing import Any

import numpy as np

from soh_gateway import Floats, GatewayError

IR_VERSION, OPSET, ML_OPSET = 8, 17, 3
TOLERANCE_POINTS = 0.01


def export_regressor(model: Any, vectors: Floats) -> bytes:
    """A scikit-learn regressor as a graph whose input is `vector`. Both must agree on `vectors`."""
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime
    from skl2onnx import to_onnx
    from skl2onnx.common.data_types import FloatTensorType

    inputs = [("vector", FloatTensorType([None, vectors.shape[1]]))]
    graph = to_onnx(model, initial_types=inputs, target_opset={"": OPSET, "ai.onnx.ml": ML_OPSET})
    graph.ir_version = IR_VERSION
    graph.graph.name = "soh"  # it is random otherwise, and so would the checksum be
    domains = {entry.domain: entry.version for entry in graph.opset_import}
    del graph.opset_import[:]
    for domain in sorted(domains):  # their order varies from run to run as well
        graph.opset_import.add(domain=domain, version=domains[domain])
    content: bytes = graph.SerializeToString()
    single = vectors.astype(np.float32)
    exported = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"]).run(None, {"vector": single})[
        0
    ]
    difference = np.abs(exported.ravel() - model.predict(single)).max()
    if not difference <= TOLERANCE_POINTS:
        raise GatewayError(f"the ONNX export differs from the trained model by {difference:.3g} points")
    return content
