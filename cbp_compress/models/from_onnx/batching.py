"""Frees a graph that was exported for a batch of 1. It runs on one item and on two, and the axis that doubles is the
batch's."""

import math

import numpy as np
from torch import Tensor

from cbp_compress.models.from_onnx.graph import Graph
from cbp_compress.models.from_onnx.interpreter import Values
from cbp_compress.packing.packed_model import Node


def batch_axis(name: str, one: Values, two: Values) -> int | None:
    if name not in one.tensors or name not in two.tensors:
        return None
    sizes = zip(one.tensors[name].shape, two.tensors[name].shape, strict=False)
    return next((axis for axis, (single, double) in enumerate(sizes) if double == 2 * single > 0), None)


def _reshape(graph: Graph, node: Node, x: Tensor, y: Tensor, axis: int) -> list[Node]:
    """The batch goes to the first axis that has as much before it as the batch's had."""
    before, source = math.prod(x.shape[:axis]), node.inputs[1]
    place = next((n for n in range(y.ndim) if math.prod(y.shape[:n]) >= before), y.ndim - 1)
    place -= before > 1 and place == y.ndim - 1  # a sequence and the batch after it are merged into rows
    stays = place == axis and y.ndim > 0 and x.shape[axis] == y.shape[place]
    if source in graph.constants:
        shape = graph.constants[source].copy() if stays else np.array(y.shape, np.int64)
        shape[place] = 0 if stays else -1
        return [Node("Reshape", (node.inputs[0], graph.constant(shape)), node.outputs, {})]
    if not stays:
        return [node]
    kept, freed = graph.constant((np.arange(y.ndim) != place).astype(np.int64)), f"{node.outputs[0]}#shape"
    return [Node("Mul", (source, kept), (freed,), {}), Node("Reshape", (node.inputs[0], freed), node.outputs, {})]


def _repeated(graph: Graph, name: str, rank: int, like: str, axis: int, result: str) -> list[Node]:
    """That value, for each item of `like`."""
    ones = [graph.constant(np.ones(count, np.int64)) for count in (axis, rank - axis - 1)]
    return [
        Node("Shape", (like,), (f"{result}#batch",), {"start": axis, "end": axis + 1}),
        Node("Concat", (ones[0], f"{result}#batch", ones[1]), (f"{result}#shape",), {"axis": 0}),
        Node("Expand", (name, f"{result}#shape"), (result,), {}),
    ]


def for_any_batch(graph: Graph, node: Node, one: Values, two: Values) -> list[Node]:
    """What takes the node's place. It has run on one item, and not yet on two."""
    axes = {name: axis for name in node.inputs if (axis := batch_axis(name, one, two)) is not None}
    if not axes or node.outputs[0] not in one.tensors:
        return [node]
    (like, axis), y, inputs = next(iter(axes.items())), one.tensors[node.outputs[0]], list(node.inputs)
    if node.op == "Reshape":
        return _reshape(graph, node, one.tensors[like], y, axis)
    if node.op == "Resize" and len(inputs) > 3 and inputs[3] in graph.constants and "axes" not in node.attributes:
        inputs[3] = graph.constant(graph.constants[inputs[3]][1:])
        return [Node(node.op, tuple(inputs), node.outputs, node.attributes | {"axes": tuple(range(1, y.ndim))})]
    if node.op == "Squeeze" and len(inputs) == 1:
        ones = [n for n, size in enumerate(one.tensors[like].shape) if size == 1 and n != axis]
        return [Node(node.op, (like, graph.constant(np.array(ones, np.int64))), node.outputs, {})]
    added = []
    for n in {"Concat": range(len(inputs)), "LSTM": (5, 6), "GRU": (5,)}.get(node.op, ()):
        if n < len(inputs) and inputs[n] and inputs[n] not in axes:  # such as a class token, or a first state
            added += _repeated(graph, inputs[n], one.tensors[like].ndim, like, axis, f"{node.outputs[0]}#part{n}")
            inputs[n] = added[-1].outputs[0]
    return [*added, Node(node.op, tuple(inputs), node.outputs, node.attributes)]
