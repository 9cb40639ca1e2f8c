"""A folder for the web: the C runtime as WebAssembly, its JavaScript module, and a page."""

import importlib.util
import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

from cbp_compress.cpus import usable_cpus
from cbp_compress.data.outputs import CLASS_KINDS, EMBEDDING, SCORE, VALUES
from cbp_compress.data.preprocessing import Floats
from cbp_compress.data.texts import TOKENIZER, read_tokenizer
from cbp_compress.errors import CBPError, InputError
from cbp_compress.exporters.c.build import SOURCES
from cbp_compress.exporters.c.support import check_supported
from cbp_compress.exporters.own_files import write_export
from cbp_compress.exporters.web.tokenizer_library import library_files
from cbp_compress.files import StrPath, read_bytes
from cbp_compress.packing.packed_model import FREE, PackedModel
from cbp_compress.packing.to_onnx.file import cbp_bytes

_HERE = Path(__file__).parent
_EXPORTS = "cbp_web_open cbp_input_size cbp_output_size cbp_run malloc free"
_TRANSFORMERS_EXPORTS = " cbp_run_tokens cbp_output_shape cbp_status_text"
_HOT = ("cbp.c", "tables.c", "dense.c", "byte_weights.c")
_TRANSFORMERS_HOT = ("rows.c", "slide.c", "moves.c", "arithmetic.c", "entropy.c", "file.c", "panels.c", "tensors.c")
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
const before = process.memoryUsage.rss();
const model = await load(readFileSync("model.cbp"), { activations: process.argv[1] });
const given = readFileSync("in");
writeFileSync("out.f32", model.tokenize
  ? Float32Array.from(JSON.parse(given).flatMap((text) => [...model.run(model.tokenize(text))]))
  : model.run(new Float32Array(new Uint8Array(given).buffer)));
console.log(Math.max(0, process.memoryUsage.rss() - before));
"""


def check_tools(takes_text: bool = False) -> None:
    if importlib.util.find_spec("ziglang") is None:
        raise InputError(
            "The web export is compiled by ziglang, which is this package's extra 'web'. Run: pip install ziglang"
        )
    if takes_text:
        library_files()


def check_web(model: PackedModel) -> None:
    takes_floats = model.input_type == "float32" and not model.more_inputs and FREE not in model.input_shape
    if not (takes_floats or model.metadata.text):
        raise InputError(
            "The web export takes one float input of a fixed size, or texts from a model folder with its tokenizer. "
            "Run this model's ONNX file in onnxruntime-web."
        )
    if model.metadata.output not in (*CLASS_KINDS, EMBEDDING, SCORE, VALUES):
        raise InputError(
            f"The page cannot show {model.metadata.output}. Run this model's ONNX file in onnxruntime-web."
        )
    check_tools(bool(model.metadata.text))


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
def runtime(transformers: bool) -> bytes:
    """The kernels are built for speed, and all else for size. A convolutional network's has none of a transformer's."""
    sources = [*map(SOURCES.joinpath, ("cbp.c", "memory.c", "tokens.c")), *sorted(SOURCES.glob("*/**/*.c"))]
    sources = [x for x in sources if x.parent.name != "unpacking"]  # a page has unpack.js for that
    sources = [x for x in sources if transformers or "tokens" not in (x.stem, x.parent.name)] + [_HERE / "exports.c"]
    hot = {x for x in sources if x.parent.name == "int8" or x.name in _HOT + _TRANSFORMERS_HOT * transformers}
    flags = [f"-I{SOURCES}", *["-DCBP_NO_TRANSFORMERS"] * (not transformers)]
    with tempfile.TemporaryDirectory(prefix="cbp-web-") as folder, ThreadPoolExecutor(usable_cpus()) as pool:
        objects = {source: Path(folder, f"{number}.o") for number, source in enumerate(sources)}
        list(pool.map(lambda x: _compile("-O2" if x in hot else "-Oz", *flags, "-c", x, "-o", objects[x]), sources))
        exports = (f"-Wl,--export={name}" for name in (_EXPORTS + _TRANSFORMERS_EXPORTS * transformers).split())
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


def _scripts(takes_text: bool) -> dict[str, bytes]:
    """cbp.js is one file, and holds only what its kind of model needs."""

    def joined(*names: str) -> bytes:
        return b"\n".join((_HERE / name).read_bytes() for name in names)

    kind = "texts" if takes_text else "images"
    return (library_files() if takes_text else {}) | {
        "cbp.js": joined("core.js", f"{kind}.js"),
        "cbp.d.ts": joined("core.d.ts", f"{kind}.d.ts"),
        "index.html": joined(f"{kind}.html"),
        "package.json": joined("package.json"),
    }


def save_web(model: PackedModel, folder: StrPath, *, tokenizer: StrPath | None = None) -> None:
    """Write cbp.js with its types, cbp.wasm, model.cbp and index.html. A text model needs its run's tokenizer.json."""
    if (takes_text := bool(model.metadata.text)) != bool(tokenizer):
        raise InputError(f"Give tokenizer= for a text model that the command made, and only then: its {TOKENIZER}.")
    check_supported(model)
    check_web(model)
    files = _scripts(takes_text)
    if tokenizer:
        files[TOKENIZER] = read_tokenizer(Path(tokenizer), model.metadata.tokenizer_crc32).encode()
    files |= {"cbp.wasm": runtime(model.is_transformer), "model.cbp": cbp_bytes(model)}
    write_export(Path(folder), files, "cbp.wasm")


def run_in_node(folder: Path, inputs: Floats | Sequence[tuple[str, ...]], activations: str) -> tuple[Floats, int]:
    """A web folder's model and WebAssembly under the installed scripts. And the bytes by which Node grew."""
    takes_text = not isinstance(inputs, np.ndarray)
    with tempfile.TemporaryDirectory(prefix="cbp-web-") as name:
        files = {file: read_bytes(folder / file) for file in ("model.cbp", "cbp.wasm", *[TOKENIZER] * takes_text)}
        files["in"] = inputs.astype("<f4").tobytes() if isinstance(inputs, np.ndarray) else json.dumps(inputs).encode()
        for file, data in (files | _scripts(takes_text)).items():
            Path(name, file).write_bytes(data)
        words = ["node", "--input-type=module", "-e", _IN_NODE, activations]
        done = subprocess.run(words, cwd=name, capture_output=True, text=True)
        if done.returncode:
            cause = next((line for line in done.stderr.splitlines() if "Error" in line), f"exit code {done.returncode}")
            raise CBPError(f"Node could not run {folder} ({cause}). Use Node 18 or later, and export the folder again.")
        return np.fromfile(Path(name, "out.f32"), "<f4").reshape(len(inputs), -1), int(done.stdout)
