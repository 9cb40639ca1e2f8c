"""The fit before training, and the choice of bits."""

import copy
import itertools
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import Tiny
from torch import nn

from cbp_compress import InputError
from cbp_compress.allocation.knapsack import cheap_culprits, check_limit, front
from cbp_compress.allocation.sensitivity import measure_losses
from cbp_compress.fit import regression
from cbp_compress.fit.fit import fit
from cbp_compress.fit.refine import Block
from cbp_compress.fit.solver import Curvature, round_weights
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.graph.rows import Geometry
from cbp_compress.graph.trace import Trace, Walk
from cbp_compress.method.constrained_layer import least_squares_scale
from cbp_compress.method.constraint import quantize
from cbp_compress.method.descent import Descent
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.method.recipes import FAST, for_blocks
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.packing.packed_model import PackedTensor
from cbp_compress.progress import silent
from cbp_compress.tasks.output_loss import OutputLoss


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.Conv2d(4, 6, (3, 2), (2, 1), (1, 2), (1, 2), 2, bias=False), (2, 4, 7, 6)),
        (nn.Conv1d(3, 2, 4, padding="same", bias=False), (2, 3, 9)),
        (nn.Conv3d(2, 2, 2, groups=2, bias=False), (2, 2, 3, 4, 3)),
        (nn.Linear(5, 3, bias=False), (2, 4, 5)),
    ],
)
def test_rows_times_the_matrix_are_the_layer(layer, shape):
    x = torch.randn(shape)
    (site,) = Trace(layer, [(x,)]).sites(["weight"])
    geometry = Geometry.of(site.node, layer.weight)
    (chosen,), matrix = geometry.choose([x], 11), geometry.matrix(layer.weight)
    torch.testing.assert_close(geometry.inputs(x, chosen) @ matrix.mT, geometry.outputs(layer(x), chosen))
    assert torch.equal(geometry.weight(matrix), layer.weight)


@pytest.mark.parametrize("scheme", ["binary", "shift2", "even16"])
def test_the_solver_beats_plain_rounding(scheme):
    torch.manual_seed(0)
    scheme, w, x = parse_scheme(scheme), torch.randn(1, 9, 150), torch.randn(1, 600, 150).cumsum(2)
    H, G, scale = regression.covariance(x), regression.damped(torch.ones(9, 9)), least_squares_scale(w[0], scheme)

    def loss(error, G=None):
        return float(((error if G is None else G @ error) @ H * error).sum())

    (q, alone), together = (round_weights(w, Curvature(H), each, scheme, 60) for each in (None, G))
    assert torch.equal(q, quantize(q, scheme))
    assert loss(q * alone - w) < loss(quantize(w / scale, scheme) * scale - w) / 4
    assert loss(torch.mul(*together) - w, G) < 0.7 * loss(q * alone - w, G)


def test_nearly_dead_channels_cost_the_others_nothing():
    torch.manual_seed(0)
    w, x, G = torch.randn(1, 16, 64), torch.randn(1, 400, 64).cumsum(2), torch.eye(16)[None]
    H, faint = x.mT @ x / 400 + torch.eye(64), torch.tensor([1e-3] * 4 + [1] * 12)[:, None]

    def loss(w, G):
        error = (torch.mul(*round_weights(w, Curvature(H), G, parse_scheme("binary"), 100)) - w)[:, 4:]
        return float((error @ H * error).sum())

    assert loss(w * faint, G * faint) < 1.15 * loss(w, G)


def test_the_solver_keeps_dead_channels_dead():
    w, H = torch.randn(2, 3, 8) * torch.tensor([[0], [1e-12], [1]]), torch.eye(8).repeat(2, 1, 1)
    rounded = torch.mul(*round_weights(w, Curvature(H), None, parse_scheme("binary"), 25))
    torch.testing.assert_close(rounded, w.sign() * w.abs().mean(2, keepdim=True), atol=0, rtol=0.1)


