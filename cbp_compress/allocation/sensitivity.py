"""What each layer alone would add to the loss, at each width.

The loss of one rounding is measured, to second order, from the float model's gradients. The other widths are in
proportion to the error that they leave in the layer's output.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from cbp_compress.fit.regression import covariance
from cbp_compress.fit.solver import FEWEST_STEPS, Autocast, Curvature, round_weights
from cbp_compress.graph.blocks import hooked
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.graph.rows import Geometry
from cbp_compress.graph.trace import Trace, Walk
from cbp_compress.method.constrained_layer import divide, least_squares_scale, round_to_int8
from cbp_compress.method.constraint import quantize
from cbp_compress.method.schemes import NAMED, Scheme
from cbp_compress.packing.evaluation import Inputs, evaluating
from cbp_compress.progress import Progress, Report

# Runs the model, and gives a random projection of its output. The mean square of its change is the loss.
Probe = Callable[[Inputs, torch.Generator], Tensor]
Metric = tuple[int, Tensor]  # the channels' axis, and a matrix over them

INT8 = "int8"
MOST_CHANNELS = 2048
_REFERENCE = Scheme(NAMED["ternary"])
_MOST_DEPTH, _MOST_OUTPUTS = 576, 48  # of the sample that stands for a layer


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
            error = torch.mul(*round_weights(w, H, None, scheme, FEWEST_STEPS)) - w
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
            x = geometry.sample(sources, min(4000, 60 * w.shape[2], max(1, 2**25 // w[:, 0].numel())))
            mean = x.mean(1, keepdim=True)
            # The fit takes up the error's mean.
            errors[site.key] = geometry.weight(
                error - divide((error * mean).sum(2, keepdim=True), mean.square().sum(2, keepdim=True)) * mean
            )
            channels, taps = weights[site.key].shape[1], w.shape[2] // weights[site.key].shape[1]
            columns = (torch.arange(w.shape[2], device=w.device) % channels < max(1, _MOST_DEPTH // taps)).nonzero()[
                :4096, 0
            ]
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


def output_metrics(
    model: nn.Module, names: Sequence[str], batches: Sequence[Inputs], probe: Probe, autocast: Autocast
) -> dict[str, Metric]:
    """For each of these modules, the second moments of the loss's gradient over its output's channels."""
    outputs, sums, generator = list[Tensor](), dict[str, Metric](), torch.Generator().manual_seed(1)
    convolves_1d = any(isinstance(module, nn.Conv1d) for module in model.modules())

    def add(name: str, axis: int, gradient: Tensor) -> None:
        rows = gradient.movedim(axis, -1).flatten(0, -2).float()
        if rows.shape[1] <= MOST_CHANNELS and (name not in sums or len(sums[name][1]) == rows.shape[1]):
            sums[name] = axis, rows.T @ rows + (sums[name][1] if name in sums else 0)

    def watch(name: str, module: nn.Module, inputs: object, output: Tensor) -> None:
        if output.requires_grad and output.ndim > 1:
            first = not isinstance(module, nn.Linear) and (output.ndim > 3 or convolves_1d)
            output.register_hook(partial(add, name, 1 if first else -1))  # it sees past a later change in place
            outputs.append(output)

    for inputs in batches:
        with evaluating(model, gradients=True), autocast(), FastDepthwise(), hooked(model, names, watch):
            loss = probe(inputs, generator)
        if outputs:
            torch.autograd.grad(loss, outputs, allow_unused=True)
        outputs.clear()
    return sums
