"""A run survives being stopped, killed, starved of disk, and shared."""

import errno
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from fitting import tune_pass
from helpers import ROOT, SAMPLES, TINY, command

from cbp_compress.exporters import load_cbp
from cbp_compress.feeds import synthesis
from cbp_compress.pipeline.folder import locked
from cbp_compress.pipeline.stages import synthetic
from cbp_compress.quantize.clock import Clock
from cbp_compress.quantize.pace import Pace
from cbp_compress.quantize.refine.blocks import RefineBlock
from cbp_compress.quantize.refine.network import Network
from cbp_compress.quantize.solve import regression


@pytest.fixture
def words(tiny, data):
    """The command that made `finished`."""
    return ["quantize", *tiny, "--scheme", "ternary", "--data", data, "--steps", 30, "--out", "r"]


def at_step(monkeypatch, number, action):
    step = Network.backward

    def interfering(self, *arguments):
        if self.done == number:
            action(self)
        return step(self, *arguments)

    monkeypatch.setattr(Network, "backward", interfering)


def assert_resumes(cli, words, finished, step):
    assert f"Resuming at step {step} of 30" in cli(*words).err
    assert Path("r/model.cbp").read_bytes() == (finished / "model.cbp").read_bytes()


def test_kill_9(cli, words, finished):
    script = """
import os, shortcuts, sys
from cbp_compress.cli.main import main
from cbp_compress.quantize.refine import network
network.SAVE_EVERY, sync, calls = 0, os.fsync, []
def die_in_the_twelfth_save(file):
    calls.append(os.path.exists("r/.training.pt.partial"))
    os.kill(os.getpid(), 9) if sum(calls) == 12 else sync(file)
os.fsync = die_in_the_twelfth_save
main(sys.argv[1:])
"""
    command, env = [sys.executable, "-c", script, *map(str, words)], os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    assert subprocess.run(command, capture_output=True, env=env).returncode == -9
    assert_resumes(cli, words, finished, 10)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_first(cli, words, finished, monkeypatch, number):
    with monkeypatch.context() as patch:
        at_step(patch, 7, lambda _: signal.raise_signal(number))
        assert "saved at step 8 of 30" in cli(*words, code=130).err
    assert_resumes(cli, words, finished, 8)


@pytest.fixture
def fitted_layers(monkeypatch):
    """Their keys so far, and under "action" what happens before the fourth, which is in the third block."""
    keys, planned, fit_layer = [], {}, regression.RowFit.__call__

    def counted(self, site, *arguments):
        if len(keys) == 3:
            planned.pop("action", bool)()
        keys.append(site.key)
        return fit_layer(self, site, *arguments)

    monkeypatch.setattr(regression.RowFit, "__call__", counted)
    return keys, planned


def full(file):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize(("fault", "code"), [("signal", 130), ("disk", 1)])
def test_a_stopped_fit_repeats_one_block_at_most(cli, words, finished, fitted_layers, monkeypatch, fault, code):
    keys, planned = fitted_layers
    with monkeypatch.context() as patch:
        actions = {
            "signal": lambda: signal.raise_signal(signal.SIGTERM),
            "disk": lambda: patch.setattr(os, "fsync", full),
        }
        planned["action"] = actions[fault]
        cli(*words, code=code)
    assert "--force" in cli(*words, "--fit", 64, code=2).err
    before = len(keys)
    cli(*words)
    assert keys[before:] == ["blocks.1.first.weight", "blocks.1.second.weight", "head.weight"]
    assert Path("r/model.cbp").read_bytes() == (finished / "model.cbp").read_bytes()
    assert not Path("r/fit-parts").exists()


@pytest.mark.parametrize("size", [["--scheme", "binary"], ["--max-download", 3300]])
def test_a_fit_whose_blocks_were_trained_resumes_exactly(cli, tiny, data, fitted_layers, size):
    for name in ("halves", "whole"):
        cli("load", *tiny, *size, "--data", data, "--steps", 2, "--fit", 64, "--out", name)
    fitted_layers[1]["action"] = lambda: signal.raise_signal(signal.SIGTERM)
    cli("train", "halves", code=130), cli("train", "halves"), cli("train", "whole")
    first, again = (torch.load(Path(name, "training.pt"))["cbp"]["model"] for name in ("whole", "halves"))
    torch.testing.assert_close(first, again, rtol=0, atol=0)


def test_a_fit_that_runs_out_of_memory_names_its_flag(cli, words, fitted_layers):
    def run_out():
        raise torch.OutOfMemoryError("CUDA out of memory.")

    fitted_layers[1]["action"] = run_out
    assert "Give a smaller --fit" in cli(*words, code=1).err


