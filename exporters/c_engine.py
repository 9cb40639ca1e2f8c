"""Builds the C runtime, and predicts through its cbp-run."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from cbp_compress.data.preprocessing import Floats
from cbp_compress.errors import CBPError, InputError
from cbp_compress.exporters.c_folder import write_sources


def can_build() -> bool:
    return bool(shutil.which("make") and shutil.which(os.environ.get("CC", "cc").split(" ")[0]))


class CEngine:
    """Builds in a temporary folder from the installed sources, so that no code in a run folder is run."""

    def __init__(self, model: Path, threads: int) -> None:
        if not can_build():
            raise InputError("The C engine needs make and a C compiler. Install them, or use --engine onnxruntime.")
        self._model, self._threads = model.resolve(), min(threads, 64)
        self._temporary = tempfile.TemporaryDirectory(prefix="cbp-c-")
        self._folder = Path(self._temporary.name)
        write_sources(self._folder)
        self._call(["make", "-s", f"-j{threads}"], "The C runtime did not build")

    def _call(self, command: list[str], failure: str) -> None:
        done = subprocess.run(command, cwd=self._folder, capture_output=True, text=True, errors="replace")
        if done.returncode:
            cause = [line for line in done.stderr.splitlines() if "error" in line or "cbp-run" in line] or [
                f"exit code {done.returncode}"
            ]
            raise CBPError(f"{failure} ({cause[0]}). The onnxruntime engine needs no compiler.")

    def __call__(self, inputs: Floats) -> Floats:
        inputs.astype("<f4").tofile(self._folder / "in.f32")
        command = [
            str(self._folder / "cbp-run"),
            str(self._model),
            "in.f32",
            "out.f32",
            "--threads",
            str(self._threads),
        ]
        self._call(command, "The C runtime failed")
        return np.fromfile(self._folder / "out.f32", "<f4").reshape(len(inputs), -1)
