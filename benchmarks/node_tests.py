"""Takes ONNX's own node tests through the load stage, each between two layers, and checks that none comes out changed.

python benchmarks/node_tests.py runs/nodes

The layers are identity matrices, which 8 bits hold exactly. A test counts if onnxruntime runs it.
"""

import argparse
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from onnx.backend.test.case.node import collect_testcases
from torch.utils._pytree import tree_leaves

from cbp_compress import CBPError
from cbp_compress.data.folders.finding import find_data
from cbp_compress.packing.pack import try_export
from cbp_compress.packing.packed_model import OPSET
from cbp_compress.packing.parity import worst_error
from cbp_compress.packing.protos import opset_of, refill, rename
from cbp_compress.packing.to_onnx.file import onnx_bytes
from cbp_compress.packing.to_onnx.graph import open_session
from cbp_compress.pipeline.config import Config
from cbp_compress.pipeline.context import Context
from cbp_compress.pipeline.folder import Run
from cbp_compress.pipeline.stages.onnx_choice import onnx_model_and_source
from cbp_compress.pipeline.torch_models import example_for
from cbp_compress.progress import silent
from cbp_compress.store import Store

CALLS, LIMIT = 3, 2e-3


def is_a_float_matrix(x: object) -> bool:
    return isinstance(x, np.ndarray) and x.dtype == np.float32 and x.ndim > 0 and 0 < x.shape[-1] <= 1024


def between_layers(model: onnx.ModelProto, inputs: list, outputs: list) -> None:
    graph, first, last = model.graph, model.graph.input[0].name, model.graph.output[0].name
    rename(graph, {first: "before"})
    nodes = [helper.make_node("MatMul", [first, "first.weight"], ["before"]), *graph.node]
    graph.initializer.append(numpy_helper.from_array(np.eye(inputs[0].shape[-1], dtype="f4"), "first.weight"))
    if is_a_float_matrix(outputs[0]) and np.isfinite(outputs[0]).all():
        nodes.append(helper.make_node("MatMul", [last, "last.weight"], ["after"]))
        graph.initializer.append(numpy_helper.from_array(np.eye(outputs[0].shape[-1], dtype="f4"), "last.weight"))
        graph.output[0].CopyFrom(helper.make_tensor_value_info("after", TensorProto.FLOAT, outputs[0].shape))
    refill(graph.node, nodes)
    if not opset_of(model).version:
        model.opset_import.append(helper.make_opsetid("", OPSET))


def results(model: bytes, feed: dict) -> list[np.ndarray]:
    return [np.asarray(x) for x in tree_leaves(open_session(model).run(None, feed)) if np.asarray(x).dtype != object]


def outcome(model: onnx.ModelProto, inputs: list, outputs: list, folder: Path) -> str:
    if not inputs or not is_a_float_matrix(inputs[0]) or not np.isfinite(inputs[0]).all():
        return "not counted: no layer fits its first input"
    between_layers(model, inputs, outputs)
    feed = {x.name: np.asarray(y) if np.isscalar(y) else y for x, y in zip(model.graph.input, inputs, strict=False)}
    try:
        true = results(model.SerializeToString(), feed)
        for number in range(CALLS):
            np.savez(folder / f"{number}.npz", **feed)
    except Exception:
        return "not counted: onnxruntime does not run it"
    onnx.save(model, path := folder / "model.onnx")
    context = Context(Run(Store(folder / "run"), Config(str(path), str(folder))))
    try:
        context.listed = find_data(folder, None, silent, training=True, column=None)
        loaded, source = onnx_model_and_source(context, path)
        about = loaded.module.metadata
        packed = try_export(loaded.module, example_for(source), about.layers, source.free_axes, about)
    except CBPError as error:
        return f"refused: {str(error).replace(str(folder), '')[-200:]}"
    is_the_same = worst_error(results(onnx_bytes(packed), feed), true) <= LIMIT
    return f"{'the same' if is_the_same else 'CHANGED'}, as {loaded.arch}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    (folder := parser.parse_args().folder).mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    counts = Counter()
    for case in collect_testcases(None):
        found = outcome(case.model, *map(list, case.data_sets[0]), folder)
        counts[found.partition(": ")[0] if found.startswith("refused") else found] += 1
        if found.startswith(("refused", "CHANGED")):
            print(case.name, found, flush=True)
    print(*(f"{count} {what}" for what, count in sorted(counts.items())), sep="\n")


if __name__ == "__main__":
    main()
