"""The fit before training."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from fitting import CPU, Awkward, error, fitted, smooth, tune_pass
from helpers import Tiny
from torch import nn

from cbp_compress.graph.trace import Trace
from cbp_compress.graph.walk import Walk, Walks
from cbp_compress.method.constrained_layer import least_squares_scale
from cbp_compress.method.constraint import quantize
from cbp_compress.method.descent import Descent
from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.method.recipes import FAST
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.packing.packed_model import PackedTensor
from cbp_compress.quantize.quantization import measured_blame
from cbp_compress.quantize.refine.block import Block
from cbp_compress.quantize.refine.blocks import RefineBlock
from cbp_compress.quantize.refine.centring import Centring
from cbp_compress.quantize.refine.gains import Gains
from cbp_compress.quantize.solve import regression
from cbp_compress.quantize.solve.covariance import covariance
from cbp_compress.quantize.solve.metrics import _shrunk
from cbp_compress.quantize.solve.passes import SolveAlone
from cbp_compress.quantize.solve.sharpening import sharpened
from cbp_compress.quantize.solve.solver import Curvature, Grid, round_weights


@pytest.mark.parametrize("scheme", ["binary", "shift2", "even16"])
def test_the_solver_beats_plain_rounding(scheme):
    torch.manual_seed(0)
    scheme, w, x = parse_scheme(scheme), torch.randn(1, 9, 150), torch.randn(1, 600, 150).cumsum(2)
    H, G, scale = covariance(x), regression.damped(torch.ones(9, 9)), least_squares_scale(w[0], scheme)

    def loss(error, G=None):
        return float(((error if G is None else G @ error) @ H * error).sum())

    (q, alone), together = (round_weights(w, Curvature(H), each, Grid(scheme), 60) for each in (None, G))
    assert torch.equal(q, quantize(q, scheme))
    assert loss(q * alone - w) < loss(quantize(w / scale, scheme) * scale - w) / 4
    assert loss(torch.mul(*together) - w, G) < 0.7 * loss(q * alone - w, G)


def test_nearly_dead_channels_cost_the_others_nothing():
    torch.manual_seed(0)
    w, x, G = torch.randn(1, 16, 64), torch.randn(1, 400, 64).cumsum(2), torch.eye(16)[None]
    H, faint = x.mT @ x / 400 + torch.eye(64), torch.tensor([1e-3] * 4 + [1] * 12)[:, None]

    def loss(w, G):
        error = (torch.mul(*round_weights(w, Curvature(H), G, Grid(parse_scheme("binary")), 100)) - w)[:, 4:]
        return float((error @ H * error).sum())

    assert loss(w * faint, G * faint) < 1.15 * loss(w, G)


def test_the_solver_keeps_dead_channels_dead():
    w, H = torch.randn(2, 3, 8) * torch.tensor([[0], [1e-12], [1]]), torch.eye(8).repeat(2, 1, 1)
    rounded = torch.mul(*round_weights(w, Curvature(H), None, Grid(parse_scheme("binary")), 25))
    torch.testing.assert_close(rounded, w.sign() * w.abs().mean(2, keepdim=True), atol=0, rtol=0.1)


@pytest.mark.parametrize(("kind", "depth"), [(Tiny, 2304), (Tiny, 20), (Awkward, 2304)])
def test_the_fit_beats_rounding_on_other_inputs(kind, depth, monkeypatch):
    monkeypatch.setattr(regression, "MOST_DEPTH", depth)
    torch.manual_seed(0)
    teacher, rounded = kind().eval(), kind().eval()
    rounded.load_state_dict(teacher.state_dict())
    fit = fitted(teacher, smooth(8))
    model, plan, starts = fit.model, plan_layers(teacher, smooth(1)[0], "binary", [], {}), fit.starts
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
    plain, refined = (fitted(teacher, batches, size).model for size in (0, 128))
    features = [nn.Sequential(x.stem, nn.ReLU(), x.blocks) for x in (plain, refined, teacher)]
    assert error(features[1], features[2], batches) < 0.97 * error(features[0], features[2], batches)


def whole_block(teacher, student, x, metric=None):
    trace = Trace(teacher, [(x,)])
    walks = Walks(trace, teacher, student)
    walks.add((x,))
    nodes = [node for node in trace.nodes if node.op == "call_function"]
    return Block(nodes, walks, walks.inputs_of(nodes), walks.inputs_of(nodes), metric)


@pytest.mark.parametrize("stride", [1, 2, 4])
def test_a_blocks_crops_give_as_many_outputs_whatever_its_stride(stride):
    layer = nn.Conv2d(3, 4, 3, stride, 1)
    block = whole_block(layer, layer, torch.randn(2, 3, 80, 80))
    block.try_crops()
    assert block.target(block.sample(np.random.default_rng(0), 2)[0]).shape == (2, 4, 14, 14)


@pytest.mark.parametrize(
    ("layers", "shape"),
    [
        ([nn.Conv2d(4, 6, 3, groups=2, bias=False), nn.BatchNorm2d(6)], (64, 4, 9, 9)),
        ([nn.Conv1d(4, 6, 1)], (64, 4, 200)),
        ([nn.Linear(4, 6)], (64, 20, 4)),
    ],
)
def test_centring_holds_the_mean_output_and_folds_into_the_layer(layers, shape):
    torch.manual_seed(0)
    model, x = nn.Sequential(*layers).eval().requires_grad_(False), torch.randn(shape) + 5
    trace = Trace(model, [(x,)])
    given = {trace.inputs[0]: x}
    block = Block(trace.nodes[:-1], Walks(trace, model, model), [(given, given)], [], None)
    centring, before = Centring(block, trace.sites(["0.weight"]), np.random.default_rng(0), CPU), model(x)
    model[0].weight.add_(0.1)
    assert (model(x) - before).mean() > 1
    held = block.output(given, centring.apply)
    assert (held - before).mean().abs() < 0.02
    centring.fold()
    torch.testing.assert_close(model(x), held)


def test_a_kept_stem_is_trained_with_the_first_block():
    fit = fitted(Tiny().eval(), smooth(4))
    assert [site.key for site in fit.layout.blocks[0].sites][:2] == ["stem.weight", "blocks.0.first.weight"]


@pytest.mark.parametrize("outputs", [3, 12])
def test_sharpening_gives_a_regression_the_covariance_of_its_targets(outputs):
    torch.manual_seed(0)
    clean = torch.randn(20000, 3) * torch.tensor([2.0, 1.0, 0.6])
    x, y = clean + torch.randn(20000, 3), clean @ torch.linalg.qr(torch.randn(outputs, 3))[0].T
    w = torch.linalg.lstsq(x, y).solution.T

    def shares(w):
        true, directions = torch.linalg.eigh(y.T.cov())
        return ((x @ w.T @ directions).var(0) / true)[-3:]

    assert shares(w).min() < 0.4
    torch.testing.assert_close(shares(sharpened(w, x @ w.T, y, CPU)), torch.ones(3), atol=0.15, rtol=0)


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


@pytest.mark.parametrize("scheme", ["binary", "even16"])
def test_a_fit_to_few_inputs_is_no_worse_than_plain_rounding(scheme):
    torch.manual_seed(0)
    hidden = [layer for _ in range(3) for layer in (nn.Linear(96, 96), nn.GELU())]
    teacher, draw = (
        nn.Sequential(*hidden, nn.Linear(96, 96)).eval(),
        lambda n: [(torch.randn(4, 96),) for _ in range(n)],
    )
    rounded, others = copy.deepcopy(teacher), draw(40)
    Descent(rounded, plan_layers(teacher, others[0], scheme, [], {}), replace(FAST, opening=0), Schedule(1))
    fit = fitted(teacher, draw(2), 8, scheme, draw(8))
    assert error(fit.model, teacher, others) < 1.05 * error(rounded, teacher, others)


def test_a_fit_that_goes_wrong_gives_way_to_plain_rounding(monkeypatch):
    monkeypatch.setattr(regression._Problem, "gain", lambda self, w: torch.full((*w.shape[:2], 1), 3.0))
    torch.manual_seed(0)
    teacher, notes = Tiny().eval(), []
    fit = fitted(teacher, smooth(4), report=notes.append)
    assert any("plainly rounded" in note for note in notes if isinstance(note, str))
    weight = teacher.blocks[0].first.weight
    torch.testing.assert_close(fit.model.blocks[0].first.weight, weight.sign() * weight.abs().mean((1, 2, 3), True))


def test_a_blocks_steps_that_do_harm_are_undone(monkeypatch):
    torch.manual_seed(0)
    teacher, batches, unseen = Tiny().eval(), smooth(4), smooth(2)
    monkeypatch.setattr(Block, "gradient", lambda self, x: x if not x.grad_fn and len(x) > 8 else -x)
    spoilt = fitted(teacher, batches, 128, unseen=unseen)
    tune_pass(monkeypatch, RefineBlock, most_steps=0)
    torch.testing.assert_close(
        spoilt.model.state_dict(), fitted(teacher, batches, 128, unseen=unseen).model.state_dict()
    )


def test_a_metric_keeps_only_what_two_halves_agree_on():
    torch.manual_seed(0)
    common, noise = torch.randn(4000, 1), torch.randn(2, 8, 40)
    steady = (common + 0.1 * torch.randn(4000, 40)).view(2, -1, 40)
    kept, lost = (_shrunk([x.T @ x for x in halves]) for halves in (steady, noise))
    assert kept[0, 1] / kept[0, 0] > 0.95
    assert (lost - lost.diagonal().diag()).abs().max() < 0.15 * lost.diagonal().mean()


def test_folded_gains_do_what_applied_gains_did():
    torch.manual_seed(0)
    fit, (x,) = fitted(Tiny().eval(), smooth(4)), smooth(1)[0]
    gains = Gains(fit.dials, 1.0, CPU)
    gains.own.data.normal_(0, 0.3), gains.shared.data.normal_(0, 0.3), gains.take((1, 1))
    walk, keys = Walk(fit.trace, fit.model, [(x,)]), {site.node: site.key for site in fit.layout.sites.values()}
    values = walk.run(fit.trace.nodes, walk.values[0], lambda n, _, y: gains.apply(keys[n], y) if n in keys else y)
    before = fit.model(x)
    gains.fold(fit.model, {key: start.scale for key, start in fit.starts.items()})
    torch.testing.assert_close(fit.model(x), walk.outputs(values)[0])
    assert not torch.allclose(fit.model(x), before, atol=1e-2)
    key = "blocks.0.first.weight"
    torch.testing.assert_close(fit.model.get_parameter(key).abs().amax((1, 2, 3), True), fit.starts[key].scale)


def test_the_last_layers_gains_are_the_same_for_all_classes():
    torch.manual_seed(0)
    gains = Gains(fitted(Tiny().eval(), smooth(4)).dials, 1.0, CPU)
    gains.own.data.normal_(0, 0.3), gains.take((1, 1))
    assert gains._affine["head.weight"][0].std() < 1e-6 < 0.01 < gains._affine["blocks.1.first.weight"][0].std()
    gains.take((1, 0))
    assert gains._affine["blocks.1.first.weight"][0].std() < 1e-6


@pytest.mark.parametrize(("spoilt", "size", "regresses_head"), [(False, 128, True), (False, 0, False), (True, 0, True)])
def test_the_last_blocks_are_fitted_the_better_way(spoilt, size, regresses_head, monkeypatch):
    """The head has 7 weights an output, so 64 inputs are too few for it to make up for a block that is alone."""
    tune_pass(monkeypatch, SolveAlone, much_lost=0)
    monkeypatch.setattr("cbp_compress.quantize.layout._LAST_SHARE", 0.6)
    fit_layer, ways = regression.RowFit.__call__, []

    def one_way_spoilt(self, site, *arguments):
        result = fit_layer(self, site, *arguments)
        ways.append((site.key, self.alone))
        if self.alone == spoilt and site.key in ("blocks.1.second.weight", "head.weight"):
            site.weight.mul_(-30)
        return result

    monkeypatch.setattr(regression.RowFit, "__call__", one_way_spoilt)
    torch.manual_seed(0)
    teacher, said = Tiny().eval(), []
    fit = fitted(teacher, smooth(8), size, report=said.append)
    assert {alone for key, alone in ways if key == "blocks.0.first.weight"} == {False}
    assert {alone for key, alone in ways if key == "blocks.1.second.weight"} == {False, True}
    assert {alone for key, alone in ways if key == "head.weight"} == {True, not regresses_head}
    assert not any("plainly" in str(each) for each in said)
    assert error(fit.model, teacher, smooth(2)) < 1


def test_a_layer_that_is_fitted_alone_ignores_earlier_errors_and_keeps_the_response():
    torch.manual_seed(0)
    teacher = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 8))
    x, results = torch.randn(2000, 64), []
    for damage in (1, -3):
        model = copy.deepcopy(teacher)
        model[0].weight.data *= damage
        trace = Trace(model, [(x,)])
        (site,), walks = trace.sites(["2.weight"]), Walks(trace, teacher, model)
        with torch.no_grad():
            walks.add((x,)), walks.stop_before(site.node)
            regression.fit_site(
                regression.RowFit(False, CPU, alone=True), site, (walks, walks), parse_scheme("binary"), None, 64
            )
            results.append(model[2](teacher[:2](x)))
    assert torch.equal(*results)
    y = teacher(x).detach()
    torch.testing.assert_close(results[0].mean(0), y.mean(0), atol=1e-3, rtol=0)
    y = y - y.mean(0)
    torch.testing.assert_close((results[0] * y).sum(0), (y * y).sum(0), atol=0, rtol=0.02)


def test_early_layers_are_blamed_only_for_what_is_lost_up_to_them():
    torch.manual_seed(0)
    fit = fitted(Tiny().eval(), smooth(4))
    fit.model.head.bias.data += 10
    predicted = {"blocks.0.first.weight": 3, "head.weight": 1}
    assert measured_blame(fit, {"blocks.0.first"}, predicted) < 0.01
    assert measured_blame(fit, {"head"}, predicted) == pytest.approx(0.25)


def test_the_stored_activations_follow_the_memory(monkeypatch):
    teacher, counts = Tiny().eval(), []
    for memory in (1 << 34, 200_000):
        monkeypatch.setattr("cbp_compress.hardware.usable_memory", lambda memory=memory: memory)
        counts.append(fitted(teacher, smooth(8), 128).walking.input_count)
    assert counts[0] == 128 > counts[1]


def test_a_block_that_turns_an_image_into_tokens_is_refined():
    class Patches(nn.Module):
        def __init__(self):
            super().__init__()
            self.conv = nn.Conv2d(8, 8, (12, 1))

        def forward(self, x):
            return self.conv(x).squeeze(2).transpose(1, 2)

    model = nn.Sequential(nn.Conv2d(3, 8, 1), nn.ReLU(), Patches(), nn.Linear(8, 8), nn.Linear(8, 4)).eval()
    batches = [(torch.randn(8, 3, 12, 30),) for _ in range(6)]
    assert np.isfinite(fitted(model, batches[:4], 256, unseen=batches[4:]).divergence)
