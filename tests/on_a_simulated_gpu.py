"""The cases that test_gpu.py runs in a process of their own."""

from pathlib import Path

import numpy as np
import pytest
import simulated_gpu
import torch
from gpu_cases import MODULES, TASKS, onnx_file_and_arrays
from helpers import TINY, Deep
from simulated_gpu import NAME, Device
from torch import nn

from cbp_compress import CBP, Preprocessing, compress
from cbp_compress.data.batches import Batches
from cbp_compress.data.images import ArrayImages
from cbp_compress.errors import Interrupted
from cbp_compress.feeds.batch_size import bytes_an_item, widened_batch
from cbp_compress.feeds.images import ImageFeed
from cbp_compress.hardware import local_hardware
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.pipeline.config import STAGES, Config
from cbp_compress.pipeline.context import Caller
from cbp_compress.pipeline.run import run
from cbp_compress.progress import Progress
from cbp_compress.quantize.solve.solver import Curvature, Grid, round_weights
from cbp_compress.store import Store

simulated_gpu.install()


@pytest.fixture(autouse=True)
def fresh(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in ("like", "free_memory", "most_bytes"):
        monkeypatch.setattr(Device, name, getattr(Device, name))
    Device.waits.clear(), Device.uploads.clear()
    for name in (
        "regression.FEWEST_STEPS",
        "regression._MOST_STEPS",
        "tables.FEWEST_STEPS",
    ):  # each kernel is slow here
        monkeypatch.setattr(f"cbp_compress.quantize.solve.{name}", 5)
    monkeypatch.setattr("cbp_compress.quantize.refine.blocks.FEWEST_STEPS", 1)
    monkeypatch.setattr(
        "cbp_compress.quantize.refine.blocks.RefineBlock._step_count", lambda self, effort, weights: 3 * bool(weights)
    )


def trained(model, data, report=lambda said: None, **settings):
    config = Config(str(model), data and str(data), **{"steps": 2, "fit": 32, "precision": "float32"} | settings)
    caller = Caller(report, hardware=local_hardware(NAME, "float32"))
    return run(config, Store(Path("r")), caller, STAGES[:2]).stages


def tiny_on(checkpoint, data, **settings):
    return trained(checkpoint, data, **{"arch": TINY, "size": 8, "batch_size": 8, "scheme": "ternary"} | settings)


def test_it_refuses_and_counts():
    x = torch.ones(3, device=NAME)
    for wrong in (
        lambda: x + torch.ones(3),
        x.numpy,
        lambda: x.long() @ x.long(),
        lambda: x.normal_(generator=torch.Generator()),
    ):
        with pytest.raises((RuntimeError, TypeError)):
            wrong()
    assert (x * 2).sum().item() == 6 and x.tolist() == [1] * 3 and Device.waits.total() == 2
    Device.like = "mps"
    with pytest.raises(NotImplementedError):
        x.double()


@pytest.mark.parametrize("like", ["cuda", "mps"])
def test_a_network_comes_out_as_on_the_cpu(like):
    torch.manual_seed(0)
    Device.like, model, inputs = like, Deep().eval(), [torch.randn(200, 3, 8, 8)]
    own, true = (compress(model, inputs, "ternary", steps=4, device=x, precision="float32") for x in (NAME, "cpu"))
    assert Device.uploads and own.error == pytest.approx(true.error, 0.25)


@pytest.mark.parametrize(
    "settings",
    [{"lr": 0.006, "steps": 30}, {"recipe": "paper", "fit": None, "steps": None, "epochs": 16}],
    ids=["fast", "paper"],
)
def test_steps_wait_for_nothing_and_upload_only_their_batch(checkpoint, data, settings):
    counts = []

    def watch(said):
        if isinstance(said, Progress) and said.task.startswith(("Training", "Tuning scales")):
            counts.append((Device.waits.total(), Device.uploads.total()))

    tiny_on(checkpoint, data, report=watch, **settings)
    waits, uploads = np.median(np.diff(counts, axis=0), 0)  # the others are snapshots, and updates of g
    assert len(counts) >= 30 and waits == 0 and uploads <= 5


def test_a_loop_of_the_users_own_waits_only_at_its_end():
    model, x = Deep().to(NAME), torch.randn(4, 3, 8, 8, device=NAME)
    cbp, counts = CBP(model, x, steps=5, check_export=False), []
    with pytest.warns(match="Step 2 has NaN"):
        for factor in (1, torch.nan, 1, 1, 1):
            counts.append(Device.waits.total())
            (model(x).square().mean() * factor).backward()
            cbp.step()
    assert len(set(counts[1:])) == 1 and all(weight.isfinite().all() for weight in model.parameters())


def test_a_fit_waits_only_a_few_times_for_each_layer():
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, 8, 3), nn.ReLU(), nn.Conv2d(8, 8, 1))
    inputs = [torch.randn(300, 3, 8, 8)]
    compress(model, inputs, "binary", steps=1, fit=128, batch_size=4, device=NAME, precision="float32")
    in_the_fit = {line: n for line, n in Device.waits.items() if line.startswith(("quantize/", "graph/", "feeds/"))}
    assert 0 < max(in_the_fit.values()) < 32, in_the_fit  # fewer than its batches
    Device.waits.clear()
    w = torch.randn(1, 8, 8, device=NAME)
    H, before = Curvature(w @ w.mT + 1), Device.waits.total()
    round_weights(w, H, None, Grid(parse_scheme("binary")), 20)
    assert Device.waits.total() == before


