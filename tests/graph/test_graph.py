import pytest
import torch
from fitting import Awkward, smooth
from helpers import Tiny
from torch import nn

from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.graph.rows import Geometry
from cbp_compress.graph.trace import Trace
from cbp_compress.graph.walk import Walk


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.Conv2d(4, 6, (3, 2), (2, 1), (1, 2), (1, 2), 2, bias=False), (2, 4, 7, 6)),
        (nn.Conv1d(3, 2, 4, padding="same", bias=False), (2, 3, 9)),
        (nn.Conv3d(2, 2, 2, groups=2, bias=False), (2, 2, 3, 4, 3)),
        (nn.Linear(5, 3, bias=False), (2, 4, 5)),
    ],
)
def test_rows_times_the_matrix_are_the_layer(layer, shape):
    x = torch.randn(shape)
    (site,) = Trace(layer, [(x,)]).sites(["weight"])
    geometry = Geometry.of(site.node, layer.weight)
    (chosen,), matrix = geometry.choose([x], 11), geometry.matrix(layer.weight)
    torch.testing.assert_close(geometry.inputs(x, chosen) @ matrix.mT, geometry.outputs(layer(x), chosen))
    assert torch.equal(geometry.weight(matrix), layer.weight)


def test_a_batch_that_joins_late_has_the_values_of_one_that_walked_along():
    model, batches = Tiny().eval(), smooth(1)
    trace = Trace(model, batches)
    walk, (_, site) = Walk(trace, model, batches), trace.sites(["blocks.0.second.weight", "blocks.1.second.weight"])
    walk.stop_before(site.node)
    walk.add(batches[0])
    torch.testing.assert_close(walk.values[1], walk.values[0])


def test_a_walk_gives_the_models_values():
    model, batches = Awkward().eval(), smooth(2)
    trace = Trace(model, batches)
    walk, sites = Walk(trace, model, batches), list(trace.sites([key for key, _ in model.named_parameters()]))
    assert "blocks.1.second.weight" not in [site.key for site in sites]
    assert [site.key for site in sites if site.shortcut] == ["blocks.0.second.weight"]
    for site in sites:
        walk.stop_before(site.node)
    torch.testing.assert_close(model.head(walk.read(site.node.args[0])[1]), model(*batches[1]), atol=2e-3, rtol=0)


@pytest.mark.parametrize(("kernel", "stride", "padding"), [(5, 1, 2), (3, 2, 1), (5, 2, 0), (7, (2, 1), (3, 1))])
def test_depthwise_gradients_are_autograds(kernel, stride, padding):
    layer, x = nn.Conv2d(4, 4, kernel, stride, padding, groups=4), torch.randn(2, 4, 10, 9, requires_grad=True)
    with FastDepthwise():
        ours = layer(x)
    assert "Depthwise" in str(ours.grad_fn.next_functions)
    gradients = [torch.autograd.grad(y.sin().sum(), [x, *layer.parameters()]) for y in (ours, layer(x))]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


def test_a_walk_never_changes_what_it_has_stored():
    class Doubling(nn.Linear):
        def forward(self, x):
            return super().forward(x.mul_(2))

    model, x = Doubling(3, 2), torch.ones(2, 3)
    trace = Trace(model, [(x.clone(),)])
    walk = Walk(trace, model, [(x,)])
    first, again = (walk.outputs(walk.run(trace.nodes, walk.values[0]))[0] for _ in range(2))
    assert torch.equal(first, again)
    torch.testing.assert_close(first, model(torch.ones(2, 3)))