class Awkward(Tiny):
    """It writes into a view, and uses one layer twice."""

    def forward(self, x):
        x = self.stem(x)
        x[:, :2] *= 2
        return self.head(self.blocks[1].second(self.blocks(x.relu_())).mean((2, 3)))


def smooth(count):
    return [(F.interpolate(torch.randn(16, 3, 4, 4), 12, mode="bilinear"),) for _ in range(count)]


def error(model, teacher, batches):
    return sum(float(OutputLoss().divergence(model(*x), teacher(*x))) for x in batches)


def fitted(teacher, batches, effort=0, recipe=FAST):
    model = copy.deepcopy(teacher)
    plan = plan_layers(model, batches[0], "binary", [], {})
    how = (
        lambda x, rng: OutputLoss().probe(model(*x), rng),
        for_blocks(recipe),
        lambda _: effort,
        True,
        nullcontext,
        silent,
    )
    return model, plan, fit(model, Trace(model, batches), plan, batches[:4], batches[4:], batches[:2], *how)


@pytest.mark.parametrize(("kind", "depth"), [(Tiny, 2304), (Tiny, 20), (Awkward, 2304)])
def test_the_fit_beats_rounding_on_other_inputs(kind, depth, monkeypatch):
    monkeypatch.setattr(regression, "MOST_DEPTH", depth)
    torch.manual_seed(0)
    teacher, rounded = kind().eval(), kind().eval()
    rounded.load_state_dict(teacher.state_dict())
    model, plan, starts = fitted(teacher, smooth(8))
    Descent(rounded, plan, FAST, Schedule(1))
    others = smooth(4)
    assert error(model, teacher, others) < error(rounded, teacher, others) / 3

    # Training starts from just those weights, and packing as int8 changes none of the kept ones.
    before = copy.deepcopy(model.state_dict())
    Descent(model, plan, replace(FAST, opening=0), Schedule(9), starts=starts)
    torch.testing.assert_close(model.state_dict(), before)
    assert max(len(row.unique()) for row in model.blocks[0].first.weight) == 2
    np.testing.assert_allclose(
        PackedTensor.int8(before["stem.weight"].numpy()).values(), before["stem.weight"], rtol=1e-6
    )


def test_refining_the_blocks_lowers_their_error():
    torch.manual_seed(0)
    teacher, batches = Tiny().eval(), smooth(8)
    plain, refined = (fitted(teacher, batches, effort)[0] for effort in (0, 128))
    features = [nn.Sequential(x.stem, nn.ReLU(), x.blocks) for x in (plain, refined, teacher)]
    assert error(features[1], features[2], batches) < 0.97 * error(features[0], features[2], batches)


def whole_block(teacher, student, x, metric=None):
    trace = Trace(teacher, [(x,)])
    walks = [Walk(trace, model, [(x,)]) for model in (teacher, student)]
    nodes = [node for node in trace.nodes if node.op == "call_function"]
    return Block(nodes, *walks, [[walk.values[0] for walk in walks]], metric)


@pytest.mark.parametrize("stride", [1, 2, 4])
def test_a_blocks_crops_give_as_many_outputs_whatever_its_stride(stride):
    layer = nn.Conv2d(3, 4, 3, stride, 1)
    block = whole_block(layer, layer, torch.randn(2, 3, 80, 80))
    block.try_crops()
    assert block.target(block.part(np.random.default_rng(0), 2)[0]).shape == (2, 4, 14, 14)


def test_a_loud_channel_that_nothing_reads_does_not_stretch_the_targets():
    torch.manual_seed(0)
    teacher, student, x = nn.Linear(3, 2, bias=False), nn.Linear(3, 2, bias=False), torch.randn(1000, 3)
    teacher.weight.data, student.weight.data = (torch.tensor([[1.0, 0, 0], row]) for row in ([0, 3, 0], [0, 0, 3]))
    factors = []
    for weights in ([1.0, 1.0], [1000.0, 0.0]):
        block = whole_block(teacher, student, x, (-1, torch.tensor(weights).diag()))
        block.stretch_targets(-1)
        factors.append(block.stretch[1])
    assert factors == pytest.approx([2, 1], abs=0.01)


