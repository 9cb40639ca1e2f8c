import math
from dataclasses import replace

import pytest
import torch
from torch import nn

from cbp_compress.method.constrained_layer import ConstrainedLayer, least_squares_scale
from cbp_compress.method.recipes import FAST, recipe_for
from cbp_compress.method.rules import FastRule, PaperRule, Plateau, next_g
from cbp_compress.method.schemes import parse_scheme

BINARY = parse_scheme("binary")
PAPER = recipe_for("paper", BINARY)


def layer_of(weights, per_channel=False):
    layer = ConstrainedLayer.of("w", BINARY, nn.Parameter(torch.tensor([weights])), per_channel)
    layer.start(per_channel)
    return layer


def step(rule, done, gradient=0.0, loss=None):
    weight = rule.banks[0].layers[0].weight
    weight.grad = torch.zeros_like(weight) + torch.tensor(gradient)
    with torch.no_grad():
        rule.step(done, loss)


def test_g_grows_by_1_then_10_then_100():
    assert [next_g(g) for g in (1, 9, 10, 90, 100, 200)] == [2, 10, 20, 100, 200, 300]


def test_plateau():
    def updates(totals, p_max):
        plateau, found = Plateau(p_max), []
        for plateau.total in totals:
            found.append(plateau.end_epoch())
        return found

    # The epoch after an update never triggers, though its sum has risen.
    assert updates([5, 4, 4, 9, 10], p_max=20) == [False, False, True, False, True]
    assert updates([9, 8, 7, 6, 5, 4], p_max=3) == [False, False, True, False, False, True]


def test_one_step_of_the_paper():
    layer = layer_of([0.1, -0.3, 0.05, -0.35])  # a = 0.2, so two weights lie beyond the levels
    assert layer.scale.item() == pytest.approx(0.2)
    step(PaperRule([layer], [], replace(PAPER, lr=0.1, weight_decay=0.01), 1000), 0, [0.5, 0, -7, 0])
    # Adam's first ascent is its rate, wherever cs > 0.
    assert layer.multiplier[0].tolist() == pytest.approx([0, 1e-4, 0, 1e-4], rel=1e-4)
    # w - η (clip(dC/dw + λ dcs/dw) + wd w)
    expected = [
        0.1 - 0.1 * (0.5 + 0.001),
        -0.3 + 0.1 * (2e-4 + 0.003),
        0.05 + 0.1 * (1 - 0.0005),
        -0.35 + 0.1 * (2e-4 + 0.0035),
    ]
    assert (layer.latent * layer.scale)[0].tolist() == pytest.approx(expected, abs=1e-7)
    assert layer.weight[0].tolist() == pytest.approx([0.2, -0.2, 0.2, -0.2])


def test_steps_spread_g_evenly_and_the_rate_falls_at_20():
    rule, seen = PaperRule([layer_of([0.1, -0.3])], [], PAPER, 38), []
    for done in range(38):
        g = rule.g(done)
        step(rule, done)
        seen.append((g, rule.optimizer.param_groups[0]["lr"]))
    assert [g for g, _ in seen[::2]] == [g for g, _ in seen[1::2]] == [*range(1, 10), *range(10, 101, 10)]
    assert all(rate == pytest.approx(1e-3 if g < 20 else 1e-4) for g, rate in seen)
    assert rule.g(38) == 100


def test_epochs_update_g_when_the_lagrangian_stops_falling():
    rule, seen = PaperRule([layer_of([0.1, -0.3])], [], replace(PAPER, epoch_steps=2), 100), []
    for done, loss in enumerate([3, 3, 2, 2, 2, 3, 9, 9]):
        step(rule, done, loss=loss)
        seen.append(rule.g(done))
    assert seen == [1, 1, 1, 1, 1, 2, 2, 2]


@pytest.mark.parametrize(
    ("arch", "scheme", "published"),
    [
        ("alexnet_bn", "ternary", (1e-3, 5e-4, 256, 20, 20)),
        ("alexnet_bn", "shift1", (1e-4, 5e-4, 256, 20, 20)),
        ("resnet18", "shift2", (1e-3, 1e-4, 256, 20, 20)),
        ("resnet50", "binary", (1e-3, 1e-4, 128, 20, 20)),
        ("resnet50", "shift2", (1e-4, 1e-4, 128, 20, 20)),
        ("googlenet", "binary", (1e-3, 1e-4, 256, 10, 200)),
        ("googlenet", "ternary", (1e-3, 1e-4, 256, 10, 20)),
    ],
)
def test_published_hyperparameters(arch, scheme, published):
    r = recipe_for("paper", parse_scheme(scheme), arch)
    assert (r.lr, r.weight_decay, r.batch_size, r.p_max, r.decay_at_g) == published


def test_fast_window_closes():
    rule = FastRule([layer_of([1.0, -1.0])], [], replace(FAST, window_closes=0.8), 100)
    assert [rule.g(done) for done in (0, 40, 60, 80, 100)] == pytest.approx([1, 4, 16, math.inf, math.inf])


def test_fast_pulls_only_outside_the_window_and_never_past_a_level():
    layer = layer_of([1.0, -1.0, 1.0], per_channel=True)
    layer.latent.copy_(torch.tensor([[0.1, -0.5, 0.99]]))
    layer.multiplier[0, 2] = 50
    recipe = replace(FAST, window_closes=1, hold=0, pull=40, pull_power=1)
    step(FastRule([layer], [], recipe, 10), 4)  # then g = 4, and the window is ±0.25
    assert layer.multiplier[0].tolist() == pytest.approx([0, 0.1, 50.002])  # cs / 10
    assert layer.latent[0].tolist() == pytest.approx([0.1, -0.7, 1])  # by λ × 40 × 0.5 / 10


def test_fast_holds_a_weight_by_a_share_of_adams_step():
    layer = layer_of([1.0, -1.0], per_channel=True)
    layer.latent.copy_(torch.tensor([[0.5, -0.5]]))
    layer.multiplier[0, 1] = 0.9
    recipe = replace(FAST, lr=0.1 / 2**1.5, hold=0.4, pull=0)
    step(FastRule([layer], [], recipe, 10), 5)  # half way, the rate is 0.05
    assert layer.multiplier[0].tolist() == pytest.approx([0.1, 1])
    assert layer.latent[0].tolist() == pytest.approx([0.501, -0.51])  # by λ × 0.4 × 0.05 / 2


def test_least_squares_scale():
    rows = torch.tensor([[0.1, -2.0, 4.0, 0.0], [0, 0, 0, 0]])
    assert least_squares_scale(rows, BINARY).flatten().tolist() == pytest.approx([1.525, 0])
    assert least_squares_scale(rows, parse_scheme("ternary")).flatten().tolist() == pytest.approx([3, 0])


def test_cfs_is_on_the_latent_weights():
    layer = layer_of([0.1, -0.3])
    layer.write()
    assert (layer.cfs().cfs, layer.cfs().relative_cfs) == pytest.approx((0.2, 1.0))
