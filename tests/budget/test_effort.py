"""The work that goes with a fit's size."""

import pytest
import torch
from torch import nn

from cbp_compress.budget.effort import Effort, layers_of


def effort_of(model, example):
    return Effort.of(layers_of(model.eval(), (example,)), (example,))


@pytest.mark.parametrize(("stride", "efforts"), [(1, [64, 512, 3072]), (2, [64, 256, 1024])])
def test_inputs_outgrow_the_work_where_most_weights_have_few_positions(stride, efforts):
    model = nn.Sequential(nn.Conv2d(3, 8, 1), nn.Conv2d(8, 64, 1, stride), nn.AdaptiveAvgPool2d(1), nn.Conv2d(64, 2, 1))
    assert list(map(effort_of(model, torch.zeros(2, 3, 14, 14)), (64, 512, 3072))) == efforts


def test_eight_texts_count_as_an_image():
    effort = effort_of(nn.Sequential(nn.Embedding(9, 4), nn.Linear(4, 4)), torch.zeros(2, 5, dtype=torch.long))
    assert (effort(2048), effort.weighed_inputs(2048)) == (256, 168)
