"""Writing fitted models as ONNX graphs."""
