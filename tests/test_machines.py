"""Containers, systems without fork or locks, and devices that this machine may not have."""

import errno
import math
import os
import pickle
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from helpers import SAMPLES, Tiny, write_classes
from torch.utils._python_dispatch import TorchDispatchMode

from cbp_compress import CBP, InputError, Preprocessing
from cbp_compress.cpus import usable_cpus
from cbp_compress.data.batches import Batches
from cbp_compress.data.folders.listing import list_folder
from cbp_compress.data.images import ArrayImages
from cbp_compress.exporters import Predictor
from cbp_compress.exporters.c import build
from cbp_compress.hardware import Hardware, find_hardware
from cbp_compress.method.constraint import cs, quantize
from cbp_compress.method.recipes import recipe_for
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.progress import silent

VIEW = Preprocessing(72, 72)


@pytest.mark.parametrize(
    ("cgroup", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 6),
        ("0::/pod/app", {"pod/app/cpu.max": "max 100000", "pod/cpu.max": "250000 100000"}, 3),
        ("3:cpu,cpuacct:/docker/1", {"cpu,cpuacct/cpu.cfs_quota_us": "50", "cpu,cpuacct/cpu.cfs_period_us": "100"}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 6),
    ],
)
def test_cpus_are_counted_by_affinity_and_quota(tmp_path, monkeypatch, cgroup, files, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(6)), raising=False)
    for name, text in {"proc/self/cgroup": cgroup, **{f"sys/fs/cgroup/{n}": t for n, t in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cpus(tmp_path) == expected


def test_loaders_send_bytes_and_need_no_shared_memory(tmp_path, monkeypatch):
    def full(*arguments, **options):
        raise RuntimeError("unable to allocate shared memory")

    monkeypatch.setattr(torch.UntypedStorage, "_share_fd_cpu_", full)
    batches = Batches(list_folder(write_classes(tmp_path, 3), silent).images, VIEW, 4, workers=2)
    assert b"torch" not in pickle.dumps(batches[0])
    assert [batch.pixels.nbytes for batch in batches.stream(range(9))] == [4 * 72 * 72 * 3] * 9


def test_images_in_memory_go_to_no_other_process(monkeypatch):
    monkeypatch.setattr("multiprocessing.process.BaseProcess.start", lambda process: pytest.fail("a process"))
    images = ArrayImages(np.random.default_rng(0).integers(256, size=(5, 80, 80, 3), dtype=np.uint8), None)
    found = [[b.pixels for b in Batches(images, VIEW, 4, workers=n).stream(range(9))] for n in (0, 3)]
    np.testing.assert_array_equal(*found)


def test_the_device_normalises_as_preprocessing_does():
    pixels = np.random.default_rng(0).integers(256, size=(2, 5, 7, 3), dtype=np.uint8)
    np.testing.assert_array_equal(Hardware(torch.device("cpu")).inputs(pixels, VIEW), VIEW.normalise(pixels))


def test_mps_never_gets_channels_last(monkeypatch):
    assert Hardware(torch.device("mps")).layout == torch.contiguous_format
    monkeypatch.setattr(Hardware, "layout", torch.contiguous_format)
    hardware = Hardware(torch.device("cpu"))
    inputs = hardware.inputs(np.zeros((2, 8, 8, 3), np.uint8), VIEW)
    assert inputs.is_contiguous()
    assert hardware.place(Tiny(), inputs).stem.weight.is_contiguous()


@pytest.mark.parametrize(("device", "message"), [("auto", "--nproc-per-node 2"), ("cuda:1", "would share")])
def test_each_rank_needs_a_gpu_of_its_own(monkeypatch, device, message):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    with pytest.raises(InputError, match=message):
        find_hardware(device)


def test_a_file_system_without_locks(cli, tiny, monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "lockf", no_locks)
    assert "cannot be locked" in cli("load", *tiny, "--out", "r").err


def test_the_runtime_is_called_by_its_whole_path(monkeypatch):
    """Windows looks for ./cbp-run in the caller's folder, and not in the child's."""
    predictor, run, programs = Predictor(SAMPLES / "v1.cbp", "c"), build.subprocess.run, []
    monkeypatch.setattr(build.subprocess, "run", lambda words, **how: programs.append(words[0]) or run(words, **how))
    predictor(np.zeros((1, 3, 8, 8)))
    assert Path(programs[-1]).is_absolute()


class Operations(TorchDispatchMode):
    """Counts what a GPU would launch. The meta device has no values, and no fused optimizers."""

    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.count += not function.is_view and "profiler" not in str(function)
        if "_local_scalar" in str(function) or "_fused" in str(function):
            return 1.0 if "scalar" in str(function) else None
        return function(*arguments, **(options or {}))


@pytest.mark.parametrize("recipe", ["fast", "paper"])
@pytest.mark.parametrize("scheme", ["binary", "shift2"])
def test_a_step_takes_few_operations_off_the_cpu(monkeypatch, scheme, recipe):
    for module in ("adam", "sgd"):
        monkeypatch.setattr(
            import_module(f"torch.optim.{module}"), "_device_dtype_check_for_fused", lambda parameter: None
        )
    monkeypatch.setattr("cbp_compress.method.rules.read", lambda scalars: list(map(float, scalars)))
    with torch.device("meta"):
        model, example = torchvision.models.resnet50(), torch.zeros(2, 3, 32, 32)
    # By epochs of one step, so that λ's ascent is counted too.
    cbp = CBP(model, example, scheme, steps=99, recipe=replace(recipe_for(recipe, parse_scheme(scheme)), epoch_steps=1))
    counts = []
    for _ in range(4):
        for parameter in model.parameters():
            parameter.grad = torch.zeros_like(parameter)
        with Operations() as operations:
            cbp.step(1.0)
        counts.append(operations.count)
    assert 0 < max(counts[1:]) < 150  # the first makes the optimizer's state


@pytest.mark.parametrize("scheme", ["binary", "shift2", "0,0.1,0.7,1"])
def test_a_gpu_rounds_as_the_cpu_does(monkeypatch, scheme):
    scheme = parse_scheme(scheme)
    w = torch.cat([torch.linspace(-1.5, 1.5, 97), torch.tensor(scheme.medians)])
    expected = [quantize(w, scheme), cs(w, scheme, 3), cs(w, scheme, math.inf)]
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    torch.testing.assert_close([quantize(w, scheme), cs(w, scheme, 3), cs(w, scheme, math.inf)], expected)
