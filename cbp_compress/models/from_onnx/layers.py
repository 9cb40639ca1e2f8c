"""Finds a graph's layers, and gives each a weight with an output in each row, a bias and a name.

What only scales or shifts a layer's channels is folded into it: a BatchNorm, or a constant factor or summand.
"""

import hashlib
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import nn

from cbp_compress.models.from_onnx.graph import Graph
from cbp_compress.models.from_onnx.operators import LINEAR
from cbp_compress.packing.packed_model import Node

Array = NDArray[Any]
RECURRENT = ("LSTM", "GRU")
_LONGEST_NAME = 40  # the file holds each name three times


def layer_label(weight: str, node: str, op: str, taken: Collection[str]) -> str:
    """A module's name, from that of its weight or else of its node."""
    own = re.fullmatch(r"(.+)[./_](weight|kernel|w_\d+)", weight)
    name = stem = re.sub(r"[^0-9a-zA-Z]+", "_", own[1] if own else node)[-_LONGEST_NAME:].strip("_") or op
    number = 1
    while name in taken or hasattr(nn.Module(), name):
        name = f"{stem}_{(number := number + 1)}"
    return name


def is_layer(node: Node, constants: Mapping[str, Array]) -> bool:
    fixed = [constants.get(name) for name in node.inputs if name]
    if node.op == "Gather":
        table = fixed[0]
        return table is not None and table.ndim == 2 and table.dtype == np.float32 and not node.attributes.get("axis")
    if node.op in RECURRENT:
        return fixed[1] is not None and fixed[2] is not None
    if node.op not in ("Conv", "ConvTranspose", "Gemm", "MatMul") or any(x is None for x in fixed[1:]):
        return False
    weight = constants[node.inputs[1]]
    is_plain = weight.ndim == 2 and not node.attributes.get("transA") if node.op in ("Gemm", "MatMul") else True
    return is_plain and weight.dtype == np.float32 and all(x is None or x.size in (1, *x.shape[-1:]) for x in fixed[2:])


class Folded(NamedTuple):
    """One node that is a layer."""

    source: str  # its output in the file
    outputs: tuple[str, ...]  # of the last node that was folded into it
    keys: list[str]  # of its weight and its bias, or of a recurrent layer's two weights
    shapes: tuple[tuple[int, ...], ...] = ()  # of the latter, in the file


@dataclass
class _Folding:
    graph: Graph
    ranks: Mapping[str, int]

    def __post_init__(self) -> None:
        self.readers = defaultdict[str, list[Node]](list)
        for node in self.graph.nodes:
            for name in node.inputs:
                self.readers[name].append(node)
        self.names: dict[bytes, str] = {}
        self.layers: list[Folded] = []
        self.folded: set[tuple[str, ...]] = set()

    def _named(self, node: Node, source: str, parts: Mapping[str, Array]) -> list[str]:
        """Layers that share all their weights get one name."""
        content = [repr((node.op, node.attributes)).encode(), *(x.tobytes() for x in parts.values())]
        digest = hashlib.sha256(b"".join(content)).digest()
        if digest not in self.names:
            label = self.graph.labels.get(node.outputs[0], "")
            self.names[digest] = layer_label(source, label, node.op, self.names.values())
        keys = {f"{self.names[digest]}.{part}": np.ascontiguousarray(x, np.float32) for part, x in parts.items()}
        self.graph.constants |= keys
        return list(keys)

    def _affine(self, node: Node, x: str, channels: int, axis: int) -> tuple[Any, Any] | None:
        """The gain and the shift, if the node does no more than that to each channel."""
        others = [self.graph.constants.get(name) for name in node.inputs if name != x]
        fixed, rank = [np.float64(1) * each for each in others if each is not None], self.ranks[x]
        if not fixed or len(fixed) < len(others):
            return None
        if node.op == "BatchNormalization" and axis == 1:
            scale, bias, mean, variance = fixed
            gain = scale / np.sqrt(variance + node.attributes.get("epsilon", 1e-5))
            return gain, bias - mean * gain
        c, is_first = fixed[0], node.inputs[0] == x
        along = (1,) * (rank - c.ndim) + c.shape
        if c.ndim > rank or c.size != along[axis] or c.size not in (1, channels):
            return None
        c = c.flatten()
        if node.op == "Div" and is_first and c.all():
            return 1 / c, 0
        return {"Mul": (c, 0), "Add": (1, c), "Sub": (1, -c) if is_first else (-1, c)}.get(node.op)

    def _weighted(self, node: Node) -> Node:
        constants, attributes, (y,) = self.graph.constants, node.attributes, node.outputs
        weight, bias = constants[node.inputs[1]], constants.get((*node.inputs, "")[2], np.zeros(1)).flatten()
        is_linear, is_transposed = node.op in ("Gemm", "MatMul"), node.op == "ConvTranspose"
        if is_linear:
            weight = (weight if attributes.get("transB") else weight.T) * attributes.get("alpha", 1)
            bias, attributes = bias * attributes.get("beta", 1), {}
        groups: Any = attributes.get("group", 1) if is_transposed else 1
        channels = weight.shape[1] * groups if is_transposed else len(weight)
        axis, gain = self.ranks[y] - 1 if is_linear else 1, np.ones(channels)
        while len(self.readers[y]) == 1 and y not in self.graph.outputs:
            if not (found := self._affine(after := self.readers[y][0], y, channels, axis)):
                break
            gain, bias, y = gain * found[0], bias * found[0] + found[1], after.outputs[0]
            self.folded.add(after.outputs)
        gain = gain.reshape(groups, -1).repeat(len(weight) // groups, 0) if is_transposed else gain
        weight = weight * gain.reshape(*gain.shape, *[1] * (weight.ndim - gain.ndim))
        keys = self._named(node, node.inputs[1], {"weight": weight, "bias": np.broadcast_to(bias, channels)})
        self.layers.append(Folded(node.outputs[0], (y,), keys))
        if is_linear and self.ranks[y] == 2:
            return Node("Gemm", (node.inputs[0], *keys), (y,), {"transB": 1})
        return Node(LINEAR if is_linear else node.op, (node.inputs[0], *keys), (y,), attributes)

    def layer(self, node: Node) -> list[Node]:
        constants = self.graph.constants
        if node.op == "Gather":
            keys = self._named(node, node.inputs[0], {"weight": constants[node.inputs[0]]})
            self.layers.append(Folded(node.outputs[0], node.outputs, keys))
            return [replace(node, inputs=(*keys, node.inputs[1]))]
        if node.op not in RECURRENT:
            return [self._weighted(node)]
        stacks = {"weight_ih": constants[node.inputs[1]], "weight_hh": constants[node.inputs[2]]}
        keys = self._named(node, node.inputs[1], {part: x.reshape(-1, x.shape[2]) for part, x in stacks.items()})
        self.layers.append(Folded(max(node.outputs), node.outputs, keys, tuple(x.shape for x in stacks.values())))
        shaped = [
            Node("Reshape", (key, self.graph.constant(x.shape)), (f"{max(node.outputs)}#{key}",), {})
            for key, x in zip(keys, stacks.values(), strict=True)
        ]
        return [*shaped, replace(node, inputs=(node.inputs[0], *(x.outputs[0] for x in shaped), *node.inputs[3:]))]


def fold_layers(graph: Graph, ranks: Mapping[str, int]) -> list[Folded]:
    """In place."""
    folding, nodes = _Folding(graph, ranks), []
    for node in graph.nodes:
        if node.outputs not in folding.folded:
            nodes += folding.layer(node) if is_layer(node, graph.constants) else [node]
    graph.nodes = nodes
    return folding.layers
