"""--max-bytes, and the tight form."""

import json
import re
from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch
from helpers import SAMPLES, Tiny, mutants

from cbp_compress import CBPError, InputError, load_into
from cbp_compress.exporters import Predictor, load_cbp, save_cbp, save_onnx
from cbp_compress.packing.container import to_bytes
from cbp_compress.packing.packed_model import PackedTensor
from cbp_compress.packing.sizes import held_to
from cbp_compress.packing.tighten import EXACT, tighten, with_precision
from cbp_compress.packing.to_onnx.file import with_its_onnx
from cbp_compress.packing.unpacking.bits import pack_digits, unpack_digits

IMAGES = np.random.default_rng(0).standard_normal((3, 3, 8, 8), np.float32)


@pytest.mark.parametrize(("base", "count", "size"), [(3, 11, 3), (3, 5, 1), (5, 10, 3), (5, 21, 9)])
def test_digits_go_there_and_back(base, count, size):
    codes = np.uint8(np.arange(count)[::-1] % base)
    assert len(data := pack_digits(codes, base)) == size
    assert unpack_digits(data, base, count).tolist() == codes.tolist()
    with pytest.raises(ValueError, match="no level"):
        unpack_digits(b"\xff" * size, base, count)


@pytest.mark.parametrize(("bits", "tolerance"), [(EXACT, 1e-5), (7, 2e-3)])
def test_a_tight_model_computes_the_same(packed, tmp_path, bits, tolerance):
    tight, fresh = with_precision(tighten(packed), bits, dict(Tiny().named_parameters())), Tiny().eval()
    assert "blocks.0.norm.folded_scale" not in tight.tensors
    assert tight.tensors["blocks.0.second.weight"].bits == 1.6
    save_cbp(packed, tmp_path / "old.cbp"), save_cbp(tight, tmp_path / "m.cbp"), save_onnx(tight, tmp_path / "m.onnx")
    load_into(fresh, load_cbp(tmp_path / "m.cbp"))
    for run in (
        Predictor(tmp_path / "m.cbp"),
        Predictor(tmp_path / "m.onnx"),
        lambda x: fresh(torch.tensor(x)).detach(),
    ):
        np.testing.assert_allclose(run(IMAGES), Predictor(tmp_path / "old.cbp")(IMAGES), atol=tolerance)


def test_onnxruntime_unpacks_the_tight_form_at_load(tmp_path):
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    options.optimized_model_filepath = str(tmp_path / "folded.onnx")
    save_onnx(load_cbp(SAMPLES / "v2.cbp"), tmp_path / "m.onnx")
    onnxruntime.InferenceSession(tmp_path / "m.onnx", options)
    operators = [{node.op_type for node in onnx.load(tmp_path / name).graph.node} for name in ("m.onnx", "folded.onnx")]
    assert operators[0] - operators[1] >= {"Gather", "Cast", "BitShift"}


def test_parameters_of_any_size_are_rounded_and_other_numbers_stay_exact(packed):
    numbers = np.random.default_rng(0).standard_normal(1024, np.float32) * np.logspace(-30, 30, 1024, dtype="f4")
    numbers[:3] = 0, -np.inf, np.finfo("f4").max
    model = replace(packed, tensors=dict.fromkeys(("bias", "positions"), PackedTensor.plain(numbers)))
    bias, positions = (x.values() for x in with_precision(model, 7, ["bias"]).tensors.values())
    np.testing.assert_array_equal(positions, numbers)
    np.testing.assert_allclose(bias, numbers, rtol=2**-8)
    assert not (bias[3:].view("u4") & 0xFFFF).any()


def test_a_model_that_came_out_too_large_gives_up_precision_before_it_fails(packed):
    model, names = with_its_onnx(tighten(packed)), dict(Tiny().named_parameters())
    limit = len(to_bytes(with_precision(model, 20, names))) - 40
    smaller, bits = held_to(model, {"--max-bytes": limit}, 20, names)
    assert (len(to_bytes(smaller)) <= limit, 4 < bits < 20) == (True, True)
    with pytest.raises(CBPError, match="above --max-bytes"):
        held_to(model, {"--max-bytes": limit - 500}, 20, names)


def test_the_version_2_samples_open():
    expected = np.array(json.loads((SAMPLES / "v2.json").read_text()))
    for name in ("v2.cbp", "v2.onnx"):
        np.testing.assert_allclose(Predictor(SAMPLES / name)(IMAGES), expected, atol=1e-5)


def test_a_damaged_version_2_file_is_read_or_refused(tmp_path):
    refused = 0
    for file in mutants((SAMPLES / "v2.cbp").read_bytes(), 1500, seed=0):
        (tmp_path / "m.cbp").write_bytes(file)
        try:
            assert all(t.values().shape == t.shape for t in load_cbp(tmp_path / "m.cbp").tensors.values())
        except InputError:
            refused += 1
    assert 600 < refused < 1500


def test_the_limit_is_on_the_real_file(cli, tiny, data, tmp_path):
    words = ["quantize", *tiny, "--data", data, "--steps", 4, "--json"]
    smallest = int(re.search(r"--max-bytes (\d+) or more", cli(*words, "--max-bytes", "1kB", code=2).err)[1])
    assert not (tmp_path / "tiny-1kB/plan.json").exists()
    least = cli(*words, "--max-bytes", smallest, "--out", "least").json["models"]["cbp"]["bytes"]
    assert smallest - 800 < least <= smallest  # room is kept for a head that has every kind of layer
    assert {x["scheme"] for x in cli("inspect", "least", "--json").json["layers"]} == {"binary"}

    limit, pins = smallest + 700, ["--scheme", "ternary", "--keep", "head", "--layer", "blocks.0.second=binary"]
    result = cli(*words, "--max-bytes", limit, *pins, "--out", "r").json
    assert (limit - 800 < (tmp_path / "r/model.cbp").stat().st_size <= limit, result["top1"]) == (True, 100)
    layers = {x["name"]: x for x in cli("inspect", "r", "--json").json["layers"]}
    assert (layers.pop("head")["bits"], layers.pop("blocks.0.second")["bits"]) == (8, 1)
    assert all(x["bits"] > 1 and x["sensitivity"] > 0 for x in layers.values())
    assert "What more bytes would buy" in (tmp_path / "r/report.html").read_text()


def test_a_limit_with_room_for_everything(cli, tiny, data):
    assert cli("quantize", *tiny, "--data", data, "--steps", 2, "--max-bytes", "1MiB", "--out", "r", "--json").json[
        "passed"
    ]
    assert {x["bits"] for x in cli("inspect", "r", "--json").json["layers"]} == {8}
