import json
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import SAMPLES, TINY, Tiny, write_classes

from cbp_compress import demo
from cbp_compress.cli.main import cli as group
from cbp_compress.exporters import Predictor
from cbp_compress.exporters.cbp_file import load_cbp, save_cbp
from cbp_compress.packing.packed_model import PackedTensor


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def test_a_whole_run(cli, finished, data):
    summary = json.loads((finished / "summary.json").read_text())
    assert list(summary["models"]) == ["float", "trained", "onnx", "cbp"]
    assert (summary["passed"], summary["top1"], summary["images"]) == (True, 100, 15)
    assert list(summary["gates"]) == ["baseline", "cfs", "forcing", "parity"]
    for kind in ("onnx", "cbp"):
        result = cli("validate", finished / f"model.{kind}", "--data", data, "--json").json
        assert (result["top1"], result["top5"], result["images"]) == (100, 100, 15)
        assert result["bytes"] == summary["models"][kind]["bytes"] == (finished / f"model.{kind}").stat().st_size


def test_stage_by_stage_gives_the_same_file(cli, tiny, data, finished, tmp_path):
    assert cli("load", *tiny, "--scheme", "ternary", "--data", data, "--out", "r", "--json").json["top1"] == 100
    assert "train stage is not done" in cli("pack", "r", code=2).err
    assert cli("inspect", "r").out.startswith("Done: load\nTo do: train")
    cli("train", "r", "--steps", 30)
    for stage in ("verify", "pack", "export"):
        assert "Next: cbp-compress" in cli(stage, "r").out
    assert "model.onnx" in cli("validate", "r").out
    assert (tmp_path / "r/model.cbp").read_bytes() == (finished / "model.cbp").read_bytes()


def test_changed_settings_redo_only_what_they_affect(cli, tiny, data, run):
    words = ["quantize", *tiny, "--scheme", "ternary", "--data", data, "--steps", 30, "--out", run]
    assert cli(*words, "--max-drop", 50).err.count("already done") == 6
    assert cli(*words, "--keep-as", "float16").err.count("already done") == 3
    assert load_cbp(run / "model.cbp").tensors["head.weight"].encoding == "float16"
    before = {path: path.read_bytes() for path in run.iterdir()}
    assert "--steps (30 to 31)" in cli(*words, "--steps", 31, code=2).err
    assert "the data" in cli(*words, "--data", data / "train", code=2).err
    assert before == {path: path.read_bytes() for path in run.iterdir()}
    assert cli(*words, "--steps", 31, "--force", "--json").json["steps"] == 31


def test_without_data_nothing_is_called_accuracy(cli, tiny, data):
    result = cli("quantize", *tiny, "--scheme", "shift2", "--steps", 20, "--out", "my run", "--json").json
    assert {model["top1"] for model in result["models"].values()} == {None}
    assert "Accuracy was not measured" in result["warnings"][0]
    words = shlex.split(result["warnings"][0].split("run: cbp-compress")[1])
    measured = cli(*words[:-1], data, "--json").json
    assert (measured["models"]["float"]["top1"], measured["images"], measured["warnings"]) == (100, 15, [])


def test_unlabelled_images_and_a_time_budget(cli, tiny, data, monkeypatch):
    monkeypatch.setattr("cbp_compress.cli.outcome.summary.POOR_AGREEMENT", 101)
    words = ["quantize", *tiny, "--scheme", "shift1", "--data", data / "train/red"]
    assert "Give both --mean and --std" in cli(*words, code=2).err
    done = cli(*words, "--mean", "0.485,0.456,0.406", "--std", "0.229,0.224,0.225", "--fit", 32)
    assert "Took 200 steps (133 epochs); --steps 200 --fit 32 repeats it" in done.err
    assert "top-1" not in done.out
    assert "POOR AGREEMENT" in done.out


def test_the_time_left_is_told_only_where_it_can_be(cli, tiny, data, monkeypatch):
    monkeypatch.setattr("cbp_compress.cli.show.terminal._LINE_EVERY", -1)
    log = cli("quantize", *tiny, "--scheme", "binary", "--data", data, "--steps", 8).err
    assert re.search(r"^Fitting layers: 2/\d+, on about 32 inputs, \w+ so far$", log, re.MULTILINE)
    assert set(re.findall(r"^(.*): .* left$", log, re.MULTILINE)) & {"Fitting layers", "Training"} == {"Training"}


