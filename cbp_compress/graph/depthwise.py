"""Gradients of depthwise convolutions on a CPU.

oneDNN has no fast kernel for the weights' gradient of a filter wider than 3, nor in bfloat16 for the input's gradient
with a stride. Those two take three quarters of a mobile network's step. Here they are made of forms that are fast.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.grad import conv2d_input, conv2d_weight
from torch.overrides import TorchFunctionMode

_WIDEST = 3


class _Depthwise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, stride: tuple[int, int], padding: tuple[int, int]) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.stride, ctx.padding = stride, padding
        return F.conv2d(x, weight, None, stride, padding, 1, len(weight))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        (x, weight), (gradient,) = ctx.saved_tensors, gradients
        wanted = zip((_of_input, _of_weight), ctx.needs_input_grad, strict=False)
        of_x, of_weight = (f(x, weight, gradient, ctx.stride, ctx.padding) if needed else None for f, needed in wanted)
        return of_x, of_weight, None, None


def _of_input(x: Tensor, weight: Tensor, gradient: Tensor, stride: Sequence[int], padding: Sequence[int]) -> Tensor:
    if max(stride) > 1:  # with zeros between its values, the gradient is that of a convolution without a stride
        sides = [n + 2 * p - k + 1 for n, p, k in zip(x.shape[2:], padding, weight.shape[2:], strict=True)]
        spread = gradient.new_zeros(len(x), *sides, len(weight)).permute(0, 3, 1, 2)
        spread[:, :, :: stride[0], :: stride[1]] = gradient
        gradient = spread
    result: Tensor = conv2d_input(x.shape, weight, gradient, 1, padding, 1, len(weight))
    return result


def _of_weight(x: Tensor, weight: Tensor, gradient: Tensor, stride: Sequence[int], padding: Sequence[int]) -> Tensor:
    width, parts = weight.shape[3], []
    for first in range(0, width, _WIDEST):
        shape = weight[..., first : first + _WIDEST].shape
        seen = F.pad(x, (padding[1] - first, padding[1] - (width - first - shape[3]), padding[0], padding[0]))
        parts.append(conv2d_weight(seen, shape, gradient, stride, 0, 1, len(weight)))
    return torch.cat(parts, 3)


def _pair(value: Any) -> tuple[int, int]:
    return (value, value) if isinstance(value, int) else (value[0], value[-1])


class FastDepthwise(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is F.conv2d and len(args) == 7 and not isinstance(args[4], str):
            x, weight, bias, stride, padding, dilation, groups = args
            slow = weight.shape[3] > _WIDEST or max(_pair(stride)) > 1
            if (
                slow
                and x.is_cpu
                and x.ndim == 4
                and 1 < groups == len(weight) == x.shape[1]
                and _pair(dilation) == (1, 1)
            ):
                kind = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else x.dtype
                y = _Depthwise.apply(x.to(kind), weight.to(kind), _pair(stride), _pair(padding))
                return y if bias is None else y + bias.to(kind)[:, None, None]
        return func(*args, **(kwargs or {}))
