"""Each gate can fail."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest
from helpers import needs, write_classes
from onnx_graphs import build

from cbp_compress.exporters.cbp_file import load_cbp, save_cbp
from cbp_compress.packing.packed_model import PackedTensor


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def test_the_baseline_gate(cli, tiny, tmp_path):
    write_classes(tmp_path / "shifted", 10, names=("c", "a", "b"))
    words = [*tiny, "--scheme", "binary", "--data", "shifted", "--out", "r"]
    result = cli("quantize", *words, "--json", code=3).json
    assert (result["top1"], "Likely causes" in result["error"]) == (0, True)
    assert not (tmp_path / "r/training.pt").exists()
    cli("train", "r", code=3)
    cli("load", *words, "--min-baseline", 0)


def test_the_cfs_gate_keeps_the_training(cli, tiny, data, tmp_path):
    words = ["quantize", *tiny, "--scheme", "binary", "--recipe", "paper", "--data", data, "--epochs", 2]
    error = cli(*words, code=3).err
    assert "The worst layers are blocks." in error
    assert "The paper's recipe has not converged in" in error
    assert "Failed" in (tmp_path / "tiny-binary/report.html").read_text()
    cli("pack", "tiny-binary", code=3)
    cli(*shlex.split(error.split("run: cbp-compress")[1].splitlines()[0]))
    assert "train: already done" in cli(*words, "--max-cfs", 2).err
    tensors = load_cbp(tmp_path / "tiny-binary/model.cbp").tensors
    assert tensors["head.weight"].encoding == "float32"
    assert len(np.unique(tensors["blocks.0.first.weight"].values())) == 2


def test_the_papers_recipe_stops_by_itself_and_passes_the_gate(cli, tiny, data):
    words = ["quantize", *tiny, "--scheme", "binary", "--recipe", "paper", "--data", data, "--batch-size", 4]
    done = cli(*words, "--format", "cbp", "--json")
    assert "Converged after" in done.err
    assert (done.json["gates"]["cfs"]["limit"], done.json["repeat"]) == (0.05, "--epochs 1000")


def test_the_parity_and_drop_gates(cli, run):
    assert cli("validate", run, "--max-drop", -1, "--json", code=3).json["gates"]["drop"]["passed"] is False
    model = load_cbp(run / "model.cbp")
    model.tensors["head.bias"] = PackedTensor.plain(model.tensors["head.bias"].values() + np.float32(0.1))
    save_cbp(model, run / "model.cbp")
    failed = cli("validate", run, "--max-drop", 5, code=3)
    assert "The cbp file's outputs differ" in failed.err
    assert "parity FAILED" in failed.out


def test_labels_at_chance_do_not_become_the_verdict(cli, run, tmp_path):
    write_classes(tmp_path / "shifted", 10, names=("red", "blue", "green"))
    before = (run / "summary.json").read_text()
    assert "chance is 33.3" in cli("validate", run, "--data", "shifted", code=3).err
    assert (run / "summary.json").read_text() == before
    assert "near chance" in cli("validate", run / "model.cbp", "--data", "shifted").out


@pytest.fixture
def perceptron(cli):
    """The words that name it and its data."""
    text = """g (float[n,16] x) => (float[n,4] y) {
        a = MatMul(x, w1)  b = Relu(a)  c = MatMul(b, w2)  d = Relu(c)  e = MatMul(d, w3)  y = Softmax(e) }"""
    onnx.save(build(text, w1=(16, 32), w2=(32, 32), w3=(32, 4)), "m.onnx")
    np.savez("a.npz", x=np.random.default_rng(1).normal(size=(1500, 16)).astype(np.float32))
    return ["m.onnx", "--data", "a.npz", "--out", "r", "--json"]


def test_weights_that_had_not_settled_fail_verify(cli, perceptron):
    """Without a fit, one step leaves many weights between their levels."""
    words = ["quantize", *perceptron, "--scheme", "binary", "--fit", 0, "--steps", 1]
    failed = cli(*words, code=3).json
    assert (failed["gates"]["forcing"]["passed"], failed["relative_cfs"] > 0.1) == (False, True)
    assert failed["forcing"]["after"] > 1.5 * failed["forcing"]["before"]
    cli(*shlex.split(failed["error"].split("or run: cbp-compress")[1].splitlines()[0]))
    assert cli(*words, "--max-cfs", 2).json["passed"]


def test_a_missed_target_fails(cli, perceptron):
    failed = cli("quantize", *perceptron, "--target-drop", 0.01, "--steps", 2, "--fit", 0, "--max-cfs", 9, code=3).json
    assert (failed["passed"], failed["gates"]["target"]["value"] > 0.01) == (False, True)
    assert not json.loads(Path("r/summary.json").read_text())["passed"]


@pytest.mark.xdist_group("engine")
def test_a_web_build_that_is_one_percent_off_fails(cli, run, monkeypatch):
    needs("node"), pytest.importorskip("ziglang")
    cli("export", run, "--format", "web")
    assert cli("validate", run, "--json").json["gates"]["web"]["passed"]
    script = (run / "web/cbp.js").read_bytes().replace(b"return outputs;", b"return outputs.map((x) => 1.01 * x);")
    monkeypatch.setattr("cbp_compress.exporters.web.folder._scripts", lambda takes_text: {"cbp.js": script})
    assert not cli("validate", run, "--json", code=3).json["gates"]["web"]["passed"]
