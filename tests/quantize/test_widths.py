import copy
import itertools

import numpy as np
import pytest
import torch
from fitting import error
from torch import nn

from cbp_compress.graph.trace import Trace
from cbp_compress.method.constrained_layer import least_squares_scale
from cbp_compress.method.constraint import quantize
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.progress import silent
from cbp_compress.quantize.allocation.sensitivity import weigh
from cbp_compress.quantize.allocation.widening import cheap_culprits, total, widenings
from cbp_compress.quantize.allocation.widths import predicted_loss
from cbp_compress.tasks.losses import RelativeLoss


def test_predicted_losses_follow_the_true_ones():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(40, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 48)).eval()
    batches, scheme = [(torch.randn(64, 40),) for _ in range(8)], parse_scheme("ternary")
    found = weigh(model, Trace(model, batches), batches, ["0.weight"], RelativeLoss(), silent).sensitivities["0.weight"]
    widths = parse_scheme("binary"), scheme, parse_scheme("even16"), None
    losses = [predicted_loss(model[0].weight.detach(), found, each) for each in widths]
    rounded = copy.deepcopy(model)
    scale = least_squares_scale(weight := rounded[0].weight.detach(), scheme)
    weight.copy_(quantize(weight / scale, scheme) * scale)
    assert losses[1] == pytest.approx(error(rounded, model, batches) / 8, rel=0.5)
    assert losses == sorted(losses, reverse=True)


def test_widening_comes_near_the_best_choice():
    rng = np.random.default_rng(0)
    options = {
        f"l{i}": {b: (int(n * b), s / 3**b) for b in (1, 2, 4, 8)}
        for i, (n, s) in enumerate(rng.uniform(5, 90, (6, 2)))
    }
    every = np.array([np.sum(choice, axis=0) for choice in itertools.product(*(x.values() for x in options.values()))])
    for limit in (int(every[:, 0].min()) + 10, 700, 1300, 9000):
        size, loss = total(options, list(widenings(options, limit))[-1])
        assert size <= limit and loss <= 1.1 * every[every[:, 0] <= limit, 1].min()


def test_cheap_layers_that_do_the_damage_are_named():
    options = {"small": {"1": (1, 9.0), "int8": (8, 0.0)}, "large": {"1": (100, 1.0), "int8": (800, 0.0)}}
    assert cheap_culprits(options, dict.fromkeys(options, "1"), 100) == {"layers": ["small"], "bytes": 7, "share": 0.9}
