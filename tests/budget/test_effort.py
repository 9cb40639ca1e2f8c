"""The work that goes with a fit's size."""

import pytest
import torch
from helpers import Tiny
from torch import nn

from cbp_compress.budget.effort import Effort, layers_of
from cbp_compress.budget.limits import Limits
from cbp_compress.method.layer_plan import plan_layers


def effort_of(model, example):
    return Effort.of(layers_of(model.eval(), (example,)), (example,), is_coarse=True)


@pytest.mark.parametrize(("stride", "efforts"), [(1, [64, 512, 3072]), (2, [64, 256, 1024])])
def test_inputs_outgrow_the_work_where_most_weights_have_few_positions(stride, efforts):
    model = nn.Sequential(nn.Conv2d(3, 8, 1), nn.Conv2d(8, 64, 1, stride), nn.AdaptiveAvgPool2d(1), nn.Conv2d(64, 2, 1))
    assert list(map(effort_of(model, torch.zeros(2, 3, 14, 14)), (64, 512, 3072))) == efforts


def test_eight_texts_count_as_an_image():
    effort = effort_of(nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 4)), torch.zeros(2, 5, dtype=torch.long))
    assert (effort(2048), effort.of_steps(2048), effort.weighed_inputs(2048)) == (256, 256, 168)


@pytest.mark.parametrize(
    ("scheme", "limits", "steps"),
    [("ternary", Limits(), 3072), ("shift1", Limits(), 1024), ("binary", Limits(download=10**6), 1024)],
)
def test_the_steps_of_binary_and_ternary_blocks_go_with_the_inputs(scheme, limits, steps):
    model, example = Tiny().eval(), (torch.zeros(2, 3, 4, 4),)
    is_coarse = limits.leaves_coarse(plan_layers(model, example, scheme, [], {}))
    assert Effort.of(layers_of(model, example), example, is_coarse).of_steps(3072) == steps
