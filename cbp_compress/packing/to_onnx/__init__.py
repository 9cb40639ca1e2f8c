"""A packed model as ONNX."""
