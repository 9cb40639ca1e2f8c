"""An ONNX file as a torch module, whose export is the same graph with other weights."""