def test_a_batch_that_joins_late_has_the_values_of_one_that_walked_along():
    model, batches = Tiny().eval(), smooth(1)
    trace = Trace(model, batches)
    walk, (_, site) = Walk(trace, model, batches), trace.sites(["blocks.0.second.weight", "blocks.1.second.weight"])
    walk.stop_before(site.node)
    walk.add(batches[0])
    torch.testing.assert_close(walk.values[1], walk.values[0])


def test_a_walk_gives_the_models_values():
    model, batches = Awkward().eval(), smooth(2)
    trace = Trace(model, batches)
    walk, sites = Walk(trace, model, batches), list(trace.sites([key for key, _ in model.named_parameters()]))
    assert "blocks.1.second.weight" not in [site.key for site in sites]
    assert [site.key for site in sites if site.shortcut] == ["blocks.0.second.weight"]
    for site in sites:
        walk.stop_before(site.node)
    torch.testing.assert_close(model.head(walk.read(site.node.args[0])[1]), model(*batches[1]), atol=2e-3, rtol=0)


@pytest.mark.parametrize(("kernel", "stride", "padding"), [(5, 1, 2), (3, 2, 1), (5, 2, 0), (7, (2, 1), (3, 1))])
def test_depthwise_gradients_are_autograds(kernel, stride, padding):
    layer, x = nn.Conv2d(4, 4, kernel, stride, padding, groups=4), torch.randn(2, 4, 10, 9, requires_grad=True)
    with FastDepthwise():
        ours = layer(x)
    assert "Depthwise" in str(ours.grad_fn.next_functions)
    gradients = [torch.autograd.grad(y.sin().sum(), [x, *layer.parameters()]) for y in (ours, layer(x))]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


def test_predicted_losses_follow_the_true_ones():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(40, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 48)).eval()
    batches, scheme = [(torch.randn(64, 40),) for _ in range(8)], parse_scheme("ternary")
    widths = {"0.weight": [parse_scheme("binary"), scheme, parse_scheme("even16")]}
    losses = measure_losses(
        model, Trace(model, batches), batches, widths, lambda x, rng: OutputLoss().probe(model(*x), rng), silent
    )
    rounded = copy.deepcopy(model)
    scale = least_squares_scale(weight := rounded[0].weight.detach(), scheme)
    weight.copy_(quantize(weight / scale, scheme) * scale)
    assert losses["0.weight"]["ternary"] == pytest.approx(error(rounded, model, batches) / 8, rel=0.35)
    assert list(losses["0.weight"].values()) == sorted(losses["0.weight"].values(), reverse=True)


def test_the_knapsack_finds_the_best_choice():
    rng = np.random.default_rng(0)
    options = {
        f"l{i}": {b: (int(n * b), s / 3**b) for b in (1, 2, 4, 8)}
        for i, (n, s) in enumerate(rng.uniform(5, 90, (6, 2)))
    }
    every = np.array([np.sum(choice, axis=0) for choice in itertools.product(*(x.values() for x in options.values()))])
    for limit in (int(every[:, 0].min()) + 10, 700, 1300, 9000):
        found = front(options, 10, limit)
        size, loss = np.sum([options[key][width] for key, width in found.choices[-1].items()], axis=0)
        assert (size + 10, loss) == pytest.approx((found.sizes[-1], every[every[:, 0] + 10 <= limit, 1].min()))
    with pytest.raises(InputError, match="--max-bytes 120 or more"):
        check_limit(119, 120)


def test_cheap_layers_that_do_the_damage_are_named():
    options = {"small": {"1": (1, 9.0), "8": (8, 0.0)}, "large": {"1": (100, 1.0), "8": (800, 0.0)}}
    assert cheap_culprits(options, dict.fromkeys(options, "1"), "8", 10) == (["small"], 7, 0.9)
