import copy
from itertools import islice

import numpy as np
import pytest
import torch
from helpers import Deep, Tiny
from torch import nn

from cbp_compress import Preprocessing, compress
from cbp_compress.data.batches import Batches
from cbp_compress.data.images import ArrayImages
from cbp_compress.feeds.dead_leaves import OPPONENT_COLOURS, dead_leaves
from cbp_compress.feeds.images import ImageFeed
from cbp_compress.feeds.synthesis import SetStatistics, Synthesis, _Moments, synthesise
from cbp_compress.hardware import Hardware
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.quantize.refine.anchor import Anchors
from cbp_compress.quantize.refine.objective import Objective, _RelativeError

CPU = Hardware(torch.device("cpu"))


def test_a_forward_that_views_feature_maps_keeps_its_layout():
    class Viewing(nn.Conv2d):
        def forward(self, x):
            return super().forward(x).view(len(x), -1)

    model, x = Viewing(3, 4, 3), Preprocessing(8, 8).normalise(np.ones((2, 8, 8, 3)))
    expected = model(torch.from_numpy(np.ascontiguousarray(x))).detach()
    np.testing.assert_array_equal(CPU.predict(CPU.place(model, torch.zeros(2, 3, 8, 8)), x)[0], expected)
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
    pixels = np.random.default_rng(0).integers(256, size=(35, 72, 72, 3), dtype=np.uint8)
    feed = ImageFeed(Batches(ArrayImages(pixels, None), Preprocessing(72, 72), 8, workers=0), CPU)
    seen = torch.cat([x for (x,) in (*feed.calibration(16), *islice(feed.beyond(16), 4))])
    plain = CPU.inputs(pixels, feed.batches.preprocessing)
    assert len(seen) == 48
    assert (seen[:, None] == plain).flatten(2).all(2)[:32].sum(0).sort().values.tolist() == [0] * 3 + [1] * 32
    assert len(seen.unique(dim=0)) > 44


@pytest.mark.parametrize(("steps", "first", "last"), [(10, 1, 1), (40, 1 / 2, 1 / 64)])
def test_the_blocks_errors_fade_over_a_long_run_alone(monkeypatch, steps, first, last):
    model, shares, forward = Deep().eval(), [], Objective.forward
    root = sum(x.weights for x in plan_layers(model, torch.zeros(2, 3, 8, 8), "binary", [], {}) if x.scheme) ** 0.5
    monkeypatch.setattr("cbp_compress.method.recipes._SHORT", (10 if first == 1 else 5) * 4 / root)
    monkeypatch.setattr(
        Objective, "forward", lambda self, *x: shares.append(float(self.block_share)) or forward(self, *x)
    )
    compress(model, [torch.randn(40, 3, 8, 8)], "binary", steps=steps, fit=0, batch_size=4)
    assert shares == pytest.approx(np.linspace(first, last, steps + 1)[:-1], 1e-4)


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
    inputs = view.normalise(synthesise(model, view, Synthesis(1, 32, 60), CPU, (0, 0))[0])
    np.testing.assert_allclose(inputs.mean((0, 2, 3)), [1, 0, -1], atol=0.1)
    np.testing.assert_allclose(inputs.std((0, 2, 3)), 0.5, atol=0.1)


@pytest.mark.parametrize("shape", [(3, 48, 64), (1, 28, 28), (3, 2, 1)])
def test_dead_leaves_have_the_inputs_shape_and_follow_the_seed(shape):
    first, again, other = (dead_leaves(shape, np.random.default_rng(seed)) for seed in (0, 0, 1))
    assert (first.shape, first.dtype) == ((*shape[1:], shape[0]), np.uint8)
    assert (first == again).all() and (first != other).any()


@pytest.mark.parametrize("bgr", [False, True])
def test_synthetic_images_vary_as_photographs_do(bgr):
    """Noise varies alike in brightness and in colour, has no flat regions, and gives every image the same tone."""
    torch.manual_seed(0)
    view = Preprocessing(32, 32, bgr=bgr)
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten()).eval()
    pixels = synthesise(model, view, Synthesis(1, 16, 12), CPU, (0, 0))[0] / 255
    brightness, *colours = np.moveaxis(pixels @ np.linalg.inv(OPPONENT_COLOURS), 3, 0)
    assert brightness.std((1, 2)).mean() > 2.5 * np.std(colours, (2, 3)).mean()
    assert brightness.mean((1, 2)).std() > 0.05
    steps = np.abs(np.diff(brightness))
    assert np.median(steps) < 0.6 * steps.mean()


def test_without_batch_norm_synthesis_reaches_every_class():
    torch.manual_seed(0)
    view, model = Preprocessing(8, 8), nn.Sequential(nn.Flatten(), nn.Linear(192, 4, bias=False))
    model[1].weight.data *= 20
    inputs = view.normalise(synthesise(model, view, Synthesis(1, 32, 60), CPU, (0, 0))[0])
    assert np.bincount(CPU.predict(model, inputs)[0].argmax(1)).tolist() == [8] * 4


def test_anchoring_starts_from_the_students_own_outputs():
    teacher, x = nn.BatchNorm1d(2).eval(), 3 + torch.randn(32, 2)
    student = copy.deepcopy(teacher)
    student.running_mean += 0.7  # as the fit shifts a channel
    anchors, before = Anchors(student, teacher), student(2 * x)
    anchors.gather(only_watch=True)
    with torch.no_grad():
        with anchors:
            teacher(x), student(2 * x)
        anchors.settle()
        torch.testing.assert_close(student(2 * x), before)
        with anchors:
            torch.testing.assert_close((teacher(x), student(2 * x))[1], before, atol=1e-3, rtol=0)


def test_a_batch_makes_up_for_what_the_set_lacks():
    torch.manual_seed(0)
    view, model = Preprocessing(8, 8), nn.Sequential(nn.BatchNorm2d(3), nn.Flatten(), nn.Linear(192, 2)).eval()
    too_bright = SetStatistics(1, np.array([[0.5] * 3, [1.0] * 3], np.float32))
    _, moments = synthesise(model, view, Synthesis(2, 32, 60), CPU, (0, 1), too_bright)
    np.testing.assert_allclose(too_bright.with_batch(moments).moments, [[0] * 3, [1] * 3], atol=0.1)


def test_few_images_cover_many_classes(few_leaves):
    torch.manual_seed(0)
    view, model = Preprocessing(16, 16), nn.Sequential(nn.Flatten(), nn.Linear(768, 600, bias=False))
    model[1].weight.data *= 20
    inputs = view.normalise(synthesise(model, view, Synthesis(1, 150, 80), CPU, (0, 0))[0])
    best = np.argsort(-CPU.predict(model, inputs)[0])[:, :4]
    assert len(np.unique(best)) > 480  # aiming at one class each would give about 360