def test_the_verdict_leads_and_can_fail(cli, run):
    assert cli("validate", run).out.startswith("Lost 0.0 ± 11.5 points of top-1: 100.0% to 100.0%, on 15 images.")
    assert json.loads((run / "summary.json").read_text())["changing"] >= 0
    model = load_cbp(run / "packed.bin")
    model.tensors["head.bias"] = PackedTensor.plain(np.float32([1e3, 0, 0]))
    save_cbp(model, run / "packed.bin")
    cli("export", run)
    with np.load(run / "reference.npz") as arrays:
        inputs = arrays["inputs"]
    np.savez(run / "reference.npz", inputs=inputs, logits=Predictor(run / "model.onnx")(inputs))
    result = cli("validate", run, "--json").json
    assert (result["passed"], result["verdict"]["warning"], round(result["verdict"]["lost"])) == (True, True, 67)
    assert re.match("LARGE LOSS.*What would help most: Spend the same bytes.*--max-download", result["warnings"][0])
    assert "Lost 66.7 ±" in (run / "report.html").read_text().split("Gates")[0]


def test_a_pickled_module_and_unreadable_images(cli, checkpoint, data, tmp_path):
    model = Tiny()
    model.load_state_dict(torch.load(checkpoint))
    torch.save(model, "whole.pt")
    shutil.copytree(data, "data")
    for split in ("train", "val"):
        (tmp_path / f"data/{split}/red/0.png").write_bytes(b"broken")
    words = ["quantize", "whole.pt", "--scheme", "binary", "--size", 8, "--data", "data", "--steps", 9, "--json"]
    cli(*words, code=2)
    done = cli(*words, "--trust-pickle")
    assert (done.json["images"], done.json["unreadable"], len(done.json["warnings"])) == (14, 1, 2)
    assert all(f"{split}/red/0.png cannot be read" in done.err for split in ("train", "val"))


@pytest.mark.parametrize("flags", [[], ["--debug"]])
def test_libraries_warn_only_under_debug(cli, checkpoint, tmp_path, caplog, recwarn, flags):
    (tmp_path / "noisy.py").write_text(
        "import logging, warnings, helpers\n"
        "def build(): logging.warning('logged'); warnings.warn('warned'); return helpers.Tiny()"
    )
    cli("load", checkpoint, "--arch", "noisy.py:build", "--size", 8, "--out", "run", *flags)
    assert ("logged" in caplog.messages) == ("warned" in [str(each.message) for each in recwarn]) == bool(flags)


def test_names_stay_text(cli, tiny, tmp_path):
    names = ("<img src=x onerror=alert(1)>", "[bold red]x", "\x1b[2J$\\y$")
    write_classes(tmp_path / "d", 10, names=names)
    (tmp_path / "classes.txt").write_text("\n".join(names))
    words = ["--scheme", "binary", "--data", "d", "--classes", "classes.txt", "--steps", 2, "--out", "<b>[red]"]
    assert "<b>[red]/report.html" in cli("quantize", *tiny, *words).out
    shown = cli("predict", "<b>[red]/model.cbp", f"d/{names[0]}/0.png").out
    assert all(name in shown for name in (*names[:2], "\\x1b[2J"))

    manifest = json.loads((tmp_path / "<b>[red]/run.json").read_text())
    manifest["stages"]["validate"]["class_losses"] = [{"name": names[0], "images": 1, "before": 100, "after": 0}]
    (tmp_path / "<b>[red]/run.json").write_text(json.dumps(manifest))
    cli("quantize", *tiny, *words)
    page = (tmp_path / "<b>[red]/report.html").read_text()
    assert "&lt;img src=x" in page
    assert "<img src=x" not in page
    assert "http" not in page.replace("base64,", " ").split("<img")[0]


def test_predict_and_inspect(cli, finished, data):
    for path in (finished / "model.onnx", finished / "model.cbp"):
        found = cli("predict", path, data / "val/red/0.png", data / "val/blue/0.png", "--top", 1, "--json").json
        assert [[c["name"] for c in p["classes"]] for p in found["predictions"]] == [["red"], ["blue"]]
        contents = cli("inspect", path, "--json").json
        assert [(x["scheme"], x["bits"]) for x in contents["layers"]] == [
            ("int8", 8),
            *[("ternary", 2)] * 4,
            ("int8", 8),
        ]
        assert contents["parts"]["constrained_weights"] == 2 * (111 + 13)
        assert sum(contents["parts"].values()) == path.stat().st_size
    assert all(cli("inspect", finished, "--json").json["stages"].values())
    assert "cannot be read" in cli("predict", finished / "model.cbp", finished / "run.json", code=2).err


def test_the_c_folder_is_validated_too(cli, run, monkeypatch):
    cli("export", run, "--format", "c")
    models = cli("validate", run, "--json").json["models"]
    assert (list(models)[2:], models["c"]["top1"]) == (["onnx", "cbp", "c"], 100)
    assert models["c"]["parity_error"] < 1e-5