def test_synthesis_waits_for_no_iteration(checkpoint):
    counts = []

    def watch(said):
        if isinstance(said, Progress) and said.task.startswith("Synthesising"):
            counts.append(Device.waits.total())
            if len(counts) > 12:
                raise Interrupted("That will do.")

    with pytest.raises(Interrupted):
        tiny_on(checkpoint, None, report=watch)
    assert len(set(counts[1:])) == 1


@pytest.mark.parametrize("task", TASKS)
def test_each_task_of_a_library(task):
    make, data = TASKS[task]
    make("m")
    Device.like = "mps" if list(TASKS).index(task) % 2 else "cuda"
    assert 0 < trained("m", data(), max_download=60_000, lr=0.003, fit=8)["train"]["held_out"]["fitted"] < 1


def test_an_onnx_file():
    assert 0 < trained(*onnx_file_and_arrays(), scheme="even16", lr=0.003)["train"]["held_out"]["fitted"] < 1


@pytest.mark.parametrize("word", MODULES)
def test_a_detector_and_a_denoiser(word):
    assert word in compress(*MODULES[word](), "even16", steps=2, fit=16, device=NAME, precision="float32").verdict


def test_a_run_by_the_clock_gets_larger_batches(monkeypatch):
    monkeypatch.setattr("cbp_compress.pipeline.stages.train.UNLIMITED", 2)
    model = nn.Sequential(nn.Linear(4, 8), nn.Linear(8, 8), nn.Linear(8, 2))
    done = compress(model, [torch.randn(1500, 4)], "binary", time="1h", fit=0, device=NAME, precision="float32")
    assert done.repeat["batch_size"] == 64


def test_any_device_holds_out_the_same_images():
    pixels = np.random.default_rng(0).integers(256, size=(900, 1, 1, 3), dtype=np.uint8)
    batches = Batches(ArrayImages(pixels, None), Preprocessing(72, 72), 128, workers=0)
    own, true = (ImageFeed(batches, local_hardware(x)).batches.images.items for x in (NAME, "cpu"))
    assert len(own) < 900 and np.array_equal(own, true)


def test_batches_grow_with_the_free_memory():
    hardware, model = local_hardware(NAME), Deep().to(NAME)
    batch = (torch.zeros(2, 3, 64, 64, device=NAME),)
    needed, sizes = 2 * bytes_an_item(model, batch), []
    for Device.free_memory in (needed * items for items in (10, 80, 1000)):
        sizes.append(widened_batch(32, 10_000, model, batch, hardware))
    assert sizes == [32, 64, 128] and widened_batch(32, 500, model, batch, hardware) == 32


def test_batches_are_halved_when_the_memory_runs_out():
    torch.manual_seed(0)
    model = torch.nn.Sequential(
        torch.nn.Conv1d(2, 16, 1), torch.nn.ReLU(), torch.nn.Conv1d(16, 16, 1), torch.nn.Conv1d(16, 2, 1)
    )
    inputs, notes = [torch.randn(200, 2, 1000)], []

    def error(fit):
        options = {"steps": 4, "batch_size": 64, "device": NAME, "precision": "float32", "report": notes.append}
        return compress(model, inputs, "binary", fit=fit, **options).error

    unfitted, Device.most_bytes = error(0), 40 * 16 * 1000 * 4
    assert error(0) == pytest.approx(unfitted, 0.01) and [x for x in notes if "parts of 32" in str(x)]
    assert error(64) < unfitted and [x for x in notes if "fit starts over" in str(x)]
