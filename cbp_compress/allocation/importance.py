"""What an error in each row of weights adds to the loss: the g h of grids.py."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import Node

from cbp_compress.fit.regression import covariance
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.graph.rows import Geometry, first_channels
from cbp_compress.graph.trace import Site, Trace
from cbp_compress.graph.walk import Walk
from cbp_compress.packing.evaluation import Inputs, evaluating
from cbp_compress.progress import Progress, Report
from cbp_compress.tasks.output_loss import OutputLoss

_MOST_DEPTH, _MOST_ROWS = 1152, 4096  # of the sample whose covariance stands for a layer's
_EVEN_SHARE = 0.3  # of the layer's mean: the gradients come from few inputs, and miss rows that others need
_TABLE_SHARE = 0.6  # the same for a table, most of whose tokens come only with other texts


def _of_site(weight: Tensor, geometry: Geometry, x: Tensor, gradient: Tensor) -> Tensor:
    """x is a sample of the layer's rows of inputs, and `gradient` the mean square at each output."""
    x = x.cpu() - x.cpu().mean(1, keepdim=True)
    H, w = covariance(x), geometry.matrix(weight)[..., first_channels(weight, _MOST_DEPTH)].cpu()
    # Where the rows are few, the damping is to even out the eigenvalues, and not to raise them.
    H *= (x.square().mean((1, 2)) / H.diagonal(0, 1, 2).mean(1)).clamp_min(1e-6)[:, None, None]
    h: Tensor = (torch.linalg.slogdet(H.double())[1] / H.shape[1]).exp().float()[:, None]
    # A BatchNorm may scale a row by anything, so rows are evened out by what they do to the loss, and not by g.
    variance = (w @ H * w).sum(2).clamp_min(1e-30)
    effect = gradient.cpu().view_as(variance) * variance
    return ((effect + _EVEN_SHARE * effect.mean()) / variance * h).view(-1, 1).to(weight.device)


def row_importances(
    model: nn.Module, trace: Trace, batches: Sequence[Inputs], keys: Collection[str], loss: OutputLoss, report: Report
) -> dict[str, Tensor]:
    """As columns. A weight without a site gets the mean square of its own gradient."""
    sites, walk = {site.node: site for site in trace.sites(keys)}, Walk(trace, model, ())
    weights = {key: model.get_parameter(key) for key in keys}
    others = [key for key in keys if key not in {site.key for site in sites.values()}]
    live = {node: weights[key] for node, key in trace.keys.items() if key in others}
    squares = {key: weight.new_zeros(len(weight)) for key, weight in weights.items()}
    rows: dict[str, list[Tensor]] = {site.key: [] for site in sites.values()}
    outputs, generator = list[Tensor](), torch.Generator().manual_seed(0)

    def add(site: Site, gradient: Tensor) -> None:
        squares[site.key] += gradient.movedim(site.channel_axis, -1).square().flatten(0, -2).sum(0) / len(batches)

    def watch(node: Node, arguments: Sequence[Any], output: Any) -> Any:
        if site := sites.get(node):
            weight = weights[site.key]
            x = Geometry.of(node, weight).sample([arguments[0].detach()], -(-_MOST_ROWS // len(batches)))
            rows[site.key].append(x[..., first_channels(weight, _MOST_DEPTH)])
            output = output if output.requires_grad else output.requires_grad_().clone()
            output.register_hook(partial(add, site))
            outputs.append(output)
        return output

    for number, inputs in enumerate(batches, 1):
        with evaluating(model, gradients=True), FastDepthwise():
            values = walk.run(trace.nodes, dict(zip(trace.inputs, inputs, strict=True)) | live, watch)
            probe = loss.probe(walk.outputs(values), generator)
            gradients = torch.autograd.grad(probe, [*(weights[key] for key in others), *outputs], allow_unused=True)
        for key, gradient in zip(others, gradients, strict=False):
            if gradient is not None:
                squares[key] += gradient.flatten(1).square().mean(1) / len(batches)
        outputs.clear()
        report(Progress("Weighing layers", number, len(batches)))
    tables = {id(module.weight) for module in model.modules() if isinstance(module, nn.Embedding)}
    shares = {key: _TABLE_SHARE if id(weights[key]) in tables else _EVEN_SHARE for key in others}
    found = {key: (squares[key] + shares[key] * squares[key].mean())[:, None] for key in others}
    for site in sites.values():
        weight = weights[site.key].detach()
        found[site.key] = _of_site(
            weight, Geometry.of(site.node, weight), torch.cat(rows.pop(site.key), 1), squares[site.key]
        )
    return found
