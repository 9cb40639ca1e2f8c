"""Every flag either acts or is refused, for every task."""

import json
import shutil
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import onnx
import pytest
import transformers
from onnx_graphs import build
from text_models import bert, sentence_model, sentences

from cbp_compress.cli.main import main
from cbp_compress.cli.options import SETTINGS
from cbp_compress.pipeline.config import BUDGETS, Config

# A value for each flag that it could have for an image classifier.
VALUES = {
    **{"scheme": "ternary", "max_bytes": "1MB", "max_download": "1MB", "target_drop": 50, "keep_as": "float16"},
    **{"arch": "resnet18", "revision": "v2", "key": "ema", "trust_pickle": None, "output": 0},
    **{"labels": __file__, "label_column": "label", "classes": __file__},
    **{"size": 8, "crop": None, "bgr": None, "resize": 9, "mean": 0.4, "std": 0.3},
    **{"keep": "*", "layer": "*=ternary", "recipe": "paper", "epochs": 1, "steps": 3, "fit": 16, "time": "1m"},
    **{"batch_size": 4, "lr": 0.01, "augment": None, "flip": None, "seed": 1},
    **{"device": "cpu", "precision": "bfloat16", "workers": 0, "compile": None},
    **{"format": "cbp", "activations": "int8", "min_baseline": 0, "max_cfs": 9, "max_drop": 100},
}
# These only store a setting, repeat it or refuse it.
BOOKKEEPING = ("dataclasses.py", "config.py", "idle_flags.py", "advice.py", "summary.py", "report.py", "given_files.py")
LIMITS = ("max_bytes", "max_download")  # in place of --scheme, as each budget is in place of --steps
TASKS = ["image classes", "text classes", "text embedding", "text score", "values", "own graph"]


def model_and_data(task, folder, tiny, data):
    if task == "image classes":
        return [*tiny, "--data", data]
    if task in ("values", "own graph"):
        text = """g (float[n,8] x) => (float[n,8] y) {
            a = MatMul(x, w1)  b = Relu(a)  c = MatMul(b, w2)  y = MatMul(c, w3) }"""
        text = text.replace("Relu", "Shrink") if task == "own graph" else text
        onnx.save(build(text, w1=(8, 8), w2=(8, 8), w3=(8, 8)), folder / "m.onnx")
        np.savez(folder / "a.npz", x=np.random.default_rng(0).normal(size=(80, 8)).astype(np.float32))
        return [folder / "m.onnx", "--data", folder / "a.npz"]
    if task == "text embedding":
        sentence_model(folder / "m", "Transformer", "Pooling")
    else:
        bert(transformers.BertForSequenceClassification, folder / "m", num_labels=1 if task == "text score" else 3)
    (folder / "texts.txt").write_text("\n".join(sentences(80)))
    return [folder / "m", "--data", folder / "texts.txt"]


@pytest.fixture(scope="module", params=[pytest.param(x, marks=pytest.mark.xdist_group(x)) for x in TASKS])
def task(request, tmp_path_factory, tiny, data):
    """The words that name its model and data, a whole run of it, and the settings that this run's work consulted."""
    folder, consulted = tmp_path_factory.mktemp("task"), set()
    words = model_and_data(request.param, folder, tiny, data)

    def watched(settings, name):
        caller = sys._getframe(1)
        is_a_property = caller.f_code.co_name in ("storage", "layer_schemes")
        if is_a_property or not caller.f_code.co_filename.endswith((*BOOKKEEPING, "<string>")):
            consulted.add(name)
        return object.__getattribute__(settings, name)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr(Config, "__getattribute__", watched)
        main(
            list(map(str, ["quantize", *words, "--scheme", "even8", "--steps", 2, "--fit", 32, "--out", folder / "r"]))
        )
    assert stop.value.code == 0
    return words, folder / "r", consulted


def test_no_flag_is_left_out():
    assert set(VALUES) | {"data", "out"} == set(SETTINGS) == {x.name for x in fields(Config)} - {"checkpoint"} | {"out"}


def test_a_flag_that_a_run_does_not_consult_is_refused(cli, task):
    words, _, consulted = task
    for name in sorted(set(VALUES) - consulted - {*BUDGETS, *LIMITS}):
        flag = [SETTINGS[name].opts[0], *[VALUES[name]] * (VALUES[name] is not None)]
        assert flag[0] in cli("load", *words, *flag, "--out", name, code=2).err


@pytest.mark.parametrize("flag", [["--lr", 5], ["--fit", 0], ["--batch-size", 3], ["--epochs", 2]], ids=lambda x: x[0])
def test_a_flag_of_training_changes_the_training(cli, task, flag):
    shutil.copytree(task[1], "r")
    if "onnxruntime runs" in Path("r/run.json").read_text() and flag[0] != "--fit":
        assert "gives no gradients" in cli("train", "r", *flag, "--force", code=2).err
        return
    cli("train", "r", *flag, "--force")
    before, after = (json.loads(Path(x, "run.json").read_text())["stages"]["train"] for x in (task[1], "r"))
    assert (after["held_out"], after["history"]) != (before["held_out"], before["history"])


def test_max_drop_gates_the_main_figure(cli, task):
    shutil.copytree(task[1], "r")
    summary = cli("validate", "r", "--max-drop", 100, "--json").json
    drop = summary["verdict"]["drop"]
    assert summary["gates"]["drop"]["value"] == pytest.approx(drop, abs=0.01)
    failed = cli("validate", "r", "--max-drop", drop - 0.5, "--json", code=3).json
    assert (failed["passed"], failed["ship"]) == (False, ["Ship nothing yet: the drop gate failed."])
    assert summary["verdict"]["figure"] in failed["error"]


def test_the_report_agrees_with_itself(task):
    summary, page = json.loads((task[1] / "summary.json").read_text()), (task[1] / "report.html").read_text("utf-8")
    text, file = page.split("</style>")[1].replace(str(summary["data"]), ""), summary["file"]
    assert (file["path"], file["bytes"]) == ("model.cbp", (task[1] / "model.cbp").stat().st_size)
    assert all(
        x in text for x in ("ship model.cbp", "Next, run:", "constraint-failure score", summary["verdict"]["headline"])
    )
    assert ("image" in text.lower().replace("data:image", "")) == ("--arch" in task[0])
