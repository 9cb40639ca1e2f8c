"""What one image takes on this machine, on one thread."""

import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cbp_compress.errors import CBPError
from cbp_compress.exporters.c.engine import CEngine
from cbp_compress.exporters.cbp_file import load_cbp
from cbp_compress.packing.onnx_graph import to_onnx

_REPEAT = 15
# In a process of its own, so that its peak is the session's.
_ONNXRUNTIME = r"""
import json, pathlib, re, statistics, sys, time, numpy, onnxruntime
def kilobytes(field):
    status = pathlib.Path("/proc/self/status")
    return int(re.search(field + r":\s+(\d+)", status.read_text())[1]) if status.exists() else 0
before, options, times = kilobytes("VmRSS"), onnxruntime.SessionOptions(), []
options.intra_op_num_threads = 1
session = onnxruntime.InferenceSession(sys.argv[1], options, providers=["CPUExecutionProvider"])
(given,) = session.get_inputs()
image = numpy.ones([1, *given.shape[1:]], "float32")
for _ in range(int(sys.argv[2])):
    began = time.perf_counter()
    session.run(None, {given.name: image})
    times.append(1000 * (time.perf_counter() - began))
print(json.dumps([statistics.median(times), 1024 * (kilobytes("VmHWM") - before) or None]))
"""


@dataclass(frozen=True)
class Cost:
    milliseconds: float  # the median
    peak_bytes: int | None  # resident, and for onnxruntime without the interpreter


def onnx_cost(path: Path) -> Cost:
    done = subprocess.run(
        [sys.executable, "-P", "-c", _ONNXRUNTIME, path, str(_REPEAT)], capture_output=True, text=True
    )
    if done.returncode:
        raise CBPError(f"onnxruntime could not be timed ({done.stderr.strip().splitlines()[-1:]}). Free some memory.")
    return Cost(*json.loads(done.stdout))


def onnxruntime_cost(cbp: Path) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.onnx").write_bytes(to_onnx(load_cbp(cbp)).SerializeToString())
        return onnx_cost(Path(folder, "model.onnx"))


def c_cost(cbp: Path) -> Cost:
    return Cost(*CEngine(cbp, 1).cost([np.ones((1, *load_cbp(cbp).input_shape), np.float32)], _REPEAT))
