"""Builds the shell: the original file, with one node in the network's place."""

from collections.abc import Mapping, Sequence

import numpy as np
import onnx
from onnx import TensorProto, helper

from cbp_compress.models.from_onnx.reading import OnnxFile
from cbp_compress.packing.packed_model import Node
from cbp_compress.packing.protos import names_read, rename, type_of
from cbp_compress.packing.to_onnx.shell import NETWORK, encoded


def shell_of(
    file: OnnxFile,
    model: onnx.ModelProto,
    tail: Sequence[Node],
    orders: Mapping[str, Sequence[int]],
    input_order: Sequence[int],
) -> str:
    """`model` is the file normalised. The orders are those of the network's axes, for each of its outputs and for its
    input."""
    original, before, after, inputs = file.original.graph, [], [], []
    for value, taken in zip(original.input, file.inputs.values(), strict=True):
        inputs.append(value.name)
        if type_of(value).name != taken.dtype:
            before.append(helper.make_node("Cast", inputs[-1:], [f"{value.name}#float"], to=TensorProto.FLOAT))
            inputs[-1] += "#float"
    renamed = dict(zip(file.inputs, inputs, strict=True))
    if input_order:
        before.append(helper.make_node("Transpose", inputs, ["#channels_first"], perm=input_order))
        inputs = ["#channels_first"]
    outputs = [f"{name}#batch_first" if order[0] else name for name, order in orders.items()]
    for own, (name, order) in zip(outputs, orders.items(), strict=True):
        after += [helper.make_node("Transpose", [own], [name], perm=np.argsort(order).tolist())] * (own != name)
    kept = {node.outputs for node in tail}
    after += [node for node in model.graph.node if tuple(node.output) in kept]
    read = {*(name for node in after for name in names_read(node)), *(value.name for value in original.output)}
    after[:0] = [node for node in model.graph.node if node.op_type == "Constant" and node.output[0] in read]
    constants = [tensor for tensor in model.graph.initializer if tensor.name in read]

    inner = helper.make_graph([helper.make_node(NETWORK, inputs, outputs), *after], "", [], [])
    casts = []
    for own, value in zip(model.graph.output, original.output, strict=True):
        if (kind := value.type.tensor_type.elem_type) != own.type.tensor_type.elem_type:
            renamed[value.name] = f"{value.name}#float"
            casts.append(helper.make_node("Cast", [renamed[value.name]], [value.name], to=kind))
    rename(inner, renamed)
    graph = helper.make_graph(
        [*before, *inner.node, *casts], original.name, original.input, original.output, constants, original.doc_string
    )
    about = ("producer_name", "producer_version", "domain", "model_version", "doc_string")
    shell = helper.make_model(graph, opset_imports=model.opset_import, **{x: getattr(file.original, x) for x in about})
    shell.metadata_props.extend(file.original.metadata_props)
    return encoded(shell)
