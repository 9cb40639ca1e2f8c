"""What one input takes on this machine, on one thread."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray

from cbp_compress.errors import CBPError
from cbp_compress.exporters.c.engine import CEngine
from cbp_compress.exporters.cbp_file import is_cbp, load_cbp
from cbp_compress.exporters.onnx_file import read_onnx
from cbp_compress.packing.generator import about_the_tokens, empty_cache
from cbp_compress.packing.to_onnx.graph import to_onnx

_REPEAT = 15
# In a process of its own, so that its peak is the session's.
_ONNXRUNTIME = r"""
import json, pathlib, re, statistics, sys, time, numpy, onnxruntime
def kilobytes(field):
    status = pathlib.Path("/proc/self/status")
    return int(re.search(field + r":\s+(\d+)", status.read_text())[1]) if status.exists() else 0
inputs = list(numpy.load(sys.argv[2]).values())
before, options, times = kilobytes("VmRSS"), onnxruntime.SessionOptions(), []
options.intra_op_num_threads = 1
session = onnxruntime.InferenceSession(sys.argv[1], options, providers=["CPUExecutionProvider"])
given = dict(zip((x.name for x in session.get_inputs()), inputs))
while len(times) < int(sys.argv[3]) and (len(times) < 3 or sum(times) < 1000):
    began = time.perf_counter()
    session.run(None, given)
    times.append(1000 * (time.perf_counter() - began))
print(json.dumps([statistics.median(times), 1024 * (kilobytes("VmHWM") - before) or None]))
"""


@dataclass(frozen=True)
class Cost:
    milliseconds: float  # the median
    peak_bytes: int | None  # resident, and for onnxruntime without the interpreter


def onnx_cost(model: bytes, inputs: Sequence[NDArray[Any]]) -> Cost:
    with tempfile.TemporaryDirectory(prefix="cbp-cost-") as folder:
        paths = Path(folder, "model.onnx"), Path(folder, "inputs.npz")
        paths[0].write_bytes(model)
        np.savez(paths[1], *inputs)
        words = [sys.executable, "-P", "-c", _ONNXRUNTIME, *map(str, paths), str(_REPEAT)]
        done = subprocess.run(words, capture_output=True, text=True)
    if done.returncode:
        raise CBPError(f"onnxruntime could not be timed ({done.stderr.strip().splitlines()[-1:]}). Free some memory.")
    return Cost(*json.loads(done.stdout))


def cost_of(path: Path, inputs: Sequence[NDArray[Any]], activations: str | None = None) -> Cost:
    """In onnxruntime, or with `activations` in the C runtime."""
    if activations:
        return Cost(*CEngine(path, 1, activations).cost(inputs, _REPEAT))
    if is_cbp(path):
        about = (model := load_cbp(path)).metadata
        network = to_onnx(model, named=bool(about.calls or about.generation)).SerializeToString()
    else:
        about, network = (contents := read_onnx(path)).metadata, contents.network
    if about.generation:  # up to its first token
        feed = about_the_tokens(inputs[-1]) | empty_cache(onnx.load_from_string(network).graph, 1)
        inputs = [*inputs, *(feed[name] for name in about.inputs[len(inputs) :])]
    return onnx_cost(network, list(next(about.calls.calls_in(inputs)).values()) if about.calls else inputs)
