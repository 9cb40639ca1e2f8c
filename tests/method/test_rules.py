import math
from dataclasses import replace

import pytest
import torch
from torch import nn

from cbp_compress import CBP
from cbp_compress.method.cfs import MAX_CFS
from cbp_compress.method.constrained_layer import ConstrainedLayer, least_squares_scale
from cbp_compress.method.constraint import soften
from cbp_compress.method.recipes import FAST, recipe_for
from cbp_compress.method.rules import FastRule, PaperRule, Plateau, next_g
from cbp_compress.method.schedule import Schedule
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.units import parse_steps

BINARY = parse_scheme("binary")
PAPER = recipe_for("paper", BINARY)
LONG = 5005 * 1000  # steps: the paper's scale


def layer_of(weights, per_channel=False):
    layer = ConstrainedLayer.of("w", BINARY, nn.Parameter(torch.tensor([weights])), per_channel)
    layer.start(per_channel)
    return layer


def step(rule, done, gradient=0.0, loss=None, steps=1000):
    weight = rule.flats[0].layers[0].weight
    weight.grad = torch.zeros_like(weight) + torch.tensor(gradient)
    with torch.no_grad():
        rule.step(Schedule(steps), done, loss)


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
    step(PaperRule([layer], [], replace(PAPER, lr=0.1, weight_decay=0.01)), 0, [0.5, 0, -7, 0], steps=LONG)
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


def test_steps_spread_g_over_the_run_and_the_rate_falls_half_way():
    rule, seen = PaperRule([layer_of([0.1, -0.3])], [], PAPER), []
    for done in range(180):
        g = rule.g()
        step(rule, done, steps=180)
        seen.append((g, rule.optimizer.param_groups[0]["lr"]))
    assert [g for g, _ in seen[:90:9]] == [g for g, _ in seen[8:90:9]] == [*range(1, 11)]
    assert [g for g, _ in seen[90::5]] == [*range(20, 100, 10), *range(100, 1001, 100)]
    assert all(rate == pytest.approx(1e-2 if g < 20 else 1e-3) for g, rate in seen)
    assert rule.g() == 1000


@pytest.mark.parametrize(
    ("recipe", "steps", "rate", "ascent"),
    [
        (replace(PAPER, epoch_steps=5005), LONG, 1e-3, 1e-4),  # as published
        (PAPER, 50_000, 4e-3, 1e-4),
        (PAPER, 2000, 1e-2, 7e-4),  # 2 λ η / 0.1 × 100 steps = 0.07 a
        (replace(PAPER, epoch_steps=50), LONG, 1e-2, 7e-4 * 100 / 150),
        (PAPER.with_lr(2e-3), 2000, 2e-3, 35e-4),
    ],
)
def test_the_rates_follow_the_steps_between_updates(recipe, steps, rate, ascent):
    rule = PaperRule([layer := layer_of([0.1, -0.3])], [], recipe)
    step(rule, 0, loss=1, steps=steps)
    assert (rule.optimizer.param_groups[0]["lr"], layer.multiplier[0, 1].item()) == pytest.approx((rate, ascent), 1e-4)


def perceptron():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 24), nn.ReLU(), nn.Linear(24, 24), nn.ReLU(), nn.Linear(24, 3))
    return model, torch.randn(64, 8)


@pytest.mark.parametrize(
    ("scheme", "constraint"), [("binary", "window"), ("ternary", "window"), ("binary", "no-window"), ("binary", "none")]
)
def test_in_a_short_run_it_is_the_constraint_that_brings_the_weights_to_their_levels(scheme, constraint):
    model, x = perceptron()
    cbp = CBP(model, x, scheme, steps=400, recipe=replace(PAPER, constraint=constraint), check_export=False)
    for _ in range(400):
        nn.functional.cross_entropy(model(x), x[:, :3].argmax(1)).backward()
        cbp.step()
    assert (cbp.verify().relative_cfs < MAX_CFS) == (constraint != "none")


