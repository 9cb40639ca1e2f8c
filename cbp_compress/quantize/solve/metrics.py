"""How much each direction of a module's output matters: G = Σ g gᵀ, for the loss's gradient g over its channels.

To second order an error e there adds eᵀ G e to the loss, as in K-FAC (Martens and Grosse, 2015). G comes from few
inputs, so it is shrunk toward a plain sum of squares as far as two halves of them disagree.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from cbp_compress.graph.blocks import hooked
from cbp_compress.graph.depthwise import FastDepthwise
from cbp_compress.method.constrained_layer import divide
from cbp_compress.packing.evaluation import Inputs, evaluating
from cbp_compress.quantize.solve.solver import Autocast
from cbp_compress.tasks.losses import Loss
from cbp_compress.transfers import sent

MOST_CHANNELS = 2048  # G grows with their square
_MOST_ROWS = 4096  # of one batch: an input's positions have much the same gradients
_DAMPING, _FLOOR = 0.3, 1e-3  # of each channel's own weight, and of their mean


class Metric(NamedTuple):
    axis: int  # of the channels
    G: Tensor

    def normalised(self) -> "Metric":
        return Metric(self.axis, divide(self.G, self.G.diagonal().mean()))


def damped(G: Tensor) -> Tensor:
    """G holds only for small errors."""
    diagonal = G.diagonal()
    return (G + torch.diag(_DAMPING * diagonal + _FLOOR * diagonal.mean() + 1e-30))[None]


def _reliability(a: Tensor, b: Tensor) -> Tensor:
    """The share of a + b that is no noise, for two estimates of one thing (Spearman and Brown)."""
    return divide(4 * (a * b).sum(), (a + b).square().sum()).clamp(0, 1)


def reliability_of_sizes(halves: Iterable[Tensor]) -> Tensor:
    """The same for how the channels' sizes differ from their mean."""
    return _reliability(*(divide(half, half.mean()) - 1 for half in halves))


def _shrunk(halves: Sequence[Tensor]) -> Tensor:
    whole = torch.stack(list(halves)).sum(0)
    mean = whole.diagonal().mean()
    if len(halves) == 1:
        return whole
    root = divide(whole.diagonal(), mean).sqrt()
    a, b = (divide(divide(half, mean), root * root[:, None]).fill_diagonal_(0) for half in halves)
    correlations = ((a + b) * _reliability(a, b)).fill_diagonal_(1)
    trust = reliability_of_sizes(half.diagonal() for half in halves)
    root = torch.lerp(torch.ones_like(root), root.square(), trust).sqrt()
    return correlations * root * root[:, None] * mean


def output_metrics(
    model: nn.Module, names: Sequence[str], batches: Sequence[Inputs], loss: Loss, autocast: Autocast
) -> dict[str, Metric]:
    """For those of the named modules whose output is one tensor with a gradient."""
    outputs, generator = list[Tensor](), torch.Generator().manual_seed(1)
    axes, sums = dict[str, int](), dict[str, dict[int, Tensor]]()
    convolves_1d = any(isinstance(module, nn.Conv1d) for module in model.modules())

    def add(name: str, half: int, gradient: Tensor) -> None:
        rows = gradient.movedim(axes[name], -1).flatten(0, -2)
        share = min(1.0, _MOST_ROWS / len(rows))
        if share < 1:
            rows = rows[sent(torch.randperm(len(rows), generator=generator)[:_MOST_ROWS], rows.device)]
        halves, rows = sums.setdefault(name, {}), rows.float()
        if rows.shape[1] <= MOST_CHANNELS and all(len(G) == rows.shape[1] for G in halves.values()):
            halves[half] = rows.T @ rows / share + halves.get(half, 0)

    def watch(half: int, name: str, module: nn.Module, inputs: object, output: object) -> None:
        if isinstance(output, Tensor) and output.requires_grad and output.ndim > 1:
            channels_first = not isinstance(module, nn.Linear | nn.Embedding) and (output.ndim > 3 or convolves_1d)
            axes[name] = 1 if channels_first else -1
            output.register_hook(partial(add, name, half))  # it sees past a later change in place
            outputs.append(output)

    for number, inputs in enumerate(batches):
        with evaluating(model, True), autocast(), FastDepthwise(), hooked(model, names, partial(watch, number % 2)):
            probe = loss.probe(model(*inputs), generator)
        if outputs:
            torch.autograd.grad(probe, outputs, allow_unused=True)
        outputs.clear()
    return {name: Metric(axes[name], _shrunk(list(halves.values()))) for name, halves in sums.items() if halves}
