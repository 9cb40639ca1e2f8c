"""Predicts through the C runtime's cbp-run."""

import math
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cbp_compress.data.preprocessing import Floats
from cbp_compress.errors import InputError
from cbp_compress.exporters.c.build import can_build, runner


class CEngine:
    def __init__(self, model: Path, threads: int, activations: str = "file") -> None:
        if not can_build():
            raise InputError("The C engine needs make and a C compiler. Install them, or use --engine onnxruntime.")
        self._model, self._flags = model.resolve(), ["--threads", str(min(threads, 64)), "--activations", activations]

    def _run(self, inputs: Sequence[NDArray[Any]], *flags: str) -> tuple[str, Floats]:
        are_tokens = all(x.dtype != np.float32 and x.ndim == 2 and x.shape == inputs[0].shape for x in inputs)
        flags += ("--length", str(inputs[0].shape[1])) if are_tokens else ()
        joined = np.concatenate([x.reshape(len(x), -1) for x in inputs], 1)
        with tempfile.TemporaryDirectory(prefix="cbp-run-") as folder:
            files = [str(Path(folder, name)) for name in ("in", "out.f32")]
            (joined.clip(-(2**31), 2**31 - 1).astype("<i4") if are_tokens else joined.astype("<f4")).tofile(files[0])
            said = runner().run("cbp-run", str(self._model), *files, *self._flags, "--describe", *flags)
            return said, np.fromfile(files[1], "<f4").reshape(len(joined), -1)

    def __call__(self, *inputs: NDArray[Any]) -> list[Floats]:
        said, joined = self._run(inputs)
        shapes = [list(map(int, line.split())) for line in re.findall(r"^output (.*)", said, re.MULTILINE)]
        parts = np.split(joined, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=1)
        return [part.reshape(len(joined), *shape) for part, shape in zip(parts, shapes, strict=True)]

    def cost(self, inputs: Sequence[NDArray[Any]], repeat: int) -> tuple[float, int | None]:
        """The median milliseconds for one item, and the process's peak bytes where the system tells them."""
        said = self._run(inputs, "--repeat", str(repeat))[0]
        return float(said.split()[1]), next(
            (1024 * int(n) for n in re.findall(r"^peak (\d+)", said, re.MULTILINE)), None
        )
