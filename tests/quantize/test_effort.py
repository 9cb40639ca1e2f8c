"""The work that goes with a fit's size."""

import pytest
import torch
from fitting import CPU, layout_of
from helpers import Tiny
from torch import nn

from cbp_compress.method.layer_plan import plan_layers
from cbp_compress.quantize.allocation.allocator import Limits
from cbp_compress.quantize.job import Job
from cbp_compress.tasks.losses import RelativeLoss


def layout(model, example, scheme="binary", limits=Limits()):
    plan = plan_layers(model.eval(), example, scheme, [], {}, every_layer=True)
    return layout_of(model, [(example,)], Job(plan, RelativeLoss(), CPU, limits=limits))


@pytest.mark.parametrize(("stride", "efforts"), [(1, [64, 512, 3072]), (2, [64, 256, 1024])])
def test_inputs_outgrow_the_work_where_most_weights_have_few_positions(stride, efforts):
    model = nn.Sequential(nn.Conv2d(3, 8, 1), nn.Conv2d(8, 64, 1, stride), nn.AdaptiveAvgPool2d(1), nn.Conv2d(64, 2, 1))
    assert list(map(layout(model, torch.zeros(2, 3, 14, 14)).effort, (64, 512, 3072))) == efforts


def test_eight_texts_count_as_an_image():
    found = layout(nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 4)), torch.zeros(2, 5, dtype=torch.long))
    assert (found.effort(2048), found.step_effort(2048), found.weighed_inputs(2048)) == (256, 256, 168)


@pytest.mark.parametrize(
    ("scheme", "limits", "steps"),
    [("ternary", Limits(), 3072), ("shift1", Limits(), 1024), ("binary", Limits(download=10**6), 1024)],
)
def test_the_steps_of_binary_and_ternary_blocks_go_with_the_inputs(scheme, limits, steps):
    assert layout(Tiny(), torch.zeros(2, 3, 4, 4), scheme, limits).step_effort(3072) == steps
