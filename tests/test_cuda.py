"""What only a real GPU shows: its kernels, autocast, CUDA graphs and its memory."""

import random
from pathlib import Path

import pytest
import torch
from gpu_cases import MODULES, TASKS, onnx_file_and_arrays
from helpers import TINY, Deep
from torch import nn

from cbp_compress import CBP, compress
from cbp_compress.feeds.feed import Sample
from cbp_compress.hardware import local_hardware
from cbp_compress.pipeline.config import Config
from cbp_compress.pipeline.context import Caller
from cbp_compress.pipeline.run import run
from cbp_compress.quantize.refine.replay import Replay
from cbp_compress.store import Store
from cbp_compress.transfers import sent

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="It needs a GPU, named in CUDA_VISIBLE_DEVICES.")


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def held_out(model, data, **settings):
    """After a whole run, with CBP's steps."""
    config = Config(str(model), data, steps=12, lr=0.003, format=("cbp",), **settings)
    done = run(config, Store(Path("r")), Caller(hardware=local_hardware("cuda")))
    return min(done.stages["train"]["held_out"].values())


@pytest.mark.parametrize("task", TASKS)
def test_each_task_of_a_library(task):
    make, data = TASKS[task]
    make("m")
    assert 0 < held_out("m", data(), max_download=60_000, fit=8) < 1


def test_an_onnx_file():
    assert 0 < held_out(*onnx_file_and_arrays(), scheme="even16", fit=32) < 1


@pytest.mark.parametrize("word", MODULES)
def test_a_detector_and_a_denoiser(word):
    assert word in compress(*MODULES[word](), "even16", steps=12, fit=16, device="cuda").verdict


def test_images_without_data(checkpoint):
    assert 0 < held_out(checkpoint, None, arch=TINY, size=8, scheme="ternary", fit=32) < 1


@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_the_command(cli, tiny, data, recipe):
    words = ["--scheme", "ternary", "--recipe", recipe, "--steps", 400, "--device", "cuda", "--out", "r"]
    assert "on cuda" in cli("quantize", *tiny, "--data", data, *words).err


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_a_network_comes_out_as_on_the_cpu(precision):
    torch.manual_seed(0)
    model, inputs = Deep().eval(), [torch.randn(200, 3, 8, 8)]
    own = compress(model, inputs, "ternary", steps=40, device="cuda", precision=precision)
    true = compress(model, inputs, "ternary", steps=40, device="cpu", precision="float32")
    assert own.error == pytest.approx(true.error, 0.25)


def test_a_loop_of_the_users_own():
    torch.manual_seed(0)
    model, x = Deep().cuda(), torch.randn(16, 3, 8, 8, device="cuda")
    cbp = CBP(model, x, "binary", steps=20)
    with pytest.warns(match="Step 4 has NaN"):
        for step in range(20):
            with torch.autocast("cuda", torch.bfloat16):
                (model(x).float().square().mean() * (torch.nan if step == 3 else 1)).backward()
            cbp.step()
    assert cbp.verify().relative_cfs == 0 and cbp.pack().tensors and model(x).isfinite().all()


HOSTS_WORK = {
    "none": lambda y: y,
    "dropout": nn.functional.dropout,
    "a wait": lambda y: y if y.sum() > 0 else -y,
    "a mask": lambda y: y[y > 0],
    "a random number": lambda y: y * random.random(),
    "a random tensor": lambda y: y * torch.rand(()),
    "an upload": lambda y: y * sent(torch.randn(1), y.device),
}


@pytest.mark.parametrize("kind", HOSTS_WORK)
def test_a_replayed_pass_gives_the_same_gradients(kind):
    layer = nn.Linear(4, 4).cuda()
    replay = Replay(list(layer.parameters()))

    def work(sample):
        (loss := HOSTS_WORK[kind](layer(*sample.inputs)).exp().mean()).backward()
        return loss.detach()

    def outcome(passing, step, rows):
        torch.manual_seed(step), random.seed(step), layer.zero_grad()
        return passing(Sample((torch.randn(rows, 4, device="cuda"),))), layer.weight.grad.clone()

    for step, rows in enumerate([8] * 6 + [5, 8]):
        torch.testing.assert_close(outcome(lambda x: replay(work, x), step, rows), outcome(work, step, rows))
        assert replay.is_recorded == (2 <= step < 6 and kind in ("none", "dropout"))
        layer.weight.detach().mul_(0.9)


def test_batches_are_halved_when_the_memory_runs_out():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv1d(2, 256, 1), nn.ReLU(), nn.Conv1d(256, 256, 1), nn.Conv1d(256, 2, 1))
    inputs, notes = [torch.randn(300, 2, 2000)], []
    options = {"steps": 8, "batch_size": 256, "fit": 0, "device": "cuda", "precision": "float32"}
    whole = compress(model, inputs, "binary", **options).error
    torch.cuda.empty_cache()
    allowed = torch.cuda.memory_reserved() + 1.5e9
    torch.cuda.set_per_process_memory_fraction(allowed / torch.cuda.mem_get_info()[1])
    try:
        assert compress(model, inputs, "binary", report=notes.append, **options).error == pytest.approx(whole, 0.02)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert [x for x in notes if "in parts of" in str(x)]
