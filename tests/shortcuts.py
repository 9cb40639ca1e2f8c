"""Importing this saves time that no test is about, in the suite's processes and in those that it starts."""

import functools
import gc
import logging

# torch's imports and exports make millions of objects, which the collector would go through again and again.
gc.set_threshold(100_000)

from torch.onnx._internal.exporter._registration import ONNXRegistry  # noqa: E402

# torch builds the same table of operators for every export, which is half the time of a tiny run.
ONNXRegistry.from_torchlib = staticmethod(functools.cache(ONNXRegistry.from_torchlib))

# pytest gives its handlers to every logger that does not propagate, and torch then logs a stack for each traced tensor.
logging.getLogger("torch.__trace").propagate = True
