"""An ONNX file that onnxruntime alone runs. Its *skeleton* is that very file, which reads its weights by their keys."""
