"""An exported file, reopened from disk to predict."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbp_compress.cpus import compute_threads
from cbp_compress.data.preprocessing import Floats
from cbp_compress.errors import InputError, first_line
from cbp_compress.exporters.c_engine import CEngine
from cbp_compress.exporters.c_support import check_supported
from cbp_compress.exporters.cbp_file import is_cbp, load_cbp
from cbp_compress.exporters.onnx_file import read_onnx
from cbp_compress.files import StrPath, read_bytes
from cbp_compress.packing.onnx_graph import open_session, to_onnx
from cbp_compress.packing.packed_model import INPUT, PackedModel, PackedTensor

ENGINES = ("onnxruntime", "c")


def _onnxruntime(model: bytes, path: Path) -> Callable[[Floats], Any]:
    try:
        session = open_session(model)
    except Exception as error:  # its errors share no base class
        raise InputError(f"onnxruntime cannot load {path} ({first_line(error)}). Export it again.") from error

    def run(inputs: Floats) -> Any:
        outputs = session.run(None, {INPUT: inputs})
        return outputs[0] if len(outputs) == 1 else tuple(outputs)

    return run


def unpacked(model: PackedModel) -> PackedModel:
    return replace(model, tensors={name: PackedTensor.plain(t.values()) for name, t in model.tensors.items()})


class Predictor:
    """Runs a .cbp file or one of our ONNX files: `Predictor(path)(inputs)`.

    `engine` is "onnxruntime", or "c" for a .cbp file where there is a compiler.
    """

    def __init__(self, path: StrPath, engine: str = "onnxruntime") -> None:
        path = Path(path)
        if engine not in ENGINES:
            raise InputError(f"'{engine}' is no engine. Use {' or '.join(ENGINES)}.")
        self._run: Callable[[Floats], Any]
        if is_cbp(path):
            model = load_cbp(path)
            metadata, self._shape = model.metadata, model.input_shape
            if engine == "c":
                check_supported(model)
                self._run = CEngine(path, compute_threads())
            else:
                # Unpacked by numpy, so that this path checks the ONNX file's own unpacking.
                self._run = _onnxruntime(to_onnx(unpacked(model)).SerializeToString(), path)
        elif engine == "c":
            raise InputError(f"The C engine runs .cbp files, and {path} is none. Give the run's model.cbp.")
        else:
            contents = read_onnx(path)
            metadata, self._shape = contents.metadata, contents.input_shape
            self._run = _onnxruntime(read_bytes(path), path)
        self.preprocessing = metadata.preprocessing
        self.classes = metadata.classes

    def __call__(self, inputs: ArrayLike) -> Any:
        """A batch of normalised inputs to the model's output, or to a tuple if it has several."""
        batch = np.ascontiguousarray(inputs, np.float32)
        if batch.shape[1:] != self._shape or not len(batch):
            raise InputError(f"The model takes a batch of inputs of shape {self._shape}, and got {batch.shape}.")
        return self._run(batch)
