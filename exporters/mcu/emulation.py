"""Builds a model's firmware afresh and runs images through it: on the emulated board, or failing that on the host."""

import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cbp_compress.data.preprocessing import Floats, Pixels
from cbp_compress.errors import CBPError
from cbp_compress.exporters.mcu.folder import multiply_adds, plan_of, save_mcu
from cbp_compress.packing.packed_model import PackedModel

TOOLS = ("arm-none-eabi-gcc", "qemu-system-arm")
_INSTRUCTIONS_PER_TICK = 40
_MOST_WORK = 2e9  # multiply-adds, which take the emulator some ten seconds


@dataclass(frozen=True)
class Emulated:
    outputs: Floats  # of the first images, as many as there was time for
    on_host: str | None  # why it did not run on the board
    flash: int | None = None
    ram: int | None = None  # with the stack's section
    stack: int | None = None  # of which so much was used
    instructions_per_multiply_add: float | None = None


def _call(folder: Path, *words: str) -> str:
    done = subprocess.run(words, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    if done.returncode:
        lines = (line for line in done.stderr.splitlines() if re.search("error|overflow|cannot", line))
        raise CBPError(f"The firmware failed in '{' '.join(words)}' ({next(lines, f'exit code {done.returncode}')}).")
    return done.stdout + done.stderr


def emulate(model: PackedModel, pixels: Pixels, *variables: str) -> Emulated:
    plan = plan_of(model)
    pixels = pixels[: max(2, int(_MOST_WORK / max(1, multiply_adds(plan))))]
    units = np.concatenate([[x["step"]] * (x["channels"] * x["pixels"]) for x in plan["outputs"]])
    missing = [tool for tool in TOOLS if not shutil.which(tool)]
    on_host = f"there is no {' and no '.join(missing)} here" if missing else None
    with tempfile.TemporaryDirectory(prefix="cbp-mcu-") as name:
        save_mcu(model, folder := Path(name))
        pixels.tofile(folder / "pixels.u8")
        try:
            built = "" if on_host else _call(folder, "make", "-s", *variables)
        except CBPError as error:  # too large for the board, or newlib is missing
            on_host = str(error).rstrip(".")
        if on_host:
            _call(folder, "make", "-s", "host", *variables)
        said = _call(folder, str(folder / "host")) if on_host else _call(folder, "make", "-s", "run", *variables)
        outputs = (np.fromfile(folder / "scores.i32", "<i4").reshape(len(pixels), -1) / 2**18 * units).astype(
            np.float32
        )
    if on_host:
        return Emulated(outputs, on_host)
    text, data, zeroed = map(int, re.findall(r"^\s*(\d+)\s+(\d+)\s+(\d+)\s", built, re.MULTILINE)[0])
    ticks, stack = (int(re.findall(rf"^{word} (\d+)", said, re.MULTILINE)[0]) for word in ("ticks", "stack"))
    return Emulated(
        outputs, None, text + data, data + zeroed, stack, ticks * _INSTRUCTIONS_PER_TICK / max(1, multiply_adds(plan))
    )
