"""Models that are no classifiers: each quantity in their outputs counts."""

from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from onnx_graphs import build, run
from torch import nn

from cbp_compress.packing.parity import PARITY, parity_error
from cbp_compress.tasks.losses import RelativeLoss, find_quantities
from cbp_compress.tasks.sketch import compare, sketch

QUICK = ["--steps", 2, "--fit", 32, "--out", "r", "--json"]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


class Mixed(nn.Module):
    """Two places in pixels, two scores, and a depth in metres."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Conv1d(3, 5, 1)

    def forward(self, x):
        places, scores, depth = self.layer(x).split([2, 2, 1], 1)
        return torch.cat([300 * places, scores.sigmoid(), depth], 1)


def test_each_quantity_has_its_share_of_the_loss():
    torch.manual_seed(0)
    model, x = Mixed(), torch.randn(32, 3, 50)
    quantities = find_quantities(model, ((item[None],) for item in x))
    assert [(each.channels, each.squashing) for each in quantities] == [((0, 1), ""), ((2, 3), "Sigmoid"), ((4,), "")]
    true, loss, losses = model(x).detach(), RelativeLoss(quantities), []
    for each in quantities:
        own = true.clone()
        own[:, each.channels] = true[:, each.channels].roll(1, 0)
        losses.append(float(loss.divergence(own, true)))
    assert max(losses) < 10 * min(losses)


def test_scores_beside_boxes_reach_the_verdict(cli):
    text = """g (float[n,3,6,6] x) => (float[n,8,6,6] y) <float pixels = {640}> {
        a = Conv(x, w1)  b = Relu(a)  c = Conv(b, w2)  d = Relu(c)  e = Conv(d, w3)  boxes = Mul(e, pixels)
        f = Conv(d, w4)  scores = Sigmoid(f)  y = Concat<axis=1>(boxes, scores) }"""
    model = build(text, w1=(16, 3, 1, 1), w2=(16, 16, 1, 1), w3=(4, 16, 1, 1), w4=(4, 16, 1, 1))
    onnx.save(model, "m.onnx"), np.savez("a.npz", x=noise(300, 3, 6, 6))
    summary = cli("quantize", "m.onnx", "--data", "a.npz", "--scheme", "binary", *QUICK).json
    (own,), (true,) = (run(file, noise(200, 3, 6, 6, seed=1)) for file in ("r/model.onnx", model))
    errors = [np.square(own - true)[:, part].mean() / true[:, part].var(0).mean() for part in (slice(4), slice(4, 8))]
    assert list(summary["quantities"].values()) == pytest.approx(errors, rel=0.25)
    assert summary["error"] == max(summary["quantities"].values())
    assert "channels 4 to 7 of output 0" in summary["verdict"]["text"]


@pytest.mark.parametrize(("size", "within"), [(500, 0.05), (30_000, 0.1)])
def test_sketches_give_each_outputs_error(size, within):
    """A pattern that all inputs share, such as a grid of positions, must not make the error look small."""
    true = [noise(40, size) + 50 * noise(1, size, seed=1), noise(40, 3)]
    own = [true[0] + 0.1 * noise(40, size, seed=2), true[1]]
    assert [x.relative for x in compare(sketch(own), sketch(true))] == pytest.approx([0.01, 0], rel=within)


def test_clips_that_each_have_their_own_length():
    clips = [noise(1, 4, length, seed=length) for length in range(100, 130)]
    true, own = (np.concatenate([sketch([gain * x]) for x in clips]) for gain in (1, 1.1))
    assert [x.relative for x in compare(own, true)] == pytest.approx([0.01], rel=0.2)


def test_scores_that_are_all_near_zero_pass_parity_only_if_they_are_right(cli):
    text = """g (float[n,16] x) => (float[n,1] y) <float quiet = {-14}> {
        a = MatMul(x, w1)  b = Relu(a)  c = MatMul(b, w2)  d = Relu(c)  e = MatMul(d, w3)  f = Add(e, quiet)
        y = Sigmoid(f) }"""
    onnx.save(build(text, w1=(16, 16), w2=(16, 16), w3=(16, 1)), "m.onnx"), np.savez("a.npz", x=noise(100, 16))
    assert cli("quantize", "m.onnx", "--data", "a.npz", "--scheme", "even16", *QUICK).json["gates"]["parity"]["passed"]
    (quiet,) = run(Path("r/model.onnx"), noise(8, 16))
    assert parity_error(quiet + 0.01, quiet) > PARITY
