import pytest
import torch
from torch import nn

from cbp_compress.graph.trace import Trace
from cbp_compress.quantize.allocation.depth import depth_factors


@pytest.mark.parametrize(("stride", "tilt"), [(1, 1), (2, 4), (4, 6)])
def test_late_layers_count_for_more_as_far_as_the_positions_fall(stride, tilt):
    model = nn.Sequential(nn.Conv2d(4, 4, 1), nn.Conv2d(4, 4, 1, stride), nn.Conv2d(4, 4, 1)).eval()
    sites = Trace(model, [(torch.zeros(2, 4, 8, 8),)]).sites(dict(model.named_parameters()))
    assert list(depth_factors(list(sites)).values()) == pytest.approx([tilt ** (-1 / 3), 1, tilt ** (1 / 3)])
