"""A better start than plain rounding: each layer is fitted to the float model's outputs, in running order.

A layer sees the inputs that the layers already rounded give it, so it makes up for their errors. It is then
rounded a column at a time, with each column's error spread over the columns still to come (as in GPTQ,
Frantar et al. 2023).
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cbp_compress.constraint import quantize
from cbp_compress.layers import ConstrainedLayer, divide, least_squares_scale
from cbp_compress.plan import evaluating
from cbp_compress.schemes import Scheme

_DAMPING = 0.05
_MOST_SAMPLES = 16384
_MOST_COLUMNS = 4608  # the work grows with their cube
_BLOCK = 128


def _patches(x: Tensor, weight: Tensor, options: Sequence[Any]) -> Tensor | None:
    """The vectors that the weight's rows are multiplied with. None for a layer that is left to plain rounding."""
    if weight[0].numel() > _MOST_COLUMNS:
        return None
    if weight.ndim == 2:
        return x.reshape(-1, x.shape[-1])
    if weight.ndim != 4 or len(options) != 4 or isinstance(options[1], str) or options[3] != 1:
        return None
    stride, padding, dilation, _ = options
    images = max(1, 4 * _MOST_SAMPLES * torch.as_tensor(stride).max().item() ** 2 // x[0, 0].numel())
    columns = F.unfold(x[: int(images)], weight.shape[2:], dilation, padding, stride)
    return columns.transpose(1, 2).flatten(0, 1)


def _round_in_turn(w: Tensor, hessian: Tensor, scheme: Scheme) -> Tensor:
    """Latent weights whose nearest levels minimise the output's error, greedily, the strongest inputs first."""
    order = hessian.diagonal().argsort(descending=True, stable=True)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(hessian[order][:, order]))
    spread = torch.linalg.cholesky(inverse, upper=True)
    spread = spread / spread.diagonal()[:, None]
    columns = w.T[order]
    for start in range(0, len(columns), _BLOCK):
        end = min(start + _BLOCK, len(columns))
        errors = torch.empty_like(columns[start:end])
        for k in range(start, end):
            errors[k - start] = columns[k] - quantize(columns[k], scheme)
            columns[k + 1 : end].addr_(spread[k, k + 1 : end], errors[k - start], alpha=-1)
        columns[end:].addmm_(spread[start:end, end:].T, errors, alpha=-1)
    return columns[order.argsort()].T


def _fit(layer: ConstrainedLayer, inputs: Tensor, float_inputs: Tensor) -> None:
    """Means are left out of the fit, since the bias or BatchNorm that follows takes them up."""
    x, float_x = (samples.float().cpu() - samples.float().mean(0).cpu() for samples in (inputs, float_inputs))
    pretrained = layer.weight.detach().flatten(1).cpu()
    hessian = x.T @ x
    # With fewer samples than columns, hold on harder to the pretrained weights.
    damping = float(hessian.diagonal().mean()) * _DAMPING * max(1.0, 4 * x.shape[1] / len(x))
    if not damping > 0:
        return
    hessian.diagonal().add_(damping)
    pull = x.T @ (float_x @ pretrained.T) + damping * pretrained.T
    target = torch.cholesky_solve(pull, torch.linalg.cholesky(hessian)).T

    scale = least_squares_scale(target, layer.scheme)
    latent = _round_in_turn(divide(target, scale), hessian, layer.scheme)
    q = quantize(latent, layer.scheme)
    weighted = q @ hessian
    fitted = (weighted * target).sum(1, keepdim=True) / (weighted * q).sum(1, keepdim=True)
    layer.scale.copy_(torch.where(fitted > 0, fitted, scale).view_as(layer.scale))
    layer.latent.copy_(latent.clamp(layer.scheme.levels[0], layer.scheme.levels[-1]).reshape(layer.latent.shape))
    layer.latent.masked_fill_(layer.scale == 0, layer.scheme.levels[-1])


class _AtLayers(TorchFunctionMode):
    """Hands the first use of each constrained weight to `visit`, which returns the layer's output."""

    def __init__(self, layers: Sequence[ConstrainedLayer], visit: Callable[..., Tensor]) -> None:
        super().__init__()
        self.waiting, self.visit = {id(layer.weight): layer for layer in layers}, visit

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func in (F.conv2d, F.linear) and not kwargs and id(args[1]) in self.waiting:
            return self.visit(self.waiting.pop(id(args[1])), args[0], args[3:], lambda x: func(x, *args[1:]))
        return func(*args, **(kwargs or {}))


def calibrate(model: nn.Module, layers: Sequence[ConstrainedLayer], inputs: Tensor) -> None:
    """Improve the layers' scales and latent weights. The model comes in with its float weights."""
    seen: dict[str, tuple[Tensor, Tensor]] = {}

    def channel_means(layer: ConstrainedLayer, y: Tensor) -> Tensor:
        channels = y.ndim - 1 if layer.weight.ndim == 2 else 1
        return y.mean([axis for axis in range(y.ndim) if axis != channels], keepdim=True)

    def record(layer: ConstrainedLayer, x: Tensor, options: Sequence[Any], run: Callable[[Tensor], Tensor]) -> Tensor:
        y = run(x)
        seen[layer.key] = (x.clone(), channel_means(layer, y))
        return y

    def refit(layer: ConstrainedLayer, x: Tensor, options: Sequence[Any], run: Callable[[Tensor], Tensor]) -> Tensor:
        float_x, float_means = seen.pop(layer.key)
        samples, float_samples = (_patches(each, layer.weight, options) for each in (x, float_x))
        if samples is not None and float_samples is not None:
            chosen = torch.randperm(len(samples), generator=torch.Generator().manual_seed(0))[:_MOST_SAMPLES]
            _fit(layer, samples[chosen], float_samples[chosen])
        layer.write()
        y = run(x)
        return y - channel_means(layer, y) + float_means

    with evaluating(model):
        for visit in (record, refit):
            with _AtLayers(layers, visit):
                model(inputs)
