"""ONNX's operators of opset 18 in torch. Each takes the node's inputs in order, and its attributes by name."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from onnx import helper
from torch import Tensor

from cbp_compress.models.from_onnx import window_operators
from cbp_compress.models.from_onnx.shape_operators import slices
from cbp_compress.packing.packed_model import Node

Operator = Callable[..., Any]
LINEAR = "Linear"  # no operator of ONNX: a MatMul and an Add, as one layer


def _slice(x: Tensor, *bounds: Any) -> Tensor:
    parts = slices(x.ndim, *bounds)
    for axis, part in enumerate(parts):
        if (part.step or 1) < 0:  # torch has no such steps
            x, parts[axis] = x.flip(axis), slice(-1 - part.start, -1 - part.stop, -part.step)
    return x[tuple(parts)]


def _split(x: Tensor, sizes: Any = None, axis: int = 0, num_outputs: int = 1) -> tuple[Tensor, ...]:
    return tuple(x.split(sizes, axis) if sizes else x.chunk(num_outputs, axis))


def _unsqueeze(x: Tensor, axes: Any) -> Tensor:
    axes = axes if isinstance(axes, list) else [axes]
    return reduce(torch.unsqueeze, sorted(axis % (x.ndim + len(axes)) for axis in axes), x)


def from_the_start(indices: Tensor, size: int) -> Tensor:
    """Negative ones count from the end."""
    return indices.long() + size * (indices < 0)


def _gather(x: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
    axis %= x.ndim
    taken = x.index_select(axis, from_the_start(indices, x.shape[axis]).flatten())
    return taken.reshape((*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]))


def _gather_nd(x: Tensor, indices: Tensor) -> Tensor:
    return x[tuple(indices.unbind(-1))]


def _gemm(a: Tensor, b: Tensor, c: Any = 0, alpha: float = 1, beta: float = 1, transA: int = 0, transB: int = 0) -> Any:
    return alpha * ((a.T if transA else a) @ (b.T if transB else b)) + beta * (0 if c is None else c)


def _reduction(function: Operator) -> Operator:
    def reduced(x: Tensor, axes: Any = None, keepdims: int = 1, noop_with_empty_axes: int = 0) -> Any:
        return x if noop_with_empty_axes and not axes else function(x, axes or list(range(x.ndim)), bool(keepdims))

    return reduced


def _batch_norm(x: Tensor, *parts: Tensor, epsilon: float = 1e-5, momentum: float = 0, training_mode: int = 0) -> Any:
    scale, bias, mean, variance = (part.reshape(-1, *[1] * (x.ndim - 2)) for part in parts)
    return torch.addcmul(bias, x - mean, scale * (variance + epsilon).rsqrt())


def _layer_norm(x: Tensor, scale: Tensor, bias: Any = None, axis: int = -1, epsilon: float = 1e-5, **_: Any) -> Tensor:
    shape = x.shape[axis:]
    return F.layer_norm(x, shape, scale.expand(shape), None if bias is None else bias.expand(shape), epsilon)


def _depth_to_space(x: Tensor, blocksize: int, mode: str = "DCR") -> Tensor:
    if mode == "DCR":
        x = x.unflatten(1, (blocksize**2, -1)).transpose(1, 2).flatten(1, 2)
    return F.pixel_shuffle(x, blocksize)


def _space_to_depth(x: Tensor, blocksize: int) -> Any:
    return F.pixel_unshuffle(x, blocksize).unflatten(1, (-1, blocksize**2)).transpose(1, 2).flatten(1, 2)


def _clip(x: Tensor, *bounds: Any) -> Any:
    low, high = (bound[0] if isinstance(bound, list) else bound for bound in (*bounds, None, None)[:2])
    return x if low is None and high is None else x.clamp(low, high)


def _by_name(names: str) -> dict[str, Operator]:
    return {name: getattr(torch, name.lower()) for name in names.split()}


def _spatial(x: Tensor) -> Sequence[int]:
    return list(range(2, x.ndim))


# Only their first input is a tensor. The others come as numbers or lists.
WITH_NUMBERS: dict[str, Operator] = {
    "Clip": _clip,
    "CumSum": lambda x, axis, exclusive=0, reverse=0: x.cumsum(axis[0] if isinstance(axis, list) else axis),
    "Expand": lambda x, shape: x.expand(torch.broadcast_shapes(x.shape, tuple(shape))),
    "Pad": window_operators.pad,
    "ReduceL1": _reduction(lambda x, *how: x.abs().sum(*how)),
    "ReduceL2": _reduction(lambda x, *how: torch.linalg.vector_norm(x, 2, *how)),
    "ReduceLogSumExp": _reduction(torch.logsumexp),
    "ReduceMax": _reduction(torch.amax),
    "ReduceMean": _reduction(torch.mean),
    "ReduceMin": _reduction(torch.amin),
    "ReduceSum": _reduction(torch.sum),
    "ReduceSumSquare": _reduction(lambda x, *how: x.square().sum(*how)),
    "Reshape": lambda x, shape, allowzero=0: x.reshape(
        [
            x.shape[axis] if isinstance(size, int) and not (size or allowzero) else size
            for axis, size in enumerate(shape)
        ]
    ),
    "Resize": window_operators.resize,
    "Slice": _slice,
    "Split": _split,
    "Squeeze": lambda x, axes=None: x.squeeze() if axes is None else x.squeeze(axes),
    "Tile": lambda x, repeats: x.repeat(repeats),
    "Trilu": lambda x, k=0, upper=1: x.triu(k or 0) if upper else x.tril(k or 0),
    "Unsqueeze": _unsqueeze,
}

# They pass no gradient, so after the last layer they are left to the tail.
STEPPED: dict[str, Operator] = _by_name("Ceil Floor Greater IsNaN Less Round Sign") | {
    "And": torch.logical_and,
    "ArgMax": lambda x, axis=0, keepdims=1, select_last_index=0: x.argmax(axis, bool(keepdims)),
    "ArgMin": lambda x, axis=0, keepdims=1, select_last_index=0: x.argmin(axis, bool(keepdims)),
    "Equal": torch.eq,
    "GreaterOrEqual": torch.ge,
    "LessOrEqual": torch.le,
    "Not": torch.logical_not,
    "Or": torch.logical_or,
}

OPERATORS: dict[str, Operator] = (
    WITH_NUMBERS
    | STEPPED
    | _by_name("Abs Add Atan Cos Erf Exp Log MatMul Mul Neg Pow Reciprocal Relu Sigmoid Sin Sqrt Sub Tanh Where")
    | {
        "AveragePool": window_operators.average_pool,
        "BatchNormalization": _batch_norm,
        "Cast": lambda x, to: x.to(getattr(torch, helper.tensor_dtype_to_np_dtype(to).name)),
        "CastLike": lambda x, like: x.to(like.dtype),
        "Celu": lambda x, alpha=1.0: F.celu(x, alpha),
        "Concat": lambda *parts, axis: torch.cat(parts, axis),
        "Conv": window_operators.conv,
        "ConvTranspose": window_operators.conv_transpose,
        "DepthToSpace": _depth_to_space,
        "Div": lambda a, b: torch.div(a, b, rounding_mode=None if a.is_floating_point() else "trunc"),
        "Dropout": lambda x, *_, seed=0: (x, torch.ones_like(x, dtype=torch.bool)),
        "Einsum": lambda *parts, equation: torch.einsum(equation, *parts),
        "Elu": lambda x, alpha=1.0: F.elu(x, alpha),
        "Flatten": lambda x, axis=1: x.reshape(math.prod(x.shape[:axis]), -1),
        "GRU": window_operators.gru,
        "Gather": _gather,
        "GatherElements": lambda x, indices, axis=0: x.gather(axis, from_the_start(indices, x.shape[axis])),
        "GatherND": lambda x, indices, batch_dims=0: _gather_nd(x, indices),
        "Gemm": _gemm,
        "GlobalAveragePool": lambda x: x.mean(_spatial(x), True),
        "GlobalMaxPool": lambda x: x.amax(_spatial(x), True),
        "HardSigmoid": lambda x, alpha=0.2, beta=0.5: (alpha * x + beta).clamp(0, 1),
        "HardSwish": F.hardswish,
        "Identity": lambda x: x,
        "InstanceNormalization": lambda x, scale, bias, epsilon=1e-5: F.group_norm(x, len(scale), scale, bias, epsilon),
        "LRN": lambda x, size, alpha=1e-4, beta=0.75, bias=1.0: F.local_response_norm(x, size, alpha, beta, bias),
        "LSTM": window_operators.lstm,
        "LayerNormalization": _layer_norm,
        "LeakyRelu": lambda x, alpha=0.01: F.leaky_relu(x, alpha),
        LINEAR: F.linear,
        "LogSoftmax": lambda x, axis=-1: x.log_softmax(axis),
        "LpNormalization": lambda x, axis=-1, p=2: F.normalize(x, p, axis),
        "Max": lambda *parts: reduce(torch.maximum, parts),
        "MaxPool": window_operators.max_pool,
        "Mean": lambda *parts: reduce(torch.add, parts) / len(parts),
        "Min": lambda *parts: reduce(torch.minimum, parts),
        "Mish": F.mish,
        "Mod": lambda a, b, fmod=0: a.fmod(b) if fmod else a % b,
        "PRelu": lambda x, slope: torch.where(x < 0, slope * x, x),
        "ScatterND": lambda x, indices, updates, reduction="none": x.index_put(
            indices.unbind(-1), updates, reduction == "add"
        ),
        "Selu": lambda x, alpha=1.6732632, gamma=1.050701: gamma * F.elu(x, alpha),
        "Softmax": lambda x, axis=-1: x.softmax(axis),
        "Softplus": F.softplus,
        "Softsign": F.softsign,
        "SpaceToDepth": _space_to_depth,
        "Sum": lambda *parts: reduce(torch.add, parts),
        "Transpose": lambda x, perm=None: x.permute(perm or list(range(x.ndim))[::-1]),
    }
)
ON_SIZES = ("Shape", "Size", "Range", "ReduceProd")  # which the interpreter runs on numbers alone


def unsupported(node: Node) -> str | None:
    """The operator, or that form of it, if it is."""
    if node.op not in OPERATORS:
        return None if node.op in ON_SIZES else node.op
    if node.op == "GRU" and not node.attributes.get("linear_before_reset"):
        return "GRU without linear_before_reset"
    if not node.attributes:
        return None
    parameters = inspect.signature(OPERATORS[node.op]).parameters
    unknown = [name for name in node.attributes if name not in parameters and "_" not in parameters]
    return f"{node.op} with {unknown[0]}" if unknown else None
