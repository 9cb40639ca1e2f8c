"""The forms in which weights stay packed in onnxruntime."""

from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
from packed_layers import LEVELS, USES, packed_layer

from cbp_compress.exporters import Predictor, save_onnx
from cbp_compress.exporters.costs import onnx_cost
from cbp_compress.exporters.engines import unpacked
from cbp_compress.exporters.onnx_file import read_onnx
from cbp_compress.packing.own_graph.runner import runner_for
from cbp_compress.packing.packed_model import Node, PackedTensor
from cbp_compress.packing.parity import parity_error
from cbp_compress.packing.to_onnx.file import onnx_bytes


@pytest.mark.parametrize("use", USES)
def test_every_kind_of_weight_stays_packed_and_gives_the_float_result(use, tmp_path, nothing_expanded):
    options, path = onnxruntime.SessionOptions(), tmp_path / "m.onnx"
    options.optimized_model_filepath, options.log_severity_level = str(tmp_path / "loaded.onnx"), 3
    for number in range(len(LEVELS)):
        model, x = packed_layer(use, number)
        save_onnx(model, path), save_onnx(unpacked(model), tmp_path / "float.onnx")
        assert parity_error(Predictor(path)(x), Predictor(tmp_path / "float.onnx")(x)) < 2e-6, number
        assert read_onnx(path).layers == {"w": model.tensors["w"]}
        onnx.checker.check_model(path)
        onnxruntime.InferenceSession(path, options)
        floats = [t for t in onnx.load(tmp_path / "loaded.onnx").graph.initializer if t.data_type == t.FLOAT]
        assert max(np.prod(t.dims) for t in floats) < model.tensors["w"].count / 10, number


@pytest.mark.parametrize(("use", "number"), [("conv", 0), ("conv", 9), ("matmul", 1), ("matmul", 11)])
def test_a_deep_network_takes_far_less_memory_than_its_float_file(use, number):
    """So its weights are not all unpacked at once, either."""
    layer, x = packed_layer(use, number, rows=150 if use == "conv" else 700, columns=2250 if use == "conv" else 700)
    nodes, tensors = [], {}
    for depth in range(24):
        given, key = f"#{depth - 1}" if depth else "input", f"w{depth}"
        tensors[key] = layer.tensors["w"].with_symbols(np.roll(layer.tensors["w"].symbols(), depth))
        if use == "conv":
            nodes.append(Node("Conv", (given, key), (f"#{depth}",), {"pads": (1, 2, 1, 2)}))
        else:
            nodes += [
                Node("Transpose", (key,), (f"#t{depth}",), {}),
                Node("MatMul", (given, f"#t{depth}"), (f"#{depth}",), {}),
            ]
    metadata = replace(layer.metadata, layers=tuple(tensors))
    model = replace(layer, nodes=tuple(nodes), tensors=tensors, outputs=nodes[-1].outputs, metadata=metadata)
    if (peak := onnx_cost(onnx_bytes(model), [x]).peak_bytes) is None:
        pytest.skip("this system does not tell a process's peak memory")
    assert peak < onnx_cost(onnx_bytes(unpacked(model)), [x]).peak_bytes - sum(t.count for t in tensors.values())


def test_a_linear_layer_beside_a_weight_that_is_no_layers(nothing_expanded):
    """The first one's Transpose is dropped before the second is unpacked."""
    model, x = packed_layer("matmul", 11)
    added = Node("Mul", ("#1", "gain"), ("#2",), {})
    gain = PackedTensor.int8(np.ones((3, model.tensors["w"].shape[0]), "f4"))
    model = replace(model, nodes=(*model.nodes, added), outputs=added.outputs, tensors=model.tensors | {"gain": gain})
    (own,), (true,) = (runner_for(each)(x) for each in (model, unpacked(model)))
    assert parity_error(own, true) < 2e-6


def test_the_plain_file_has_standard_operators_alone(tmp_path, nothing_expanded):
    model, x = packed_layer("matmul", 1)
    domains = [
        {n.domain for n in onnx.load_from_string(onnx_bytes(model, plain)).graph.node} for plain in (False, True)
    ]
    assert domains == [{"", "com.microsoft"}, {""}]
    save_onnx(model, tmp_path / "plain.onnx", plain=True), save_onnx(model, tmp_path / "m.onnx")
    assert parity_error(*(Predictor(tmp_path / name)(x) for name in ("plain.onnx", "m.onnx"))) < 2e-6
