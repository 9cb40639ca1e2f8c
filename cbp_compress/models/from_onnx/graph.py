"""An ONNX graph as plain data, which the conversion's steps change."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from cbp_compress.packing.packed_model import Node
from cbp_compress.packing.protos import attributes_of, names_read


def _constant_of(node: onnx.NodeProto) -> NDArray[Any]:
    value = helper.get_attribute_value(node.attribute[0])
    if isinstance(value, onnx.TensorProto):
        return numpy_helper.to_array(value)
    return np.array(value, np.float32 if "float" in node.attribute[0].name else None)


@dataclass
class Graph:
    nodes: list[Node]
    constants: dict[str, NDArray[Any]]
    inputs: list[str]
    outputs: list[str]
    labels: dict[str, str]  # the nodes' own names, by their first output

    @classmethod
    def of(cls, proto: onnx.GraphProto) -> Self:
        constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in proto.initializer}
        graph = cls([], constants, [x.name for x in proto.input], [x.name for x in proto.output], {})
        for node in proto.node:
            op = node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}"
            inputs, outputs = tuple(names_read(node)), tuple(node.output)
            attributes = attributes_of(node)
            if op == "Constant":
                constants[outputs[0]] = _constant_of(node)
                continue
            if op == "ConstantOfShape":  # a .cbp file has no tensors in attributes
                fill = _constant_of(node).reshape(()) if node.attribute else np.float32(0)
                op, inputs, attributes = "Expand", (graph.constant(fill), *inputs), {}
            if op == "Split" and len(inputs) == 1:
                attributes["num_outputs"] = len(outputs)
            graph.nodes.append(Node(op, inputs, outputs, attributes))
            graph.labels[outputs[0]] = node.name
        return graph

    def constant(self, values: Any) -> str:
        self.constants[name := f"#made{len(self.constants)}"] = np.asarray(values)
        return name


def following(nodes: Sequence[Node], sources: Collection[str]) -> set[str]:
    """Those values, and all whose numbers follow from theirs. A shape does not."""
    names = set(sources) - {""}
    for node in nodes:
        if node.op not in ("Shape", "Size") and names.intersection(node.inputs):
            names.update(filter(None, node.outputs))
    return names
