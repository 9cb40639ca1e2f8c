"""The fit of a model that onnxruntime alone runs, and that so has no gradients."""
