"""The last layer, fitted again to the noise in its inputs."""

import numpy as np
import pytest
import torch
from fitting import fitted, smooth
from helpers import Tiny
from torch import nn

from cbp_compress.packing.packed_model import PackedTensor
from cbp_compress.quantize.refine import last_blocks
from cbp_compress.quantize.solve.classifier import Classifier, Rows, best_classifier
from cbp_compress.quantize.solve.passes import RoundPlainly
from cbp_compress.tasks.losses import distillation_loss


def noisy_rows(noise_directions, counts=(150, 64, 1000), classes=300, width=400):
    """Fewer rows than classes, so most classes of the last set have never been seen."""
    w = torch.randn(classes, width) / width**0.5
    sets = []
    for count in counts:
        x = 8 * w[torch.randint(classes, (count,))] + 0.3 * torch.randn(count, width)
        sets.append(Rows(x + torch.randn(count, len(directions := noise_directions(w))) @ directions, x @ w.T))
    return w, *sets


def divergence(rows, w, bias=0):
    return float(distillation_loss(rows.x @ w.T + bias, rows.y, 1))


def test_noise_in_a_few_directions_is_taken_out_for_classes_that_were_never_seen():
    torch.manual_seed(0)
    directions = torch.randn(3, 400)
    w, seen, unseen, others = noisy_rows(lambda w: directions)
    best = best_classifier(w, seen, unseen, can_regress=True)
    assert divergence(others, best.w, best.bias) < 0.5 * divergence(others, w)


def test_a_layer_that_cannot_regress_turns_its_noisy_classes_down():
    torch.manual_seed(0)
    w, seen, unseen, others = noisy_rows(lambda w: 4 * w[:30])
    best = best_classifier(w, seen, unseen, can_regress=False)
    torch.testing.assert_close(best.w, w * best.gain[:, None])
    assert best.gain[:30].max() < best.gain[30:].min()
    assert divergence(others, best.w, best.bias) < 0.7 * divergence(others, w)


@pytest.fixture
def fit():
    torch.manual_seed(0)
    teacher, batches, unseen = Tiny(12).eval(), smooth(8), smooth(2)
    with torch.no_grad():
        teacher.head.weight.mul_(20)
    return lambda last=nn.Identity, kind="logits", **more: fitted(
        nn.Sequential(teacher, last()).eval(), batches, 128, unseen=unseen, kind=kind, **more
    )


@pytest.fixture
def shifted_classes(monkeypatch):
    """The tuning of the gains leaves a fault that only each class's own bias can mend."""

    def tune(self, fit, visit):
        fit.model[0].head.bias.data += torch.linspace(-3, 3, 12)
        fit.divergence = last_blocks.LastBlocks(fit).error()

    monkeypatch.setattr(last_blocks.TuneLastBlocks, "__call__", tune)
    monkeypatch.setattr(RoundPlainly, "__call__", lambda *_: None)


@torch.no_grad()
def divergence_of(fit, batches):
    return np.mean([float(fit.job.loss.divergence(fit.model(*x), fit.teacher(*x))) for x in batches])


@pytest.mark.parametrize(("last", "kind"), [(nn.Identity, "logits"), (lambda: nn.Softmax(1), "probabilities")])
def test_a_kept_classifier_is_mended_and_stays_int8(last, kind, fit, shifted_classes):
    result = fit(last, kind)
    assert divergence_of(result, smooth(4)) < 0.05
    assert result.divergence == pytest.approx(divergence_of(result, result.inputs.unseen), rel=0.1)
    weight = result.model[0].head.weight.detach().numpy()
    np.testing.assert_allclose(PackedTensor.int8(weight).values(), weight, rtol=1e-6)


def test_a_constrained_classifier_keeps_its_levels(fit, shifted_classes):
    result = fit(own={"0.head": "binary"})
    weight = result.model[0].head.weight
    torch.testing.assert_close(weight.abs(), result.starts["0.head.weight"].scale.expand_as(weight))
    assert divergence_of(result, smooth(4)) < 0.2


@pytest.mark.parametrize("factor", [-3, float("nan")])
def test_a_classifier_that_does_harm_is_undone(factor, fit, monkeypatch):
    def spoilt(w, *_):
        tried.append(True)
        return Classifier(w * factor, torch.zeros(len(w)), torch.full((len(w),), float(factor)))

    tried = []
    monkeypatch.setattr(last_blocks, "best_classifier", spoilt)
    result = fit(own={"0.head": "binary"})
    monkeypatch.setattr(last_blocks, "FEWEST_ROWS", 10**6)
    untouched = fit(own={"0.head": "binary"})
    assert tried == [True]
    torch.testing.assert_close(result.model.state_dict(), untouched.model.state_dict())
    torch.testing.assert_close(result.starts["0.head.weight"].scale, untouched.starts["0.head.weight"].scale)


@pytest.mark.parametrize(("last", "kind"), [(nn.Identity, None), (nn.Sigmoid, "sigmoids"), (nn.GLU, "logits")])
def test_outputs_that_are_not_the_last_layers_classes_are_left_alone(last, kind, fit, monkeypatch):
    monkeypatch.setattr(last_blocks, "best_classifier", lambda *_: pytest.fail("It was taken for a classifier."))
    assert np.isfinite(fit(last, kind).divergence)
