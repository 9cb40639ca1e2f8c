"""Puts a graph into the forms that torch's exporter would give, which the C runtime knows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cbp_compress.models.from_onnx.batching import batch_axis
from cbp_compress.models.from_onnx.graph import Graph
from cbp_compress.models.from_onnx.interpreter import Values
from cbp_compress.models.from_onnx.window_operators import same_pads
from cbp_compress.packing.capture import needed
from cbp_compress.packing.packed_model import Node

CHANNELS_FIRST, CHANNELS_LAST = (0, 3, 1, 2), (0, 2, 3, 1)


def _plain_softmax(node: Node, makers: Mapping[str, Node], one: Values) -> Node | None:
    """For the Flatten, Softmax and Reshape that an old opset's Softmax on the last axis is converted to."""
    softmax = makers.get(node.inputs[0])
    flatten = softmax and softmax.op == "Softmax" and makers.get(softmax.inputs[0])
    if not (softmax and flatten and flatten.op == "Flatten" and softmax.attributes.get("axis", -1) in (1, -1)):
        return None
    x, y = one.tensors[flatten.inputs[0]], one.tensors[node.outputs[0]]
    is_last = flatten.attributes.get("axis") in (-1, x.ndim - 1)
    return Node("Softmax", flatten.inputs, node.outputs, {"axis": -1}) if is_last and x.shape == y.shape else None


def _with_its_pads(node: Node, one: Values) -> Node:
    attributes: dict[str, Any] = dict(node.attributes)
    if (auto_pad := attributes.pop("auto_pad")).startswith("SAME"):
        kernel = attributes.get("kernel_shape") or one.tensors[node.inputs[1]].shape[2:]
        steps = (attributes.get(name, [1] * len(kernel)) for name in ("strides", "dilations"))
        sides = one.tensors[node.inputs[0]].shape[2:]
        attributes["pads"] = tuple(same_pads(sides, kernel, next(steps), next(steps), auto_pad))
    return replace(node, attributes=attributes)


def simplify(graph: Graph, one: Values, two: Values, is_static: bool) -> None:
    """`one` and `two` have its values for so many items. `is_static` says that only the batch's size is free."""
    makers = {node.outputs[0]: node for node in graph.nodes}
    for index, node in enumerate(graph.nodes):
        x, y = node.inputs[0], one.tensors.get(node.outputs[0])
        if y is None:
            continue
        if node.op == "GlobalAveragePool":
            node = Node("ReduceMean", (x, graph.constant(np.arange(2, y.ndim))), node.outputs, {"keepdims": 1})
        elif node.op == "Reshape" and (softmax := _plain_softmax(node, makers, one)):
            node = softmax
        elif node.op in ("Flatten", "Reshape") and is_static and batch_axis(node.outputs[0], one, two) == 0:
            node = Node("Reshape", (x, graph.constant([-1, *y.shape[1:]])), node.outputs, {})
        elif "auto_pad" in node.attributes and is_static and node.op != "ConvTranspose":
            node = _with_its_pads(node, one)
        graph.nodes[index] = node
    graph.nodes = needed(graph.nodes, graph.outputs)


def with_channels_first(graph: Graph) -> None:
    """Most graphs that take them last begin by putting them first themselves."""
    (old,), new = graph.inputs, "#channels_first"
    for index, node in enumerate(graph.nodes):
        if (node.op, node.inputs, node.attributes) == ("Transpose", (old,), {"perm": CHANNELS_FIRST}):
            graph.nodes[index] = replace(node, op="Identity", inputs=(new,), attributes={})
    graph.nodes.insert(0, Node("Transpose", (new,), (old,), {"perm": CHANNELS_LAST}))
    graph.inputs = [new]
