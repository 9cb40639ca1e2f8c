"""Arithmetic on shapes. ONNX does it in tensors, which torch.export cannot follow, so here it is done in arrays of
Python numbers, some of which are torch's symbolic sizes."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from onnx import TensorProto

Numbers = NDArray[np.object_]
_ENDLESS = 2**31 - 1


def numbers(values: Any) -> Numbers:
    return np.array(values, object)


def _each(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arrays: np.frompyfunc(function, len(arrays), 1)(*arrays)


def is_whole(number: Any) -> bool:
    return isinstance(number, int | torch.SymInt)


def slices(rank: int, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> list[slice]:
    """One for each axis."""
    found = [slice(None)] * rank
    for n, axis in enumerate(range(len(starts)) if axes is None else axes):
        is_endless = isinstance(ends[n], int) and ends[n] >= _ENDLESS
        found[axis] = slice(starts[n], None if is_endless else ends[n], 1 if steps is None else steps[n])
    return found


def _cast(x: Numbers, to: int) -> Any:
    kinds: dict[int, Callable[[Any], Any]] = {TensorProto.FLOAT: torch.sym_float, TensorProto.BOOL: bool}
    return _each(kinds.get(to, torch.sym_int))(x)


def _divide(a: Any, b: Any) -> Any:
    if not (is_whole(a) and is_whole(b)):
        return a / b
    return a // b if (a >= 0) == (b > 0) else -(-a // b)


SHAPE_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": _each(operator.add),
    "Cast": _cast,
    "Ceil": _each(lambda x: torch.sym_float(math.ceil(x))),
    "Concat": lambda *parts, axis: np.concatenate(parts, axis),
    "Div": _each(_divide),
    "Equal": _each(lambda a, b: bool(a == b)),
    "Floor": _each(lambda x: torch.sym_float(math.floor(x))),
    "Gather": lambda x, indices, axis=0: np.take(x, indices.astype(int), axis),
    "Identity": lambda x: x,
    "Less": _each(lambda a, b: bool(a < b)),
    "Max": _each(torch.sym_max),
    "Min": _each(torch.sym_min),
    "Mod": lambda a, b, fmod=0: _each(operator.mod)(a, b),
    "Mul": _each(operator.mul),
    "Neg": _each(operator.neg),
    "ReduceProd": lambda x, axes=None, keepdims=1, **_: np.prod(x, keepdims=bool(keepdims)),
    "Reshape": lambda x, shape, allowzero=0: x.reshape(shape.tolist()),
    "Slice": lambda x, *bounds: x[tuple(slices(x.ndim, *bounds))],
    "Sqrt": _each(torch.sym_sqrt),
    "Squeeze": lambda x, axes=None: x.squeeze(None if axes is None else tuple(axes)),
    "Sub": _each(operator.sub),
    "Transpose": lambda x, perm=None: x.transpose(perm),
    "Unsqueeze": lambda x, axes: np.expand_dims(x, tuple(axes.flat)),
    "Where": _each(lambda condition, a, b: a if condition else b),
}
