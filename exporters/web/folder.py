"""A folder for the web: the C runtime as WebAssembly, its JavaScript module, and a page."""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

from cbp_compress.cpus import usable_cpus
from cbp_compress.data.preprocessing import Floats
from cbp_compress.errors import CBPError, InputError
from cbp_compress.exporters.c.build import SOURCES
from cbp_compress.exporters.c.support import check_supported
from cbp_compress.exporters.own_files import write_export
from cbp_compress.files import StrPath
from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.packed_model import PackedModel

_HERE = Path(__file__).parent
_FILES = ("cbp.js", "cbp.d.ts", "index.html", "package.json")
_EXPORTS = "cbp_web_open cbp_input_size cbp_output_size cbp_run malloc free"
_FLAGS = (
    "-target",
    "wasm32-wasi",
    "-std=c11",
    "-msimd128",
    "-mbulk-memory",
    "-ffp-contract=off",
    "-g0",
    "-DCBP_NO_THREADS",
)
_IN_NODE = """
import { readFileSync, writeFileSync } from "node:fs";
import { load } from "./cbp.js";
const model = await load(readFileSync("model.cbp"));
writeFileSync("out.f32", model.run(new Float32Array(new Uint8Array(readFileSync("in.f32")).buffer)));
"""


def check_compiler() -> None:
    if importlib.util.find_spec("ziglang") is None:
        raise InputError(
            "The web export is compiled by ziglang, which is this package's extra 'web'. Run: pip install ziglang"
        )


def _compile(*words: str | Path) -> None:
    done = subprocess.run(
        [sys.executable, "-P", "-m", "ziglang", "cc", *_FLAGS, *words], capture_output=True, text=True
    )
    if done.returncode:
        cause = next((line for line in done.stderr.splitlines() if "error" in line), f"exit code {done.returncode}")
        raise CBPError(
            f"ziglang could not build cbp.wasm ({cause}). Upgrade it, and check that its cache can be written."
        )


@cache
def runtime() -> bytes:
    """The kernels are built for speed, and all else for size."""
    check_compiler()
    sources = [SOURCES / "cbp.c", SOURCES / "memory.c", *sorted(SOURCES.glob("*/**/*.c")), _HERE / "exports.c"]
    with tempfile.TemporaryDirectory(prefix="cbp-web-") as folder, ThreadPoolExecutor(usable_cpus()) as pool:
        objects = {source: Path(folder, f"{number}.o") for number, source in enumerate(sources)}
        hot = [
            x
            for x in sources
            if x.parent.name == "int8" or x.name in ("cbp.c", "tables.c", "dense.c", "byte_weights.c")
        ]
        list(
            pool.map(
                lambda x: _compile("-O2" if x in hot else "-Oz", f"-I{SOURCES}", "-c", x, "-o", objects[x]), sources
            )
        )
        exports = (f"-Wl,--export={name}" for name in _EXPORTS.split())
        _compile(
            "-Oz",
            "-s",
            "-mexec-model=reactor",
            "-Wl,-z,stack-size=262144",
            *exports,
            *objects.values(),
            "-o",
            Path(folder, "cbp.wasm"),
        )
        return Path(folder, "cbp.wasm").read_bytes()


def save_web(model: PackedModel, folder: StrPath) -> None:
    """Write cbp.js with its types, cbp.wasm, model.cbp and index.html."""
    check_supported(model)
    files = {name: (_HERE / name).read_bytes() for name in _FILES}
    write_export(Path(folder), files | {"cbp.wasm": runtime(), "model.cbp": to_bytes(model)}, "cbp.wasm")


def run_in_node(folder: Path, inputs: Floats) -> Floats | None:
    """A web folder's model and WebAssembly under the installed cbp.js. None where there is no Node."""
    if not shutil.which("node"):
        return None
    with tempfile.TemporaryDirectory(prefix="cbp-web-") as name:
        for path in (folder / "model.cbp", folder / "cbp.wasm", _HERE / "cbp.js", _HERE / "package.json"):
            shutil.copy(path, name)
        inputs.astype("<f4").tofile(Path(name, "in.f32"))
        done = subprocess.run(["node", "--input-type=module", "-e", _IN_NODE], cwd=name, capture_output=True, text=True)
        if done.returncode:
            cause = next((line for line in done.stderr.splitlines() if "Error" in line), f"exit code {done.returncode}")
            raise CBPError(f"Node could not run {folder} ({cause}). Use Node 18 or later, and export the folder again.")
        return np.fromfile(Path(name, "out.f32"), "<f4").reshape(len(inputs), -1)
