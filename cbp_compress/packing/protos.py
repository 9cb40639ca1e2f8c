"""Looking into ONNX's own messages, with their branches and loops, and small changes to them."""

import graphlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import AttributeProto, helper

from cbp_compress.packing.packed_model import Attribute


def subgraphs_of(node: onnx.NodeProto) -> list[onnx.GraphProto]:
    return [graph for x in node.attribute for graph in ([x.g] if x.HasField("g") else x.graphs)]


def graphs_in(graph: onnx.GraphProto) -> Iterator[onnx.GraphProto]:
    """Itself too."""
    yield graph
    for inner in (inner for node in graph.node for inner in subgraphs_of(node)):
        yield from graphs_in(inner)


def nodes_in(graph: onnx.GraphProto) -> Iterator[onnx.NodeProto]:
    return (node for each in graphs_in(graph) for node in each.node)


def tensors_of(graph: onnx.GraphProto) -> Iterator[onnx.TensorProto]:
    for each in graphs_in(graph):
        sparse = list(each.sparse_initializer)
        yield from each.initializer
        for attribute in (attribute for node in each.node for attribute in node.attribute):
            yield from [attribute.t] if attribute.HasField("t") else attribute.tensors
            sparse += [attribute.sparse_tensor] if attribute.HasField("sparse_tensor") else attribute.sparse_tensors
        yield from (part for tensor in sparse for part in (tensor.values, tensor.indices))


def opset_of(model: onnx.ModelProto) -> onnx.OperatorSetIdProto:
    return next((x for x in model.opset_import if x.domain in ("", "ai.onnx")), helper.make_opsetid("", 0))


def type_of(value: onnx.ValueInfoProto) -> np.dtype[Any]:
    return np.dtype(helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type))


def attributes_of(node: onnx.NodeProto) -> dict[str, Attribute]:
    """Those that are numbers or a text."""
    kinds = AttributeProto.INT, AttributeProto.FLOAT, AttributeProto.INTS, AttributeProto.FLOATS, AttributeProto.STRING
    found = {x.name: helper.get_attribute_value(x) for x in node.attribute if x.type in kinds}
    return {
        name: tuple(x) if isinstance(x, list) else x.decode(errors="replace") if isinstance(x, bytes) else x
        for name, x in found.items()
    }


def computes_in_halves(skeleton: onnx.ModelProto) -> bool:
    return any(attributes_of(node).get("to") == onnx.TensorProto.FLOAT16 for node in nodes_in(skeleton.graph))


def names_read(node: onnx.NodeProto) -> list[str]:
    """Also those that its branches or its loop take from outside."""
    names = list(node.input)
    for graph in subgraphs_of(node):
        own = {x.name for x in (*graph.input, *graph.initializer)} | {name for x in graph.node for name in x.output}
        read = [*(name for inner in graph.node for name in names_read(inner)), *(x.name for x in graph.output)]
        names += [name for name in read if name and name not in own]
    return names


def copy_of(model: onnx.ModelProto) -> onnx.ModelProto:
    copy = onnx.ModelProto()
    copy.CopyFrom(model)
    return copy


def refill(field: Any, items: Iterable[Any]) -> None:
    """A repeated field, from items that may be its own."""
    kept = list(items)
    del field[:]
    field.extend(kept)


def rename(graph: onnx.GraphProto, names: Mapping[str, str]) -> None:
    for node in nodes_in(graph):
        node.input[:] = [names.get(name, name) for name in node.input]
        node.output[:] = [names.get(name, name) for name in node.output]


def put_in_order(graph: onnx.GraphProto) -> None:
    """Each node after those that it reads. Raises ValueError for a circle."""
    for inner in (inner for node in graph.node for inner in subgraphs_of(node)):
        put_in_order(inner)
    makers = {name: index for index, node in enumerate(graph.node) for name in node.output if name}
    sources = {n: {makers[name] for name in names_read(node) if name in makers} for n, node in enumerate(graph.node)}
    if any(source > index for index, each in sources.items() for source in each):
        refill(graph.node, [graph.node[index] for index in graphlib.TopologicalSorter(sources).static_order()])


def drop_the_unread(graph: onnx.GraphProto) -> None:
    """The nodes and constants that no output needs."""
    wanted, nodes = {x.name for x in graph.output}, []
    for node in reversed(graph.node):
        if wanted.intersection(node.output):
            nodes.append(node)
            wanted.update(filter(None, names_read(node)))
    unread = {x.name for x in graph.initializer} - wanted
    refill(graph.node, reversed(nodes))
    refill(graph.value_info, (x for x in graph.value_info if x.name in wanted))
    for each in (graph.initializer, graph.input):
        refill(each, (x for x in each if x.name not in unread))


def cut_down_to(graph: onnx.GraphProto, outputs: Sequence[str]) -> None:
    """Those become its outputs, and what they do not need goes. An input takes the place of a node of its name."""
    given, declared = {x.name for x in graph.input}, {x.name: x for x in (*graph.value_info, *graph.output)}
    for node in (node for node in graph.node if given.intersection(node.output)):
        node.output[:] = [f"{name}#unused" if name in given else name for name in node.output]
    refill(graph.output, (declared.get(x, helper.make_empty_tensor_value_info(x)) for x in dict.fromkeys(outputs)))
    refill(graph.value_info, (x for x in graph.value_info if x.name not in given and x.name not in outputs))
    drop_the_unread(graph)
    read = {*outputs, *(name for node in graph.node for name in names_read(node))}
    refill(graph.input, (x for x in graph.input if x.name in read))
