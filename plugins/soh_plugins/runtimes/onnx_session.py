"""An ONNX graph as a function."""

import os
from collections.abc import Callable

import numpy as np

from soh_gateway import Floats, GatewayError
from soh_plugins.runtimes.onnx_check import check_graph


def load_graph(content: bytes) -> Callable[[Floats], Floats]:
    """From one `vector` to the graph's outputs, on one thread."""
    check_graph(content)
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    try:
        import onnxruntime
    except ImportError:
        raise GatewayError("the model needs onnxruntime, which is not installed; it needs a 64-bit system") from None
    options = onnxruntime.SessionOptions()
    options.enable_cpu_mem_arena = False  # an arena would keep the model's scratch space for good
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL  # it costs 3 MiB
    options.enable_mem_pattern = False  # from the second run on, it takes all the scratch space again in one piece
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4  # errors arrive as exceptions
    options.add_session_config_entry("session.load_model_format", "ONNX")  # the format that was checked
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    precision = np.float64 if session.get_inputs()[0].type == "tensor(double)" else np.float32
    return lambda vector: np.asarray(session.run(None, {"vector": vector.astype(precision)[None]})[0], float).ravel()
