"""A transformer's run beside onnxruntime's own quantizers: size, accuracy, speed and memory. Run it on a quiet machine.

python benchmarks/encoders.py RUN runs/encoders --data stsb/test.csv
"""

import argparse
import json
import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import onnx
import onnxruntime
from common import table
from onnxruntime.quantization import matmul_nbits_quantizer, quantize_dynamic
from onnxscript import optimizer

from cbp_compress.cli.show.figures import figure_table
from cbp_compress.data.folders.finding import find_data
from cbp_compress.exporters import Predictor, load_cbp
from cbp_compress.exporters.c.engine import CEngine
from cbp_compress.exporters.costs import onnx_cost
from cbp_compress.exporters.engines import all_outputs
from cbp_compress.packing.to_onnx.graph import to_onnx
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.folder import Run
from cbp_compress.progress import silent
from cbp_compress.store import Store

REPEAT = 5


def folded(model: onnx.ModelProto) -> onnx.ModelProto:
    """With its constants folded, as an exporter would give it."""
    return optimizer.optimize(
        onnx.shape_inference.infer_shapes(model), input_size_limit=1 << 30, output_size_limit=1 << 30
    )


def in_few_bits(model: onnx.ModelProto, bits: int) -> onnx.ModelProto:
    for op, width in (("MatMul", bits), ("Gather", 4)):  # tables can only have 4
        quantizer = matmul_nbits_quantizer.MatMulNBitsQuantizer(
            model, bits=width, block_size=32, accuracy_level=4, op_types_to_quantize=(op,)
        )
        quantizer.process()
        model = quantizer.model.model
    return model


def make_peers(run: Path, folder: Path) -> dict[str, Path]:
    paths = {name: folder / f"{name}.onnx" for name in ("float", "dynamic int8", "MatMulNBits 4", "MatMulNBits 2")}
    if all(path.exists() for path in paths.values()):
        return paths
    onnx.save(folded(to_onnx(load_cbp(run / "float.bin"))), paths["float"])
    quantize_dynamic(paths["float"], paths["dynamic int8"], ["MatMul", "Gather"], per_channel=True)
    for bits in (4, 2):
        onnx.save(in_few_bits(onnx.load(paths["float"]), bits), paths[f"MatMulNBits {bits}"])
    return paths


def runner(path: Path) -> Callable[..., list[np.ndarray]]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(path, options)
    names = [value.name for value in session.get_inputs()]
    return lambda *inputs: session.run(None, dict(zip(names, map(np.ascontiguousarray, inputs), strict=True)))


def accuracy(context: Context, peers: dict[str, Path], data: Path) -> str:
    loaded, ours = context.run.stages["load"], context.store.path("model.cbp")
    items = find_data(data, None, silent, training=False, column=None).for_validation(loaded["outputs"], ())
    models = {name: runner(path) for name, path in peers.items()}
    models |= {
        name: partial(all_outputs, Predictor(ours, x))
        for name, x in (("model.cbp", "onnxruntime"), ("model.cbp in C", "c"))
    }
    head, kept = context.task, context.answers(models, items, "")
    titles, cells = figure_table({name: head.figures(x, items, kept["float"]) for name, x in kept.items()})
    print("C against onnxruntime:", json.dumps(head.figures(kept["model.cbp in C"], items, kept["model.cbp"])))
    return table(["", "bytes", *titles], [[x, f"{peers.get(x, ours).stat().st_size:,}", *cells[x]] for x in cells])


def milliseconds(run: Callable[..., object], inputs: list[np.ndarray]) -> float:
    times = []
    for _ in range(REPEAT):
        began = time.perf_counter()
        run(*inputs)
        times.append(1000 * (time.perf_counter() - began))
    return median(times)


def speed(ours: Path, peers: dict[str, Path], length: int, rounds: int) -> list[list[object]]:
    """The contestants take turns, and each counts the median of its turns."""
    model, rng, engine = load_cbp(ours), np.random.default_rng(0), CEngine(ours, 1)
    if model.metadata.text:
        ids = rng.integers(1000, 20000, (1, length))
        inputs = [ids, np.ones_like(ids), np.zeros_like(ids)][: len(model.inputs)]
    else:
        inputs = [rng.standard_normal((1, *model.input_shape), np.float32)]
    rivals = {name: path for name, path in peers.items() if name != "MatMulNBits 2"}  # which is of no use
    timers = {name: partial(milliseconds, runner(path), inputs) for name, path in rivals.items()}
    timers["C runtime"] = lambda: engine.cost(inputs, REPEAT)[0]
    turns = [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    peaks = {x: onnx_cost(path.read_bytes(), inputs).peak_bytes for x, path in rivals.items()}
    peaks["C runtime"] = engine.cost(inputs, 2)[1]
    return [[length, x, f"{median(turn[x] for turn in turns):.2f}", f"{peaks[x] / 2**20:.1f}"] for x in timers]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("folder", type=Path, help="for the peers' files, which are reused")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--rounds", type=int, default=15)
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    given.folder.mkdir(parents=True, exist_ok=True)
    context, peers = Context(Run.open(Store(given.run))), make_peers(given.run, given.folder)
    if given.data:
        print(accuracy(context, peers, given.data))
    if given.rounds:
        lengths = (16, 128) if context.run.stages["load"]["text"] else (0,)
        rows = [row for n in lengths for row in speed(given.run / "model.cbp", peers, n, given.rounds)]
        print(table(["tokens", "", "ms", "peak MiB"], rows))


if __name__ == "__main__":
    main()
