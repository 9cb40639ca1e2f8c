"""Predicts through the C runtime's cbp-run."""

from pathlib import Path

import numpy as np

from cbp_compress.data.preprocessing import Floats
from cbp_compress.errors import InputError
from cbp_compress.exporters.c_build import Program, can_build


class CEngine:
    def __init__(self, model: Path, threads: int) -> None:
        if not can_build():
            raise InputError("The C engine needs make and a C compiler. Install them, or use --engine onnxruntime.")
        self._model, self._threads, self._run = model.resolve(), min(threads, 64), Program("cbp-run")

    def __call__(self, inputs: Floats) -> Floats:
        inputs.astype("<f4").tofile(self._run.folder / "in.f32")
        self._run(str(self._model), "in.f32", "out.f32", "--threads", str(self._threads))
        return np.fromfile(self._run.folder / "out.f32", "<f4").reshape(len(inputs), -1)
