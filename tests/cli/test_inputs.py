"""A run never writes to what it was given, and notices when that changes."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import onnx_graphs
import pytest
from text_models import sentence_model, write


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and path.name != ".lock"}


@pytest.mark.parametrize("given", ["r/model.onnx", "link.onnx", "r/trained.pt", "r/float.pt"])
def test_a_run_leaves_its_own_input_alone(cli, finished, data, given):
    before = contents(shutil.copytree(finished, "r"))
    Path("link.onnx").symlink_to("r/model.onnx")
    words = ["quantize", given, "--scheme", "binary", "--data", data, "--out", "r", "--force"]
    assert "is an input" in cli(*words, code=2).err
    assert contents("r") == before


def test_data_where_an_export_would_go_is_left_alone(cli, tiny, data):
    before = contents(shutil.copytree(data, "r/web"))
    assert "is an input" in cli("load", *tiny, "--data", "r/web", "--out", "r", code=2).err
    assert contents("r/web") == before


def test_a_file_that_was_put_into_a_run_is_not_its_own(cli, finished):
    (mine := shutil.copytree(finished, Path("r")) / "model-plain.onnx").write_text("mine")
    assert "did not write" in cli("export", "r", "--format", "onnx-plain", code=2).err
    cli("pack", "r", "--keep-as", "float16")
    assert (mine.read_text(), Path("r/model.onnx").exists()) == ("mine", False)


def test_a_changed_pooling_prompt_or_tokenizer_is_noticed(cli):
    sentence_model("m", "Transformer", "Pooling")
    cli(*(words := ["load", "m", "--out", "r"]))
    assert "already done" in cli(*words).err
    Path("r/training.pt").touch()  # so that a change is refused, which is quicker than loading again
    manifest = json.loads(Path("r/run.json").read_text())
    write("r/run.json", manifest | {"owned": [*manifest["owned"], "training.pt"]})
    for name in ("1_Pooling/config.json", "config_sentence_transformers.json", "tokenizer.json", "modules.json"):
        text = (path := Path("m", name)).read_text()
        path.write_text(text + " ")
        assert "a change of the model's configs or tokenizer" in cli(*words, code=2).err
        path.write_text(text)


def test_changed_external_weights_are_noticed(cli):
    onnx.save(
        onnx_graphs.paddle(),
        "m.onnx",
        save_as_external_data=True,
        location="w",
        convert_attribute=True,
        size_threshold=100,
    )
    np.savez("a.npz", x=np.random.default_rng(0).normal(size=(20, 3, 8, 8)).astype(np.float32))
    cli(*(words := ["load", "m.onnx", "--data", "a.npz", "--out", "r"]))
    first = Path("r/network.bin").read_bytes()
    (2 * np.fromfile("w", np.float32)).tofile("w")
    cli(*words)
    assert Path("r/network.bin").read_bytes() != first