def test_a_full_disk(cli, words, finished, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("cbp_compress.quantize.refine.network.SAVE_EVERY", 0)
        at_step(patch, 5, lambda _: patch.setattr(os, "fsync", full))
        assert "No space left" in cli(*words, code=1).err
    assert not list(Path("r").glob("*.partial"))
    assert_resumes(cli, words, finished, 5)


def test_a_nan_loss(cli, words, finished, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("cbp_compress.quantize.refine.network.SAVE_EVERY", 0)
        at_step(patch, 5, lambda self: self.model.head.bias.data.fill_(torch.nan))
        assert "The loss is NaN or infinite at step 6" in cli(*words, code=1).err
    assert_resumes(cli, words, finished, 5)


@pytest.fixture
def quick_images(monkeypatch):
    monkeypatch.setattr(synthesis, "_ITERATIONS", 2)
    tune_pass(monkeypatch, RefineBlock, most_steps=0)


def test_synthesis_resumes_to_the_same_images(cli, tiny, quick_images, monkeypatch):
    synthesise = synthetic.synthesise

    def stopped_in_the_second_batch(*given):
        if given[4] == (0, 1):
            signal.raise_signal(signal.SIGINT)
        return synthesise(*given)

    for name in ("whole", "halves"):
        cli("load", *tiny, "--steps", 40, "--out", name)
    cli("train", "whole")
    with monkeypatch.context() as patch:
        patch.setattr(synthetic, "synthesise", stopped_in_the_second_batch)
        assert "saved at 64 of 128 images" in cli("train", "halves", code=130).err
    cli("train", "halves")
    assert Path("whole/synthetic.npz").read_bytes() == Path("halves/synthetic.npz").read_bytes()


def test_slow_synthesis_makes_fewer_images_and_can_be_repeated(cli, tiny, quick_images, monkeypatch):
    minutes = itertools.count(0, 60)
    with monkeypatch.context() as patch:
        patch.setattr(synthetic, "time", SimpleNamespace(monotonic=lambda: next(minutes)))
        patch.setattr(Clock, "steps_left", lambda *_: 2)
        cli("load", *tiny, "--time", "100s", "--fit", 1024, "--out", "timed")
        assert "so the fit gets 640 images" in cli("train", "timed").err
    repeat = json.loads(Path("timed/run.json").read_text())["stages"]["train"]["repeat"]
    assert repeat == "--steps 2 --fit 640"
    cli("load", *tiny, *repeat.split(), "--out", "again")
    cli("train", "again")
    first, again = (torch.load(Path(name, "training.pt"))["cbp"]["model"] for name in ("timed", "again"))
    torch.testing.assert_close(first, again, rtol=0, atol=0)


def test_a_finished_run_keeps_one_copy_of_the_float_weights_and_packs_again(cli, words, finished):
    shutil.copytree(finished, "r")
    assert not Path("r/training.pt").exists()
    assert torch.load("r/float.pt")["blocks.0.first.weight"].is_meta
    assert cli(*words).err.count("already done") == 6
    assert "--force" in cli(*words, "--seed", 1, code=2).err
    Path("r/packed.bin").unlink()
    assert cli(*words).err.count("already done") == 3
    assert Path("r/model.cbp").read_bytes() == (finished / "model.cbp").read_bytes()


def test_training_starts_over_only_by_force_and_is_not_done_until_it_ends(cli, words, finished, monkeypatch):
    shutil.copytree(finished, "r", ignore=shutil.ignore_patterns("trained-classes.npz"))
    assert "pass --force" in cli(*words, code=2).err
    with monkeypatch.context() as patch:
        at_step(patch, 7, lambda _: signal.raise_signal(signal.SIGINT))
        cli(*words, "--force", code=130)
    assert_resumes(cli, words, finished, 8)


def test_a_second_process_is_turned_away(finished):
    with locked(finished):
        done = subprocess.run(command("export", finished), capture_output=True, text=True)
    assert (done.returncode, "Another process" in done.stderr) == (1, True)


def test_someone_elses_files_are_not_replaced(cli, words):
    Path("r").mkdir()
    Path("r/model.onnx").write_text("mine")
    assert "would replace its model.onnx" in cli(*words, code=2).err
    assert Path("r/model.onnx").read_text() == "mine"


def test_changed_data_stops_a_later_stage(cli, tiny, data):
    shutil.copytree(data, "d")
    cli("load", *tiny, "--data", "d", "--out", "r")
    Path("d/train/red/0.png").unlink()
    assert "have changed since load" in cli("train", "r", code=2).err


def stored_run(sample):
    """Copies it to r, and gives its manifest. Only its factory's path is set to this machine's."""
    manifest = json.loads((shutil.copytree(SAMPLES / sample, Path("r")) / "run.json").read_text())
    manifest["settings"]["arch"] = TINY
    Path("r/run.json").write_text(json.dumps(manifest))
    return manifest


def test_a_version_1_run_folder_goes_on(cli, data):
    manifest = stored_run("run-v1")
    assert "Resuming at step 12 of 20" in cli("train", "r").err
    for stage in ("verify", "pack", "export"):
        cli(stage, "r")
    assert cli("validate", "r", "--data", data, "--json").json["models"]["float"]["top1"] == 100

    Path("r/run.json").write_text(json.dumps(manifest | {"version": 5}))
    assert "newer release" in cli("inspect", "r", code=2).err


@pytest.mark.parametrize(
    ("sample", "limit"), [("run-v2", "max_bytes"), ("run-v3", "max_download"), ("run-v4", "max_download")]
)
def test_a_run_folder_with_a_size_goes_on(cli, sample, limit):
    manifest = stored_run(sample)
    assert "Resuming at step 12 of 18" in cli("train", "r").err
    for stage in ("verify", "pack", "export", "validate"):
        cli(stage, "r")
    assert Path("r/model.cbp").stat().st_size <= manifest["settings"][limit]


@pytest.mark.parametrize("sample", ["fit-v3", "fit-v4"])
def test_a_stored_fit_goes_on_after_its_finished_block(cli, fitted_layers, sample):
    stored_run(sample)
    for stage in ("train", "verify", "pack", "export", "validate"):
        cli(stage, "r")
    assert (fitted_layers[0][0], Path("r/model.cbp").stat().st_size <= 3300) == ("blocks.1.first.weight", True)


def test_a_timed_run_that_cut_its_fit_is_repeated_by_its_flags(cli, words, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Pace, "size", lambda self, block, sizes: 64 if block else 32)
        patch.setattr(Clock, "steps_left", lambda *_: 3)
        repeat = cli(*words[:-4], "--time", "1m", "--fit", 128, "--out", "timed", "--json").json["repeat"]
    assert repeat.startswith("--steps 3 --fit 128,0:32,")
    for out, flags in (("again", repeat), ("uncut", "--steps 3 --fit 128")):
        cli(*words[:-4], *flags.split(), "--out", out)
    assert Path("again/model.cbp").read_bytes() == Path("timed/model.cbp").read_bytes()
    assert Path("uncut/model.cbp").read_bytes() != Path("timed/model.cbp").read_bytes()


def test_a_timed_run_that_changed_its_pace_is_repeated_by_its_steps(cli, words, monkeypatch):
    def late_once(self, done, steps):
        self.wanted = 12
        return done == 5

    with monkeypatch.context() as patch:
        patch.setattr(Clock, "tick", late_once)
        result = cli(*words[:-4], "--time", "1m", "--fit", 16, "--out", "timed", "--json").json
    assert (result["steps"], result["repeat"].endswith(",5:12 --fit 16")) == (12, True)
    cli(*words[:-4], *result["repeat"].split(), "--out", "again")
    assert Path("again/model.cbp").read_bytes() == Path("timed/model.cbp").read_bytes()


def test_training_that_does_harm_is_dropped(cli, words):
    done = cli(*words, "--lr", 30, "--json")
    assert ("CBP's steps on the whole network did not" in done.err, done.json["top1"]) == (True, 100)
    assert "--lr 30 did not help" in done.err
    assert "to 30 were discarded" in Path("r/report.html").read_text("utf-8")


@pytest.mark.parametrize("sample", ["finished-v1", "finished-v4"])
def test_a_finished_run_folder_opens(cli, sample):
    shutil.copytree(SAMPLES / sample, "r")
    assert all(cli("inspect", "r", "--json").json["stages"].values())
    cli("export", "r")
    assert cli("validate", "r", "--json").json["passed"]


def test_a_finished_run_of_version_4_takes_more_time(cli, monkeypatch):
    stored_run("finished-v4")
    monkeypatch.setattr(Clock, "steps_left", lambda *_: 3)
    assert cli("train", "r", "--time", "10m", "--json").json["earlier_seconds"] > 0
    for stage in ("verify", "pack", "export"):
        cli(stage, "r")
    assert Path("r/model.cbp").stat().st_size <= 3300


def test_text_runs_of_version_3_keep_their_float_table(cli):
    shutil.copytree(SAMPLES / "text-run-v3", "r"), shutil.copytree(SAMPLES / "text-finished-v3", "finished")
    assert "Resuming at step 4 of 6" in cli("train", "r").err
    for stage in ("verify", "pack", "export", "validate"):
        cli(stage, "r")
    stored = load_cbp("finished/model.cbp")
    assert cli("validate", "finished", "--json").json["passed"]
    cli("predict", "finished/model.cbp", "ba ce")
    cli("export", "finished")
    assert (load_cbp("finished/model.cbp").tensors, stored.files) == (stored.tensors, {})
    cli("pack", "finished", "--keep-as", "int8")
    assert load_cbp("finished/packed.bin").tensors == load_cbp(SAMPLES / "text-finished-v3/model.cbp").tensors
    assert load_cbp("r/model.cbp").tensors["embeddings.word_embeddings.weight"].encoding == "float32"
