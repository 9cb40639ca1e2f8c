from dataclasses import replace

import numpy as np
import pytest
import torch
import torchvision
from helpers import Tiny
from torch import nn

from cbp_compress import Preprocessing
from cbp_compress.data.batches import Batches
from cbp_compress.data.images import ArrayImages
from cbp_compress.method.recipes import FAST
from cbp_compress.models.networks import CifarResNet, DemoNet
from cbp_compress.training.blocks import find_blocks
from cbp_compress.training.budget import Costs, steps_within
from cbp_compress.training.hardware import Hardware
from cbp_compress.training.objective import _RelativeError, distillation_loss
from cbp_compress.training.synthesis import Synthesis, _Moments, synthesise
from cbp_compress.training.trainer import Job, refresh_batch_norms

CPU = Hardware(torch.device("cpu"))


def test_blocks_are_found_in_any_network():
    images = torch.zeros(1, 3, 64, 64)
    assert find_blocks(CifarResNet(20), images) == [f"layer{s}.{b}" for s in (1, 2, 3) for b in range(3)]
    assert find_blocks(DemoNet(), images[:, :1]) == [f"features.{n}" for n in (1, 2, 3, 5)]
    inception = find_blocks(torchvision.models.googlenet(init_weights=False), images)
    assert [name for name in inception if name.startswith("inception4")] == [f"inception4{x}" for x in "abcde"]
    assert find_blocks(torchvision.models.alexnet(), images) == [
        *(f"features.{n}" for n in (5, 7, 9, 12)),
        *(f"classifier.{n}" for n in (2, 5)),
    ]


def test_a_forward_that_views_feature_maps_keeps_its_layout():
    class Viewing(nn.Conv2d):
        def forward(self, x):
            return super().forward(x).view(len(x), -1)

    model, x = Viewing(3, 4, 3), Preprocessing(8, 8).normalise(np.ones((2, 8, 8, 3)))
    expected = CPU.predict(model, np.ascontiguousarray(x))
    np.testing.assert_array_equal(CPU.predict(CPU.place(model, torch.zeros(2, 3, 8, 8)), x), expected)
    assert not CPU.place(Tiny(), torch.zeros(2, 3, 8, 8)).stem.weight.is_contiguous()


def test_written_out_gradients_are_autograds():
    x, target = torch.randn(2, 3, 4, 5, requires_grad=True), torch.randn(2, 3, 4, 5)
    pairs = [
        (3 * _RelativeError.apply(x, target), 3 * (x - target).square().sum() / target.square().sum()),
        (torch.stack(_Moments.apply(x)).sin().sum(), torch.stack([x, x**2]).mean((1, 3, 4)).sin().sum()),
    ]
    for ours, plain in pairs:
        torch.testing.assert_close(ours, plain)
        torch.testing.assert_close(torch.autograd.grad(ours, x), torch.autograd.grad(plain, x))


def test_distillation_loss():
    teacher = torch.tensor([[0.25, 0.75]]).log() * 2
    expected = 4 * (0.25 * np.log(0.5) + 0.75 * np.log(1.5))
    assert distillation_loss(torch.zeros(1, 2), teacher, 2).item() == pytest.approx(expected)


def test_batch_norm_statistics_are_estimated_afresh():
    norm = nn.BatchNorm1d(1).eval()
    refresh_batch_norms(norm, [torch.tensor([[1.0], [3.0]]), torch.tensor([[5.0], [7.0]])], CPU)
    assert (norm.running_mean.item(), norm.running_var.item(), norm.momentum, norm.training) == (4, 2, 0.1, False)


def test_synthetic_images_take_on_the_recorded_statistics():
    torch.manual_seed(0)
    view = Preprocessing(8, 8)
    model = nn.Sequential(nn.BatchNorm2d(3), Tiny()).eval()
    refresh_batch_norms(model, [0.5 * torch.randn(256, 3, 8, 8) + torch.tensor([1, 0, -1.0]).view(3, 1, 1)], CPU)
    inputs = view.normalise(synthesise(model, view, Synthesis(1, 32, 60), CPU, (0, 0)))
    np.testing.assert_allclose(inputs.mean((0, 2, 3)), [1, 0, -1], atol=0.1)
    np.testing.assert_allclose(inputs.std((0, 2, 3)), 0.5, atol=0.1)


def test_without_batch_norm_synthesis_reaches_every_class():
    torch.manual_seed(0)
    view, model = Preprocessing(8, 8), nn.Sequential(nn.Flatten(), nn.Linear(192, 4, bias=False))
    model[1].weight.data *= 20
    inputs = view.normalise(synthesise(model, view, Synthesis(1, 32, 60), CPU, (0, 0)))
    assert np.bincount(CPU.predict(model, inputs).argmax(1)).tolist() == [8] * 4


def test_a_time_budget_is_filled():
    batches = Batches(ArrayImages(np.zeros((1, 8, 8, 3), np.uint8), None), Preprocessing(8, 8), 64)
    job, costs = Job("binary", FAST, 10**8), Costs(start=10, step=1, snapshot=0, save=0, synthesis_iteration=0)
    assert steps_within(2025, costs, job, batches) == 2000  # and 15 s for BatchNorm
    assert steps_within(2025, costs, replace(job, steps=50), batches) == 50
    slower = replace(costs, synthesis_iteration=1)
    steps = steps_within(2025, slower, job, batches)
    assert steps < 1500
    assert 1950 < slower.total(replace(job, steps=steps), batches) <= 2025
