"""A run's model.onnx beside the float file and onnxruntime's int8, and the time to unpack it.

python benchmarks/packed_onnx.py runs/packed RUN...

Run it on a quiet machine.
The int8 file is dynamic for a text model and static for images. A text has 128 tokens, and every batch has one item.
"""

import argparse
import logging
import subprocess
import time
from pathlib import Path
from statistics import median

import numpy as np
import onnx
from common import table
from encoders import folded
from onnxruntime import quantization
from runtime import Calibration

from cbp_compress.exporters import load_cbp, save_unpack
from cbp_compress.exporters.costs import onnx_cost
from cbp_compress.packing.to_onnx.graph import to_onnx
from cbp_compress.packing.unpacking.archive import unpack

TOKENS = 128
IN_NODE = """
import { readFileSync } from "node:fs";
import { unpack } from "./unpack.js";
const bytes = readFileSync(process.argv[1]), began = performance.now();
await unpack(bytes);
console.log((performance.now() - began) / 1000);
"""


def seconds_to_unpack(model: Path, folder: Path) -> list[float]:
    """In a fresh Node, and in Python."""
    file, began = model.read_bytes(), time.perf_counter()
    unpack(file)
    in_python, words = time.perf_counter() - began, ["node", "--input-type=module", "-e", IN_NODE, model.resolve()]
    return [float(subprocess.check_output(words, cwd=folder)), in_python]


def compare(run: Path, folder: Path, rounds: int) -> list[str]:
    model, rng = load_cbp(run / "model.cbp"), np.random.default_rng(0)
    onnx.save(folded(to_onnx(load_cbp(run / "float.bin"))), plain := folder / "float.onnx")
    if model.metadata.text:
        ids = rng.integers(1000, 20000, (1, TOKENS))
        inputs = [ids, np.ones_like(ids), np.zeros_like(ids)][: len(model.inputs)]
        quantization.quantize_dynamic(plain, int8 := folder / "int8.onnx", ["MatMul", "Gather"], per_channel=True)
    else:
        inputs, unsigned = [rng.standard_normal((1, *model.input_shape), np.float32)], quantization.QuantType.QUInt8
        quantization.quantize_static(plain, int8 := folder / "int8.onnx", Calibration(inputs), activation_type=unsigned)
    files = [onnx.load(x).SerializeToString() for x in (plain, int8)]
    files.append(unpack((run / "model.cbp").read_bytes())["model.onnx"])
    turns = zip(*([onnx_cost(file, inputs) for file in files] for _ in range(rounds)), strict=True)
    cells = [
        f"{max(x.peak_bytes for x in each) / 2**20:.0f} MiB, {median(x.milliseconds for x in each):.1f} ms"
        for each in turns
    ]
    unpacking = zip(*(seconds_to_unpack(run / "model.cbp", folder) for _ in range(rounds)), strict=True)
    return [run.name, *cells, f"{len(files[-1]) / 1e6:.1f} MB", *(f"{median(each):.2f} s" for each in unpacking)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="for the peers' files")
    parser.add_argument("runs", type=Path, nargs="+")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    save_unpack(given.folder)
    titles = ["Run", "Float", "int8", "model.onnx", "Its size", "unpack.js", "unpack.py"]
    print(table(titles, [compare(run, given.folder, given.rounds) for run in given.runs]))


if __name__ == "__main__":
    main()
