"""A finished run that is given more time."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from cbp_compress.exporters import load_cbp
from cbp_compress.pipeline.stages import train
from cbp_compress.quantize.refine.network import Network

LONG = "--time", "1h"


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    """However much time there is."""
    monkeypatch.setattr(train, "UNLIMITED", 12)


def trained():
    return json.loads(Path("r/run.json").read_text())["stages"]["train"]


@pytest.mark.parametrize("size", [("--scheme", "binary"), ("--max-download", 3600)], ids=["binary", "download"])
def test_it_goes_on_from_its_weights_and_is_never_worse(cli, tiny, data, size):
    words = "quantize", *tiny, *size, "--data", data, "--out", "r", "--format=cbp"
    cli(*words, "--steps", 1)
    first = trained()
    said = cli(*words, *LONG).err
    second = trained()
    assert "Going on from" in said and "Fitting layers" not in said and second["steps"] == 12
    assert second["held_out"]["fitted"] == pytest.approx(first["held_out"]["trained"], rel=0.05, abs=1e-6)
    assert second["discarded_steps"] or second["held_out"]["trained"] < second["held_out"]["fitted"]
    assert not list(Path("r").glob("earlier.*")) and "train: already done" in cli(*words, *LONG).err


def test_useless_steps_and_a_crash_lose_nothing(cli, finished, monkeypatch):
    shutil.copytree(finished, "r")
    before, backward = load_cbp("r/model.cbp"), Network.backward
    monkeypatch.setattr(Network, "backward", lambda *given: 1 / 0)
    cli("train", "r", *LONG, code=1)
    assert "--force" in cli("train", "r", "--time", "2h", code=2).err

    def upside_down(self, example):
        loss = backward(self, example)
        torch._foreach_neg_([x.grad for x in self.model.parameters() if x.grad is not None])
        return loss

    monkeypatch.setattr(Network, "backward", upside_down)
    assert "are left out" in cli("train", "r").err
    for stage in ("verify", "pack", "export"):
        cli(stage, "r")
    after = load_cbp("r/model.cbp").tensors
    assert all(after[key].data == before.tensors[key].data for key in before.metadata.layers)


def test_less_time_or_another_change_is_refused(cli, finished):
    shutil.copytree(finished, "r")
    assert "give a --time above" in cli("train", "r", "--steps", 99, code=2).err
    assert "give a --time above" not in cli("train", "r", *LONG, "--no-augment", code=2).err
    assert Path("r/model.cbp").is_file()
