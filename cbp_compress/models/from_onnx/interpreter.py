"""Runs one node. A value is a tensor, or an array of Python numbers if it is a size or a small constant."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cbp_compress.models.from_onnx.operators import OPERATORS, WITH_NUMBERS
from cbp_compress.models.from_onnx.shape_operators import SHAPE_OPERATORS, Numbers, numbers
from cbp_compress.packing.packed_model import Node

MOST_NUMBERS = 16  # in a constant that may describe a shape: the pads of eight axes


def small_constants(constants: Mapping[str, NDArray[Any]]) -> dict[str, Numbers]:
    return {name: x.astype(object) for name, x in constants.items() if x.size <= MOST_NUMBERS}


class Values:
    """Of one run. A small constant is among both the tensors and the sizes."""

    def __init__(self, tensors: Mapping[str, Tensor], sizes: Mapping[str, Numbers], device: torch.device) -> None:
        self.tensors, self.sizes, self.device = dict(tensors), dict(sizes), device

    def tensor(self, name: str) -> Tensor | None:
        if not name or name in self.tensors:
            return self.tensors.get(name)
        return torch.tensor(self.sizes[name].tolist(), device=self.device)

    def listed(self, name: str) -> Any:
        return (self.sizes[name] if name in self.sizes else self.tensors[name]).tolist() if name else None

    def _size_result(self, node: Node) -> Numbers | None:
        if node.op in ("Shape", "Size"):
            x = self.tensors.get(node.inputs[0], self.sizes.get(node.inputs[0]))
            assert x is not None
            span: list[Any] = [node.attributes.get(end) for end in ("start", "end")]
            shape = numbers(list(x.shape)[slice(*span)])
            return shape if node.op == "Shape" else numbers(shape.prod())
        if not all(name in self.sizes for name in node.inputs if name):
            return None
        given = [self.sizes.get(name) for name in node.inputs]
        if node.op == "Expand" and node.inputs[1] in self.tensors:  # to a constant shape, as the ones before a Where
            x, shape = (self.sizes[name] for name in node.inputs)
            expanded = np.broadcast_to(x, np.broadcast_shapes(x.shape, tuple(shape)))
            return expanded if expanded.size <= MOST_NUMBERS else None
        return numbers(SHAPE_OPERATORS[node.op](*given, **node.attributes)) if node.op in SHAPE_OPERATORS else None

    def run(self, node: Node) -> None:
        if (sizes := self._size_result(node)) is not None:
            self.sizes[node.outputs[0]] = sizes
            return
        if node.op == "Range":
            result = torch.arange(*map(self.listed, node.inputs), device=self.device)
        else:
            rest = map(self.listed if node.op in WITH_NUMBERS else self.tensor, node.inputs[1:])
            result = OPERATORS[node.op](self.tensor(node.inputs[0]), *rest, **node.attributes)
        results = result if isinstance(result, tuple) else (result,)
        self.tensors.update((name, x) for name, x in zip(node.outputs, results, strict=False) if name)
