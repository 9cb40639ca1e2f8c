"""The decoders that turn model.cbp into its ONNX files, for JavaScript and for Python."""
