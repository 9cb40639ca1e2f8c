"""Frees a graph that was exported for a batch of 1. It runs on one item and on two, and the axis that doubles is the
batch's."""

import math

import numpy as np

from cbp_compress.models.from_onnx.graph import Graph
from cbp_compress.models.from_onnx.interpreter import Values
from cbp_compress.packing.packed_model import Node


def batch_axis(name: str, one: Values, two: Values) -> int | None:
    if name not in one.tensors or name not in two.tensors:
        return None
    sizes = zip(one.tensors[name].shape, two.tensors[name].shape, strict=False)
    return next((axis for axis, (single, double) in enumerate(sizes) if double == 2 * single > 0), None)


def _batch_at(graph: Graph, axis: int, rank: int, result: str) -> list[Node]:
    """A shape of ones, with the batch's size at that axis."""
    ones = [graph.constant(np.ones(count, np.int64)) for count in (axis, rank - axis - 1)]
    return [
        Node("Shape", (graph.inputs[0],), (f"{result}#batch",), {"start": 0, "end": 1}),
        Node("Concat", (ones[0], f"{result}#batch", ones[1]), (result,), {"axis": 0}),
    ]


def _reshape(graph: Graph, node: Node, one: Values, two: Values, axis: int) -> list[Node]:
    """The batch goes to the first axis that has as much before it as the batch's had."""
    (data, source), (result,) = node.inputs, node.outputs
    x, doubled, y, shape = one.tensors[data], two.tensors[data], one.tensors[result], one.listed(source)
    # Where the batch is merged with another axis, its items may take turns along that.
    first, every_second = doubled.narrow(axis, 0, x.shape[axis]), doubled.unflatten(axis, (-1, 2)).select(axis + 1, 0)
    takes_turns = bool(every_second.float().dist(x.float()) < first.float().dist(x.float()))
    before = math.prod(x.shape[: axis + takes_turns])
    place = next((n for n in range(y.ndim) if math.prod(y.shape[:n]) >= before), y.ndim - 1)
    place -= before > 1 and place == y.ndim - 1  # a sequence and the batch after it are merged into rows
    if shape != two.listed(source) or shape[place] <= 0:  # it follows the batch as it is
        return [node]
    return [
        *_batch_at(graph, place, y.ndim, f"{result}#factors"),
        Node("Mul", (source, f"{result}#factors"), (f"{result}#shape",), {}),
        Node("Reshape", (data, f"{result}#shape"), node.outputs, node.attributes),
    ]


def for_any_batch(graph: Graph, node: Node, one: Values, two: Values) -> list[Node]:
    """What takes the node's place. It has run on one item, and not yet on two."""
    axes = {name: axis for name in node.inputs if (axis := batch_axis(name, one, two)) is not None}
    if not axes or max(node.outputs) not in one.tensors:
        return [node]
    (like, axis), y, inputs = next(iter(axes.items())), one.tensors[max(node.outputs)], list(node.inputs)
    if node.op == "Reshape" and like == inputs[0]:
        return _reshape(graph, node, one, two, axis)
    if node.op == "Resize" and len(inputs) > 3 and inputs[3] in graph.constants and "axes" not in node.attributes:
        inputs[3] = graph.constant(graph.constants[inputs[3]][1:])
        return [Node(node.op, tuple(inputs), node.outputs, node.attributes | {"axes": tuple(range(1, y.ndim))})]
    if node.op == "Squeeze" and len(inputs) == 1:
        ones = [n for n, size in enumerate(one.tensors[like].shape) if size == 1 and n != axis]
        return [Node(node.op, (like, graph.constant(np.array(ones, np.int64))), node.outputs, {})]
    added = []
    for n in {"Concat": range(len(inputs)), "LSTM": (5, 6), "GRU": (5,)}.get(node.op, ()):
        if n < len(inputs) and inputs[n] and inputs[n] not in axes:  # such as a class token, or a first state
            part = f"{max(node.outputs)}#part{n}"
            added += _batch_at(graph, axis, one.tensors[like].ndim, f"{part}#shape")
            added.append(Node("Expand", (inputs[n], f"{part}#shape"), (part,), {}))
            inputs[n] = part
    return [*added, Node(node.op, tuple(inputs), node.outputs, node.attributes)]
