import copy
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torchvision
from helpers import Tiny
from torch import nn

from cbp_compress import Preprocessing
from cbp_compress.budget import clock
from cbp_compress.budget.costs import Costs, affordable_effort
from cbp_compress.budget.fit_pacing import Effort
from cbp_compress.data.batches import Batches
from cbp_compress.data.images import ArrayImages
from cbp_compress.graph.blocks import find_blocks
from cbp_compress.hardware import Hardware
from cbp_compress.method.schedule import Schedule
from cbp_compress.models.networks import CifarResNet, DemoNet
from cbp_compress.tasks.output_loss import OutputLoss, distillation_loss
from cbp_compress.training.anchor import Anchors
from cbp_compress.training.feeds import ImageFeed
from cbp_compress.training.objective import _RelativeError
from cbp_compress.training.synthesis import Synthesis, _Moments, synthesise
from cbp_compress.units import parse_fit

CPU = Hardware(torch.device("cpu"))
COSTS = Costs(1, 0.12, 1e-11, 3e-11, [(576 << n, 64 << n, 1, 3136 >> 2 * n) for n in range(4) for _ in range(4)])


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
    expected = model(torch.from_numpy(np.ascontiguousarray(x))).detach()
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


def test_the_fit_gets_every_image_once_before_any_is_augmented():
    pixels = np.random.default_rng(0).integers(256, size=(32, 72, 72, 3), dtype=np.uint8)
    feed = ImageFeed(Batches(ArrayImages(pixels, None), Preprocessing(72, 72), 8, workers=0), CPU)
    seen = torch.cat([x for (x,) in (*feed.calibration(16), *islice(feed.beyond(16), 4))])
    plain = CPU.inputs(pixels, feed.batches.preprocessing)
    assert len(seen) == 48
    assert (seen[:, None] == plain).flatten(2).all(2)[:32].sum(0).tolist() == [1] * 32
    assert len(seen.unique(dim=0)) > 44


def test_the_fit_takes_what_the_time_and_the_steps_allow():
    def effort(seconds, most_steps=10**6, synthesis=0):
        return affordable_effort(COSTS, SimpleNamespace(size=8), clock.Clock(seconds, most_steps), lambda _: synthesis)

    assert 0.5 * 300 < COSTS.fit(effort(300)) < 0.9 * 300
    assert 0 == effort(5) < effort(300, synthesis=100) < effort(300)
    assert effort(600, 100) == 512


@pytest.mark.parametrize(("at", "factor"), [(0, 1), (0, 2), (6, 3), (12, 2)])
def test_the_fit_ends_in_time_when_the_load_changes(at, factor):
    timer = SimpleNamespace(seconds=sum(COSTS.by_layer(4096)) / 0.9, spent=0)
    effort = Effort(Schedule(4096), timer, COSTS)
    for layer in range(len(COSTS.layers)):
        timer.spent += COSTS.by_layer(effort(layer))[layer] * (factor if layer >= at else 1)
    assert 0.6 < timer.spent / timer.seconds < 1.05
    assert bool(effort.schedule.changes) == (factor > 1)


def test_a_cut_is_taken_back_when_the_load_passes():
    timer = SimpleNamespace(seconds=sum(COSTS.by_layer(4096)) / 0.7, spent=0)
    effort = Effort(Schedule(4096), timer, COSTS)
    for layer in range(len(COSTS.layers)):
        timer.spent += COSTS.by_layer(effort(layer))[layer] * (4 if layer < 3 else 1)
    assert effort.schedule.changes[0][1] < effort.schedule.steps == 4096
    assert Schedule(*parse_fit(str(effort.schedule))) == effort.schedule


@pytest.mark.parametrize(("most", "last"), [(0, 1024), (2048, 2048)])
def test_the_fit_takes_more_on_a_machine_that_was_timed_too_slow(most, last):
    timer = SimpleNamespace(seconds=sum(COSTS.by_layer(1024)) / 0.9, spent=0)
    effort = Effort(Schedule(1024), timer, COSTS, most)
    for layer in range(len(COSTS.layers)):
        timer.spent += COSTS.by_layer(effort(layer))[layer] / 3
    assert (effort.schedule.steps, timer.spent < timer.seconds) == (last, True)
    assert Schedule(*parse_fit(str(effort.schedule))) == effort.schedule


def test_distillation_loss():
    teacher = torch.tensor([[0.25, 0.75]]).log() * 2
    expected = 4 * (0.25 * np.log(0.5) + 0.75 * np.log(1.5))
    assert distillation_loss(torch.zeros(1, 2), teacher, 2).item() == pytest.approx(expected)


def test_probabilities_give_the_loss_of_their_logits():
    student, teacher = torch.randn(2, 4, 3)
    expected = OutputLoss("logits").divergence(student, teacher)
    torch.testing.assert_close(OutputLoss("probabilities").divergence(student.softmax(1), teacher.softmax(1)), expected)
    alone = sum(OutputLoss("logits").divergence(student[:, [i]], teacher[:, [i]]) for i in range(3))
    torch.testing.assert_close(OutputLoss("sigmoids").divergence(student.sigmoid(), teacher.sigmoid()), alone)


def test_anchored_batch_norm_takes_out_the_students_shift_and_not_the_batchs():
    teacher, x = nn.BatchNorm1d(2).eval(), 3 + torch.randn(32, 2)
    student = copy.deepcopy(teacher)
    anchors = Anchors(student, teacher)
    anchors.gather()
    with anchors, torch.no_grad():
        torch.testing.assert_close(teacher(x), student(2 * x + 5), atol=1e-3, rtol=0)
        anchors.settle()
    torch.testing.assert_close(student(2 * x[:1] + 5), teacher(x[:1]), atol=1e-3, rtol=0)


def test_synthetic_images_take_on_the_recorded_statistics():
    torch.manual_seed(0)
    view = Preprocessing(8, 8)
    model = nn.Sequential(nn.BatchNorm2d(3), Tiny()).eval()
    torch.optim.swa_utils.update_bn([0.5 * torch.randn(256, 3, 8, 8) + torch.tensor([1, 0, -1.0]).view(3, 1, 1)], model)
    inputs = view.normalise(synthesise(model, view, Synthesis(1, 32, 60), CPU, (0, 0)))
    np.testing.assert_allclose(inputs.mean((0, 2, 3)), [1, 0, -1], atol=0.1)
    np.testing.assert_allclose(inputs.std((0, 2, 3)), 0.5, atol=0.1)


def test_without_batch_norm_synthesis_reaches_every_class():
    torch.manual_seed(0)
    view, model = Preprocessing(8, 8), nn.Sequential(nn.Flatten(), nn.Linear(192, 4, bias=False))
    model[1].weight.data *= 20
    inputs = view.normalise(synthesise(model, view, Synthesis(1, 32, 60), CPU, (0, 0)))
    assert np.bincount(CPU.predict(model, inputs).argmax(1)).tolist() == [8] * 4


@pytest.mark.parametrize(("at", "factor"), [(0, 1), (100, 2), (300, 0.5), (540, 3)])
def test_a_time_budget_holds_when_the_load_changes(monkeypatch, at, factor):
    now, steps, done, changes = 1.0, 600, 0, 0
    monkeypatch.setattr(clock.time, "monotonic", lambda: now)
    budget = clock.Clock(600, 10**8)
    while done < steps:
        now, done = now + (factor if now > at else 1) * (0.9, 1.1)[done % 2], done + 1
        if budget.tick(done, steps):
            steps, changes = budget.wanted, changes + 1
    assert (570 < budget.spent < 630, changes > 0) == (True, factor != 1)