def test_config(cli, checkpoint, data, tmp_path):
    (tmp_path / "sub").mkdir()
    text = f"arch = '{TINY}'\ndata = '{data}'\nout = 'r'\nsize = 8\n"
    text += "mean = [0.5, 0.5, 0.5]\nsteps = 5\n[layer]\n'blocks.1' = 'shift1'\n"
    (tmp_path / "sub/c.toml").write_bytes(b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode())
    result = cli("load", checkpoint, "--config", "sub/c.toml", "--std", 0.25, "--time", "1m", "--json").json
    assert (result["preprocessing"]["mean"], result["preprocessing"]["std"]) == ([0.5] * 3, [0.25] * 3)
    assert [layer["scheme"] for layer in result["layers"]] == [None, "binary", "binary", "shift1", "shift1", None]
    assert (tmp_path / "sub/r/run.json").exists()
    bad = {
        "stpes = 5": "Did you mean 'steps'",
        "steps = 1.5": "bad value",
        "compile = 'no'": "true or false",
        "a": "TOML",
    }
    for line, message in bad.items():
        (tmp_path / "c.toml").write_text(line)
        assert message in cli("load", checkpoint, "--config", "c.toml", code=2).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "No size"),
        (["--scheme", "binry"], "Did you mean 'binary'"),
        (["--scheme", "binary", "--steps", 1, "--time", "1m"], "Give one of them"),
        (["--scheme", "binary", "--time", "30"], "no duration"),
        (["--scheme", "binary", "--time", "0.001s"], "too short"),
        (["--scheme", "binary", "--data", "nowhere"], "Could not list"),
        (["--scheme", "binary", "--keep", "nothing"], "matches no layer"),
        (["--scheme", "binary", "--max-drop", 1], "--max-drop would have no part"),
        (["--scheme", "binary", "--max-download", "1MB"], "--scheme would have no part"),
        (["--scheme", "binary", "--revision", "v2"], "--revision would have no part"),
        (["--scheme", "binary", "--recipe", "paper"], "learns from labels"),
        (["--scheme", "binary", "--device", "cuda:99"], "no cuda:99 device"),
    ],
)
def test_bad_usage(cli, tiny, words, message):
    assert message in cli("quantize", *tiny, *words, "--json", code=2).json["error"]


def test_a_traceback_only_with_debug(cli, monkeypatch):
    monkeypatch.setattr("cbp_compress.cli.file_commands.read_contents", lambda path: 1 / 0)
    assert "--debug" in cli("inspect", "x", code=1).err
    assert "Traceback" in cli("inspect", "x", "--debug", code=1).err


@pytest.mark.parametrize("name", group.commands)
def test_help_has_an_example(cli, name):
    assert f"Example:\n    cbp-compress {name} " in cli(name, "--help").out


def test_help_begins_with_the_usual_flags_and_has_each_once(cli):
    shown = re.findall(r"^  (--[\w-]+)", cli("quantize", "--help").out, re.MULTILINE)
    assert shown[:5] == ["--max-download", "--data", "--time", "--format", "--out"]
    assert sorted(shown) == sorted(x.opts[0] for x in group.commands["quantize"].params if x.opts[0][0] == "-")


def test_what_comes_after_pack_needs_no_torch(run, data):
    commands = [["export", run], ["validate", run], ["validate", run, "--data", data / "train"], ["inspect", run]]
    commands += [["predict", SAMPLES / "v1.cbp", data / "val/red/0.png"]]
    script = f"""
import sys
from cbp_compress.cli.main import cli
cli.main(["quantize", "--help"], standalone_mode=False)
assert not {{"numpy", "rich", "torch"}} & set(sys.modules)
for words in {[list(map(str, words)) for words in commands]!r}:
    cli.main(words, standalone_mode=False)
assert "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("formats", "others"),
    [
        (["onnx"], ["--no-augment", "--keep-as", "float16", "--workers", 0, "--json"]),
        (["cbp"], ["--recipe", "paper", "--max-cfs", 9, "--precision", "bfloat16", "--max-drop", 100]),
        (["c"], ["--keep-as", "float32", "--layer", "stem=shift2", "--precision", "float32", "--max-drop", 100]),
        (["c", "onnx"], ["--keep", "blocks.0", "--lr", 0.01, "--seed", 3, "--resize", 10]),
    ],
)
def test_flags_in_combination(cli, tiny, data, tmp_path, monkeypatch, formats, others):
    chosen = [word for name in formats for word in ("--format", name)]
    cli("quantize", *tiny, "--scheme", "ternary", "--data", data, "--steps", 4, "--out", "r", *chosen, *others)
    assert set(json.loads((tmp_path / "r/summary.json").read_text())["models"]) == {"float", "trained", *formats}
    assert "times smaller" in (tmp_path / "r/report.html").read_text()


def test_the_demo_runs_on_its_bundled_files(cli, monkeypatch):
    monkeypatch.setattr("cbp_compress.cli.commands.DEMO", demo.SETTINGS | {"steps": 1, "fit": 0})
    summary = cli("demo", "--json").json
    assert (summary["passed"], summary["images"]) == (True, 2000)
    assert summary["models"]["float"]["top1"] > 90
