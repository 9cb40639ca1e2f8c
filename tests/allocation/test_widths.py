import copy
import itertools

import numpy as np
import pytest
import torch
from fitting import error
from torch import nn

from cbp_compress import InputError
from cbp_compress.allocation.knapsack import cheap_culprits, check_limit, front
from cbp_compress.allocation.sensitivity import measure_losses
from cbp_compress.graph.trace import Trace
from cbp_compress.method.constrained_layer import least_squares_scale
from cbp_compress.method.constraint import quantize
from cbp_compress.method.schemes import parse_scheme
from cbp_compress.progress import silent
from cbp_compress.tasks.output_loss import OutputLoss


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
