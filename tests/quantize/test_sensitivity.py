"""What an error in a row of weights is taken to cost."""

import pytest
import torch
from torch import nn

from cbp_compress.graph.trace import Trace
from cbp_compress.progress import silent
from cbp_compress.quantize.allocation.sensitivity import weigh
from cbp_compress.tasks.losses import RelativeLoss


@pytest.mark.parametrize("side", [1, 2, 8])
def test_it_predicts_the_loss_however_alike_the_pooled_positions_are(side):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(16, 16, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    batches = [(nn.functional.interpolate(torch.randn(32, 16, side, side), 8),) for _ in range(8)]
    importance = weigh(model, Trace(model, batches), batches, ["0.weight"], RelativeLoss(), silent).sensitivities[
        "0.weight"
    ]
    x, error = torch.cat([x for (x,) in batches]), 0.01 * torch.randn(16, 16, 1, 1)
    with torch.no_grad():
        target = model(x)
        model[0].weight += error
        loss = float(RelativeLoss().divergence(model(x), target))
    assert 0.8 < float((importance * error.flatten(1).square()).sum()) / loss < 1.7
