import os

# The suite's workers each get a core.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ.setdefault("CUDA_VISIBLE_DEVICES", "")  # many tests compare bytes, which only a CPU repeats
os.environ["CFLAGS"] = "-O0"  # of the C engine: test_c_runtime.py has the optimised builds

import json
from dataclasses import dataclass

import numpy as np
import pytest
import shortcuts  # noqa: F401
import torch
from helpers import TINY, Tiny, write_classes

from cbp_compress import CBP, Preprocessing
from cbp_compress.cli.main import main
from cbp_compress.cli.show import charts
from cbp_compress.exporters import costs


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def few_leaves(monkeypatch):
    """A texture's thousands take long to draw."""
    monkeypatch.setattr("cbp_compress.feeds.dead_leaves._COUNTS", (10, 30))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch, few_leaves):
    """Runs the command line in this process, from an empty folder. Only `finished` saves its charts and is timed."""
    monkeypatch.setattr(charts, "_uri", lambda axes: "data:,")
    monkeypatch.setattr(costs, "onnx_cost", lambda model, inputs: costs.Cost(1.0, None))  # a process each time
    monkeypatch.chdir(tmp_path)

    def run(*words, code=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        outcome = Outcome(stop.value.code, *capsys.readouterr())
        assert outcome.code == code, outcome.err
        assert "Traceback" not in outcome.err or "--debug" in words
        return outcome

    return run


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("data")
    write_classes(root / "train", 16, seed=0)
    write_classes(root / "val", 5, seed=1)
    return root


@pytest.fixture(scope="session")
def checkpoint(tmp_path_factory):
    """A Tiny that tells the three colours of `data` apart."""
    torch.manual_seed(0)
    model, view = Tiny(), Preprocessing(8, 8)
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    labels = torch.arange(48) % 3
    for _ in range(60):
        pixels = np.random.default_rng(0).integers(100, size=(48, 8, 8, 3)) + 150 * np.eye(3)[2 - labels][:, None, None]
        torch.nn.functional.cross_entropy(model(torch.from_numpy(view.normalise(pixels))), labels).backward()
        optimizer.step()
        optimizer.zero_grad()
    path = tmp_path_factory.mktemp("checkpoint") / "tiny.pth"
    torch.save(model.state_dict(), path)
    return path


@pytest.fixture(scope="session")
def tiny(checkpoint):
    """The words that name the tiny model on the command line."""
    return [checkpoint, "--arch", TINY, "--size", 8, "--batch-size", 8]


@pytest.fixture(scope="session")
def finished(tmp_path_factory, tiny, data):
    """A whole run. Copy it before changing it."""
    run = tmp_path_factory.mktemp("finished") / "run"
    words = ["quantize", *tiny, "--scheme", "ternary", "--data", data, "--steps", 30, "--out", run]
    with pytest.raises(SystemExit) as stop:
        main([str(word) for word in words])
    assert stop.value.code == 0
    return run


@pytest.fixture(scope="session")
def packed():
    """All kinds of weight in one small model: 1, 2 and 3 bits, and int8."""
    torch.manual_seed(0)
    schemes = {"blocks.0.second": "ternary", "blocks.1.first": "shift2"}
    cbp = CBP(Tiny(), torch.randn(2, 3, 8, 8), "binary", steps=1, layer_schemes=schemes)
    return cbp.pack(max_cfs=float("inf"), preprocessing=Preprocessing(8, 8), classes=["blue", "green", "red"])


@pytest.fixture
def nothing_expanded(monkeypatch):
    """Small layers take the forms in model.onnx that large ones do."""
    monkeypatch.setattr("cbp_compress.packing.to_onnx.forms._EXPANDED_ANYWAY", 0)
    monkeypatch.setattr("cbp_compress.packing.to_onnx.forms._EXPANDED_OTHERS", 0)
    monkeypatch.setattr("cbp_compress.packing.to_onnx.weights._A_SLAB", 1000)