def test_a_state_from_before_the_rates_adapted_keeps_the_published_ones():
    model, x = perceptron()
    first = CBP(model, x, steps=9, recipe="paper", check_export=False)
    model(x).sum().backward()
    first.step()
    state = first.state_dict()
    del state["rule"]["adapts"]
    resumed = CBP(model, x, steps=9, recipe="paper", resume=state)
    model(x).sum().backward()
    resumed.step()
    assert resumed.state_dict()["rule"]["optimizer"]["param_groups"][0]["lr"] == 1e-3


def test_epochs_update_g_when_the_lagrangian_stops_falling():
    rule, seen = PaperRule([layer_of([0.1, -0.3])], [], replace(PAPER, epoch_steps=2)), []
    for done, loss in enumerate([3, 3, 2, 2, 2, 3, 9, 9]):
        step(rule, done, loss=loss)
        seen.append(rule.g())
    assert seen == [1, 1, 1, 1, 1, 2, 2, 2]


def test_a_few_epochs_close_the_window_though_the_lagrangian_keeps_falling():
    rule = PaperRule([layer_of([0.1, -0.3])], [], replace(PAPER, epoch_steps=7))
    for done in range(70):
        step(rule, done, loss=100 - done, steps=70)
    assert rule.g() == 1000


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


def fast(layer, **changes):
    return FastRule([layer], nn.Linear(1, 1), [], replace(FAST, **changes))


def test_fast_window_closes_and_at_the_latest_before_the_last_step():
    rule = fast(layer_of([1.0, -1.0]), opening=0.25, window_closes=0.8)
    assert [rule.g(Schedule(100), done) for done in (0, 40, 60, 80)] == pytest.approx([4, 8, 16, math.inf])
    assert [rule.g(Schedule(2), done) for done in (0, 1)] == [4, math.inf]


def test_a_weight_in_the_window_stays_real_valued():
    w = torch.tensor([-0.6, -0.45, 0.1, 0.55, 0.8])
    assert soften(w, BINARY, 0.5).tolist() == pytest.approx([-1, -0.9, 0.2, 1, 1])
    assert soften(w, parse_scheme("ternary"), 0.25).tolist() == pytest.approx([-0.9, -0.3, 0, 0.7, 1])
    assert soften(w, parse_scheme("shift2"), 1).tolist() == pytest.approx(w.tolist())


def test_fast_holds_a_weight_by_a_share_of_adams_step():
    layer = layer_of([1.0, -1.0, 1.0], per_channel=True)
    layer.latent.copy_(torch.tensor([[0.5, -0.5, 0.99]]))
    layer.multiplier = torch.tensor([[0, 0.9, 50]])
    step(fast(layer, lr=0.1 / 2**1.5, hold=0.4), 5, steps=10)  # half way, the rate is 0.05
    assert layer.multiplier[0].tolist() == pytest.approx([0.1, 1, 50.002])  # Y / 10
    assert layer.latent[0].tolist() == pytest.approx([0.501, -0.51, 1])  # by λ × 0.4 × 0.05 / 2, and no further


def test_a_change_of_pace_leaves_the_past_alone():
    schedule = Schedule(100).changed(50, 60)
    assert [schedule.progress(done) for done in (20, 50, 55, 60)] == [0.2, 0.5, 0.75, 1]
    assert Schedule(*parse_steps(str(schedule))) == schedule


def test_least_squares_scale():
    rows = torch.tensor([[0.1, -2.0, 4.0, 0.0], [0, 0, 0, 0]])
    assert least_squares_scale(rows, BINARY).flatten().tolist() == pytest.approx([1.525, 0])
    assert least_squares_scale(rows, parse_scheme("ternary")).flatten().tolist() == pytest.approx([3, 0])


def test_the_cfs_is_of_the_weights_that_run_and_falls_through_the_run():
    torch.manual_seed(0)
    model, x, scores = nn.Sequential(*(nn.Linear(32, 32) for _ in range(3))), torch.randn(8, 32), []
    cbp = CBP(model, x, steps=40, check_export=False)
    for _ in range(40):
        running = model[1].weight / cbp.state_dict()["layers"]["1.weight"]["scale"]
        scores.append(cbp.verify().relative_cfs)
        assert scores[-1] == pytest.approx(2 * (1 - running.abs()).mean().item(), abs=1e-5)
        model(x).square().mean().backward()
        cbp.step()
    assert scores[0] > scores[10] > scores[20] > scores[30] > scores[-1] == 0
