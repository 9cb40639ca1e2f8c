"""model.onnx and model.cbp."""

import json
import struct
import tracemalloc
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
from helpers import ROOT, SAMPLES, mutants, resealed

from cbp_compress import InputError
from cbp_compress.exporters import Predictor, load_cbp, save_cbp, save_onnx
from cbp_compress.exporters.contents import read_contents
from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.packed_model import PackedTensor

SAMPLE = SAMPLES / "v1.cbp"


def test_onnxruntime_unpacks_the_levels(packed, tmp_path):
    save_onnx(packed, tmp_path / "m.onnx")
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = str(tmp_path / "folded.onnx")
    onnxruntime.InferenceSession(tmp_path / "m.onnx", options)
    graph = onnx.load(tmp_path / "folded.onnx").graph
    assert {node.op_type for node in graph.node} <= {"Conv", "Relu", "Add", "ReduceMean", "Gemm", "Identity"}
    tensors = {t.name: onnx.numpy_helper.to_array(t) for t in graph.initializer}
    weights = [tensors[node.input[1]] for node in graph.node if node.op_type == "Conv"]
    assert [max(len(np.unique(channel)) for channel in w) for w in weights[1:]] == [2, 3, 7, 2]


def test_onnx_is_standard_packed_and_private(packed, tmp_path):
    save_onnx(packed, tmp_path / "m.onnx")
    model = onnx.load(tmp_path / "m.onnx")
    onnx.checker.check_model(model, full_check=True)
    assert [(opset.domain, opset.version) for opset in model.opset_import] == [("", 18)]
    assert [(i.name, i.type.tensor_type.shape.dim[0].dim_param) for i in model.graph.input] == [("input", "batch")]
    sizes = {t.name: len(t.raw_data) for t in model.graph.initializer}
    assert sizes["blocks.0.first.weight#data"] == 56  # 441 weights
    assert str(ROOT).encode() not in (tmp_path / "m.onnx").read_bytes()


def test_both_files_agree_at_any_batch_size(packed, tmp_path):
    halves = PackedTensor.plain(packed.tensors["stem.weight"].values().astype(np.float16))
    packed = replace(packed, tensors=packed.tensors | {"stem.weight": halves})
    paths = tmp_path / "m.onnx", tmp_path / "m.cbp"
    save_onnx(packed, paths[0])
    save_cbp(packed, paths[1])
    for batch in (1, 5):
        x = np.random.default_rng(0).standard_normal((batch, 3, 8, 8))
        np.testing.assert_allclose(*(Predictor(path)(x) for path in paths), atol=1e-6)
    first, second = map(read_contents, paths)
    assert (first.classes, first.preprocessing) == (second.classes, second.preprocessing)
    assert [replace(x, bytes=0) for x in first.layers] == [replace(x, bytes=0) for x in second.layers]
    assert all(min(x.parts.values()) > 0 and sum(x.parts.values()) == x.bytes for x in (first, second))
    assert [layer.bits for layer in first.layers] == [16, 1, 2, 3, 1, 8]
    assert load_cbp(paths[1]).tensors == packed.tensors


@pytest.mark.parametrize("name", ["v1.cbp", "v1.onnx"])
def test_version_1_still_predicts(name):
    expected = json.loads((SAMPLES / "v1.json").read_text())
    predictor = Predictor(SAMPLES / name)
    np.testing.assert_allclose(predictor(np.sin(np.arange(192)).reshape(1, 3, 8, 8))[0], expected["logits"], atol=1e-5)
    assert list(predictor.classes) == expected["classes"]


@pytest.mark.parametrize("name", ["v1.cbp", "v2.cbp", "v3.cbp", "v3-shell.cbp"])
def test_an_old_file_is_saved_as_the_same_model_with_its_onnx(name, tmp_path):
    save_cbp(old := load_cbp(SAMPLES / name), tmp_path / "m.cbp")
    new = load_cbp(tmp_path / "m.cbp")
    assert (replace(new, files={}) == old, list(new.files)) == (True, ["model.onnx"])


def patched(offset, layout, value):
    file = bytearray(SAMPLE.read_bytes())
    struct.pack_into(layout, file, offset, value)
    return resealed(file)


def with_tensor(**changes):
    model, key = load_cbp(SAMPLE), "blocks.0.second.weight"
    return to_bytes(replace(model, tensors=model.tensors | {key: replace(model.tensors[key], **changes)}))


DAMAGE = {
    "not a .cbp": lambda: b"",
    "cut short": lambda: SAMPLE.read_bytes()[:20],
    "should have": lambda: SAMPLE.read_bytes()[:-1],
    f"should have {2**60}": lambda: patched(16, "<Q", 2**60),
    "checksum": lambda: SAMPLE.read_bytes()[:-1] + b"\1",
    "newer format version 5": lambda: patched(8, "<I", 5),
    "index runs past": lambda: patched(24, "<I", 2**32 - 1),
    "too large": lambda: patched(34, "<I", 2**32 - 1),
    "tensor runs past": lambda: with_tensor(shape=(7, 2**28, 1, 1)),
    "number of scales": lambda: with_tensor(scale=bytes(8)),
    "number of levels": lambda: with_tensor(levels=(1.0,)),
    "not finite": lambda: with_tensor(levels=(-1.0, 0.0, np.nan)),
    "no level": lambda: with_tensor(data=b"\xff" * 13),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_damage_is_refused_before_any_large_allocation(cause, tmp_path):
    (tmp_path / "m.cbp").write_bytes(DAMAGE[cause]())
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            load_cbp(tmp_path / "m.cbp")
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_fuzzed_files_load_or_are_refused(tmp_path):
    refused = 0
    for file in mutants(SAMPLE.read_bytes(), 1500, seed=0):
        (tmp_path / "m.cbp").write_bytes(file)
        try:
            read_contents(tmp_path / "m.cbp")
        except InputError:
            refused += 1
    assert 500 < refused < 1500


def test_foreign_onnx_is_refused(tmp_path):
    model = onnx.load(SAMPLES / "v1.onnx")
    del model.metadata_props[:]
    onnx.save(model, tmp_path / "m.onnx")
    with pytest.raises(InputError, match="not exported by cbp-compress"):
        Predictor(tmp_path / "m.onnx")
