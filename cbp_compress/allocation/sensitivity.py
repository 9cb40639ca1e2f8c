"""What each layer alone would add to the loss, at each width.

To second order, an error E in a layer's weights adds Σ over its rows of (∇ · E)², where ∇ is the gradient of a random
projection of the output (the Fisher information, as in HAWQ-V2; Dong et al., 2020). That is measured for one rounding.
The other widths are in proportion to the error that they leave in the layer's output.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from cbp_compress.fit.metrics import Probe
from cbp_compress.fit.regression import covariance
from cbp_compress.fit.solver import FEWEST_STEPS, Curvature, Grid, round_weights
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.graph.rows import Geometry, first_channels
from cbp_compress.graph.trace import Trace
from cbp_compress.graph.walk import Walk
from cbp_compress.method.constrained_layer import divide, least_squares_scale, round_to_int8
from cbp_compress.method.constraint import quantize
from cbp_compress.method.schemes import NAMED, Scheme
from cbp_compress.packing.evaluation import Inputs, evaluating
from cbp_compress.progress import Progress, Report

INT8 = "int8"
_REFERENCE = Scheme(NAMED["ternary"])
_MOST_DEPTH, _MOST_OUTPUTS = 576, 48  # of the sample that stands for a layer
_MOST_ROWS, _ROWS_A_WEIGHT, _MOST_VALUES = 4000, 60, 2**25  # of its inputs


def _rounding_error(rows: Tensor, scheme: Scheme | None) -> Tensor:
    if scheme is None:
        round_to_int8(rounded := rows.clone())
        return rounded - rows
    scale = least_squares_scale(rows, scheme)
    return quantize(divide(rows, scale), scheme) * scale - rows


def _ratios(w: Tensor, x: Tensor | None, schemes: Sequence[Scheme]) -> dict[str, float]:
    """Each width's error to the reference's. w is groups × outputs × depth, and x its centred rows if known."""
    w = w[:, :: -(-w.shape[1] // _MOST_OUTPUTS)].cpu()
    H = None if x is None else Curvature(covariance(x.cpu()))

    def size(scheme: Scheme | None, fitted: bool) -> float:
        error = _rounding_error(w.flatten(0, 1), scheme).view_as(w)
        if H and scheme and fitted:
            error = torch.mul(*round_weights(w, H, None, Grid(scheme), FEWEST_STEPS)) - w
        return float((error * (error @ H.matrix if H else error)).sum())

    reference = max(size(_REFERENCE, False), 1e-30)
    return {scheme.name if scheme else INT8: size(scheme, True) / reference for scheme in (*schemes, None)}


def measure_losses(
    model: nn.Module,
    trace: Trace,
    batches: Sequence[Inputs],
    widths: Mapping[str, Sequence[Scheme]],
    probe: Probe,
    report: Report,
) -> dict[str, dict[str, float]]:
    """By layer, and by the name of the width."""
    weights = {key: model.get_parameter(key) for key in widths}
    errors = {k: _rounding_error(w.detach().flatten(1), _REFERENCE).view(w.shape) for k, w in weights.items()}
    ratios, walk = {}, Walk(trace, model, batches)
    with torch.no_grad():
        for site in trace.sites(widths):
            walk.stop_before(site.node)
            geometry, sources = Geometry.of(site.node, weights[site.key]), walk.read(site.node.args[0])
            w, error = geometry.matrix(weights[site.key]), geometry.matrix(errors[site.key])
            rows = min(_MOST_ROWS, _ROWS_A_WEIGHT * w.shape[2], max(1, _MOST_VALUES // w[:, 0].numel()))
            x = geometry.sample(sources, rows)
            mean = x.mean(1, keepdim=True)
            # The fit takes up the error's mean.
            errors[site.key] = geometry.weight(
                error - divide((error * mean).sum(2, keepdim=True), mean.square().sum(2, keepdim=True)) * mean
            )
            columns = first_channels(weights[site.key], _MOST_DEPTH)
            ratios[site.key] = _ratios(w[..., columns], (x - mean)[..., columns], widths[site.key])
            report(Progress("Weighing layers", len(ratios), len(widths) + len(batches), even=False))
    for key in widths.keys() - ratios.keys():
        ratios[key] = _ratios(weights[key].detach().flatten(1)[None], None, widths[key])

    totals, generator = dict.fromkeys(widths, 0.0), torch.Generator().manual_seed(0)
    with evaluating(model, gradients=True), FastDepthwise():
        for number, inputs in enumerate(batches, 1):
            gradients = torch.autograd.grad(probe(inputs, generator), list(weights.values()), materialize_grads=True)
            for key, gradient in zip(weights, gradients, strict=True):  # the rows' errors are taken as independent
                totals[key] += float((gradient * errors[key]).flatten(1).sum(1).square().sum()) / len(batches)
            report(Progress("Weighing layers", len(widths) + number, len(widths) + len(batches), even=False))
    return {key: {name: totals[key] * ratio for name, ratio in ratios[key].items()} for key in widths}
