"""The skeleton of a translated file: the user's graph, whose layers and constants read the network's tensors.

What was folded into a layer is gone from it, and every layer has a bias. All else is as it was.
"""

from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from cbp_compress.models.from_onnx.layers import Folded
from cbp_compress.models.from_onnx.reading import OnnxFile
from cbp_compress.packing.own_graph.runner import value_types
from cbp_compress.packing.own_graph.uses import RECURRENT
from cbp_compress.packing.protos import drop_the_unread, put_in_order, refill, rename

_LAYERS = ("Conv", "ConvTranspose", "Gemm", "MatMul", "Gather", *RECURRENT)
_OTHER_FLOATS = {"tensor(float16)": TensorProto.FLOAT16, "tensor(double)": TensorProto.DOUBLE}

Held = dict[str, tuple[str, tuple[int, ...]]]  # by a constant's name, its key and any order that puts its axes right


def _layer_nodes(own: onnx.NodeProto, layer: Folded, kind: int | None) -> list[onnx.NodeProto]:
    """`own` is the user's node, and `kind` the type of its numbers unless that is float32."""
    nodes, (y, *_) = list[onnx.NodeProto](), filter(None, layer.outputs)

    def add(op: str, *inputs: str, **attributes: Any) -> str:
        nodes.append(helper.make_node(op, inputs, [f"{y}#{len(nodes)}"], **attributes))
        return str(nodes[-1].output[0])

    tensors = [add("Cast", key, to=kind) if kind else key for key in layer.keys]
    (node := onnx.NodeProto()).CopyFrom(own)
    if own.op_type in RECURRENT:
        shapes = (add("Constant", value=numpy_helper.from_array(np.array(x, np.int64))) for x in layer.shapes)
        node.input[1:3] = [add("Reshape", *pair) for pair in zip(tensors, shapes, strict=True)]
    elif own.op_type == "Gather":
        node.input[0] = tensors[0]
    elif own.op_type == "MatMul":
        node.input[1], node.output[0] = add("Transpose", tensors[0]), f"{y}#product"
        return [*nodes, node, helper.make_node("Add", [node.output[0], tensors[1]], [y])]
    else:
        node.input[1:], node.output[0] = tensors, y
    if own.op_type == "Gemm":
        refill(node.attribute, [helper.make_attribute("transB", 1)])
    return [*nodes, node]


def written_back(file: OnnxFile, layers: list[Folded], constants: Held) -> onnx.ModelProto:
    model, types = file.whole(), value_types(file.original)
    graph, nodes = model.graph, list[onnx.NodeProto]()
    # The file's own weights may have the very names of their keys.
    aside = {key: f"{key}#own" for layer in layers for key in layer.keys}
    rename(graph, aside)
    for value in (*graph.initializer, *graph.input, *graph.value_info):
        value.name = aside.get(value.name, value.name)
    makers = {name: node for node in graph.node for name in node.output}
    for layer in layers:
        own = makers[layer.source]
        while own.op_type not in _LAYERS:  # the translation leaves out what changes nothing
            own = makers[own.input[0]]
        nodes += _layer_nodes(own, layer, _OTHER_FLOATS.get(types[layer.source]))
        if own.output[0] != (y := nodes[-1].output[0]):  # its shape may still be read
            nodes.append(helper.make_node("Identity", [y], own.output))
    kinds = {x.name: x.data_type for x in graph.initializer} | {k: _OTHER_FLOATS.get(x) for k, x in types.items()}
    for name, (key, order) in constants.items():
        in_float32 = f"{name}#float" if kinds[name] not in (None, TensorProto.FLOAT) else name
        nodes.append(helper.make_node("Transpose" if order else "Identity", [key], [in_float32], perm=order or None))
        nodes += [helper.make_node("Cast", [in_float32], [name], to=kinds[name])] * (in_float32 != name)
    made = {name for node in nodes for name in node.output if name}
    places = {x: n for n, node in enumerate(graph.node) for x in node.output}
    kept = (node for node in graph.node if not made.intersection(node.output))
    refill(graph.node, sorted([*kept, *nodes], key=lambda node: places.get(max(node.output).partition("#")[0], -1)))
    for each in (graph.initializer, graph.input):
        refill(each, (x for x in each if x.name not in made))
    put_in_order(graph)
    drop_the_unread(graph)
    return model
